"""The routes that draw: txt2img and img2img."""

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
from amco_ray.service.http.sdapi.progress import CallerTasks
from amco_ray.service.http.sdapi.requests import DrawingBody
from amco_ray.service.http.sdapi.txt2img import Txt2Img
from amco_ray.service.station.preparation import PreparedRequest
from amco_ray.service.station.results import ImageResult, TaskSummary, amco_object, in_order
from amco_ray.service.station.station import Station


def sdapi_image_routes(station: Station, choices: CallerChoices, tasks: CallerTasks) -> APIRouter:
    router = APIRouter(prefix="/sdapi/v1", tags=["AUTOMATIC1111"])

    async def draw(body: DrawingBody, request: Request) -> Response:
        caller = sdapi_caller(request)
        spec = await body.to_spec(choices.of(caller), station.workers, station.config.limits)
        warnings = (*spec.warnings, *choices.warnings)
        spec = replace(spec, user=station.user_id(caller), warnings=warnings)
        arrived_at = request.state.arrived_at
        if spec.strength == 0:
            unchanged = await station.return_unchanged(request.state.id, spec, arrived_at)
            return PictureJson(_reply(body, *unchanged)).response()
        task = await station.submit(request.state.id, spec, arrived_at)
        request.state.cleanup.callback(station.cancel_if_unfinished, task)
        tasks.add(task, caller)
        request.state.cleanup.callback(tasks.remove, task)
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

    return router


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
    # Unknown fields are never sent back, since SillyTavern has its credentials among them.
    known = type(body).model_fields.keys() - {"init_images", "mask"}
    if text_length(body.alwayson_scripts) > MAX_CHARACTERS:  # it holds a picture too
        known.remove("alwayson_scripts")
    return {
        "images": [result.data for result in results] if body.send_images else [],
        "parameters": body.model_dump(include=known),
        "info": json.dumps(info),
        "amco": amco,
    }
