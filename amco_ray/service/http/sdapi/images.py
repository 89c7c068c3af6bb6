"""Drawing, and following or stopping the caller's own requests."""

import json
from dataclasses import replace
from typing import Any

from fastapi import APIRouter, Request, Response

from amco_ray.errors import TaskError
from amco_ray.service.http.bodies import MAX_CHARACTERS, text_length
from amco_ray.service.http.picture_json import PictureJson
from amco_ray.service.http.sdapi.choices import CallerChoices, sdapi_caller
from amco_ray.service.http.sdapi.img2img import Img2Img
from amco_ray.service.http.sdapi.info import generation_info
from amco_ray.service.http.sdapi.requests import DrawingBody
from amco_ray.service.http.sdapi.txt2img import Txt2Img
from amco_ray.service.messages import DrawRequest
from amco_ray.service.station.image_task import ImageTask
from amco_ray.service.station.preparation import PreparedRequest
from amco_ray.service.station.results import ImageResult, TaskSummary, amco_object, in_order
from amco_ray.service.station.station import Station


def sdapi_image_routes(station: Station, choices: CallerChoices) -> APIRouter:
    router = APIRouter(prefix="/sdapi/v1", tags=["AUTOMATIC1111"])
    caller_of_task: dict[ImageTask, str] = {}  # the open tasks, oldest first

    def tasks_of(request: Request) -> dict[ImageTask, float | None]:
        """The caller's open tasks, and how much of each is drawn. None for those that only wait."""
        caller = sdapi_caller(request)
        return {
            task: station.fraction_drawn(task)
            for task, owner in caller_of_task.items()
            if owner == caller and not task.outcome
        }

    async def draw(body: DrawingBody, request: Request) -> Response:
        caller = sdapi_caller(request)
        spec = await body.to_spec(choices.of(caller), station.workers, station.config.limits)
        warnings = (*spec.warnings, *choices.warnings)
        spec = replace(spec, user=station.user_id(caller), warnings=warnings)
        if spec.strength == 0:
            unchanged = await station.give_back(request.state.id, spec, request.state.arrived_at)
            return PictureJson(_reply(body, *unchanged)).response()
        task = await station.submit(request.state.id, spec, request.state.arrived_at)
        request.state.cleanup.callback(station.cancel_if_unfinished, task)
        caller_of_task[task] = caller
        request.state.cleanup.callback(caller_of_task.pop, task)
        results = []
        try:
            async for result in task.results():
                results.append(result)
        except TaskError as error:
            if error.outcome != "cancelled":  # which only an interrupt can cause here
                raise
            request.state.outcome = "cancelled"
        reply = _reply(body, task.prepared, task.summary(), in_order(results))
        return PictureJson(reply).response()

    @router.post("/txt2img")
    async def txt2img(body: Txt2Img, request: Request) -> Response:
        """Make batch_size × n_iter images from a prompt."""
        return await draw(body, request)

    @router.post("/img2img")
    async def img2img(body: Img2Img, request: Request) -> Response:
        """Redraw pictures, or their masked parts."""
        return await draw(body, request)

    @router.get("/progress")
    async def progress(request: Request) -> dict[str, Any]:
        """Of the caller's oldest request that is being drawn. There is no preview."""
        tasks = tasks_of(request)
        share, left_s, step, steps = 0.0, 0.0, 0, 0
        for task, fraction_drawn in tasks.items():
            if fraction_drawn is not None:
                share = min(max(fraction_drawn, 0.01), 0.99)  # clients take 0 and 1 for no work
                left_s = max(task.initial_summary.predicted_makespan_s - task.makespan_s, 0.0)
                step, steps = _steps_done(task.draw_request, share)
                break
        state = {
            "skipped": False,
            "interrupted": False,  # an interrupted request ends at once
            "job": "amco" if tasks else "",
            "job_count": len(tasks),
            "job_no": 0,
            "sampling_step": step,
            "sampling_steps": steps,
        }
        unused = dict.fromkeys(("current_image", "textinfo"))
        return {"progress": share, "eta_relative": left_s, "state": state, **unused}

    @router.post("/interrupt")
    @router.post("/skip")
    async def interrupt(request: Request) -> dict[str, Any]:
        """End the caller's requests that are being drawn. Each answers with the images it has."""
        for task, fraction_drawn in tasks_of(request).items():
            if fraction_drawn is not None:
                station.cancel_if_unfinished(task)
        return {}

    return router


def _steps_done(drawn: DrawRequest, share: float) -> tuple[int, int]:
    """How many steps are done after this share of the time, and of how many, in both passes."""
    if not drawn.hires:
        return int(share * drawn.steps), drawn.steps
    # Times here are in steps of the first pass.
    second_step_time = drawn.hires.width * drawn.hires.height / (drawn.width * drawn.height)
    time_spent = share * (drawn.steps + drawn.hires.steps * second_step_time)
    done = min(time_spent, drawn.steps) + max(time_spent - drawn.steps, 0) / second_step_time
    return int(done), drawn.steps + drawn.hires.steps


def _reply(
    body: DrawingBody, prepared: PreparedRequest, summary: TaskSummary, results: list[ImageResult]
) -> dict[str, Any]:
    amco = amco_object(summary, results)
    if len(results) < prepared.spec.count:
        amco["warnings"].append(f"It was interrupted after {len(results)} images.")
    info = {
        **generation_info(body, prepared, results),
        "infotexts": [prepared.parameters(result.seed, result.size) for result in results],
    }
    # Never the unknown fields: SillyTavern sends its credentials among them.
    known = type(body).model_fields.keys() - {"init_images", "mask"}
    if text_length(body.alwayson_scripts) > MAX_CHARACTERS:  # it holds a picture too
        known.remove("alwayson_scripts")
    return {
        "images": [result.data for result in results] if body.send_images else [],
        "parameters": body.model_dump(include=known),
        "info": json.dumps(info),
        "amco": amco,
    }
