"""Drawing, and following or stopping the caller's own requests."""

import json
from dataclasses import replace
from typing import Any

from fastapi import APIRouter, Request, Response

from amco_ray.errors import TaskError
from amco_ray.service.http.bodies import MAX_CHARACTERS, text_length
from amco_ray.service.http.picture_json import PictureJson
from amco_ray.service.http.sdapi.choices import CallerChoices, sdapi_caller
from amco_ray.service.http.sdapi.requests import Img2Img, Txt2Img
from amco_ray.service.station.live_task import LiveTask
from amco_ray.service.station.parameters import parameters_text
from amco_ray.service.station.results import ImageResult, amco_object, in_order
from amco_ray.service.station.station import Station


def sdapi_image_routes(station: Station, choices: CallerChoices) -> APIRouter:
    router = APIRouter(prefix="/sdapi/v1", tags=["AUTOMATIC1111"])
    caller_of_task: dict[LiveTask, str] = {}  # the open tasks, oldest first

    def tasks_of(request: Request) -> dict[LiveTask, float | None]:
        """The caller's open tasks, and how much of each is drawn. None for those that only wait."""
        caller = sdapi_caller(request)
        return {
            task: station.fraction_drawn(task)
            for task, owner in caller_of_task.items()
            if owner == caller and not task.outcome
        }

    async def draw(body: Txt2Img, request: Request) -> Response:
        caller = sdapi_caller(request)
        spec = await body.to_spec(choices.model_of(caller), station.config.limits)
        warnings = (*spec.warnings, *choices.warnings)
        spec = replace(spec, user=station.user_id(caller), warnings=warnings)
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
        return PictureJson(_reply(body, task, in_order(results))).response()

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
        share, left_s, steps = 0.0, 0.0, 0
        for task, fraction_drawn in tasks.items():
            if fraction_drawn is not None:
                share = min(max(fraction_drawn, 0.01), 0.99)  # clients take 0 and 1 for no work
                left_s = max(task.initial_summary.predicted_makespan_s - task.makespan_s, 0.0)
                steps = task.draw_request.steps
                break
        state = {
            "skipped": False,
            "interrupted": False,  # an interrupted request ends at once
            "job": "amco" if tasks else "",
            "job_count": len(tasks),
            "job_no": 0,
            "sampling_step": int(share * steps),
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


def _reply(body: Txt2Img, task: LiveTask, results: list[ImageResult]) -> dict[str, Any]:
    drawn = task.draw_request
    seeds = [result.seed for result in results]
    width, height = results[0].size if results else (drawn.width, drawn.height)
    amco = amco_object(task.summary(), results)
    if len(results) < task.prepared.spec.count:
        amco["warnings"].append(f"It was interrupted after {len(results)} images.")
    info = {
        "prompt": body.prompt,
        "all_prompts": [body.prompt] * len(results),
        "negative_prompt": body.negative_prompt,
        "seed": (seeds or drawn.seeds)[0],
        "all_seeds": seeds,
        "width": width,
        "height": height,
        "sampler_name": drawn.sampler or "Default",
        "cfg_scale": drawn.guidance_scale,
        "steps": drawn.steps,
        "batch_size": body.batch_size,
        "sd_model_name": drawn.model,
        "index_of_first_image": 0,
        "infotexts": [parameters_text(drawn, result.seed, result.size) for result in results],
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
