"""Drawing, and following or stopping the caller's own requests."""

import base64
import json
from dataclasses import replace
from typing import Any

from fastapi import APIRouter, Request, Response

from amco_ray.service.http.sdapi.callers import Callers, Work
from amco_ray.service.http.sdapi.requests import Img2Img, Txt2Img
from amco_ray.service.station.delivery import Delivery, described, in_thread
from amco_ray.service.station.live_task import TaskError
from amco_ray.service.station.parameters import parameters_text
from amco_ray.service.station.station import Station


def sdapi_image_routes(station: Station, callers: Callers) -> APIRouter:
    router = APIRouter(prefix="/sdapi/v1", tags=["AUTOMATIC1111"])

    async def draw(body: Txt2Img, request: Request) -> Response:
        caller, work = callers.of(request), Work(body.batch_size * body.n_iter)
        caller.works.append(work)
        request.state.cleanup.callback(caller.works.remove, work)
        asked = (caller.model, station.config.limits)
        spec = (
            await in_thread(body.spec, *asked) if isinstance(body, Img2Img) else body.spec(*asked)
        )
        spec = replace(spec, user=station.user_id(caller.name))
        work.delivery = delivery = await Delivery.start(station, request.state.id, spec)
        request.state.cleanup.callback(delivery.close)
        if work.interrupted:
            delivery.close()
        try:
            async for picture in delivery.pictures():
                work.finished.append(picture)
        except TaskError:
            if not work.interrupted:
                raise
            request.state.outcome = "cancelled"
        return Response(json.dumps(_reply(body, delivery, work)), media_type="application/json")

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
        """Of the caller's oldest request at this station. There is no preview."""
        works = callers.of(request).works
        share, left_s = works[0].progress() if works else (0.0, 0.0)
        steps = works[0].delivery.live.order.steps if works and works[0].delivery else 0
        state = {
            "skipped": False,
            "interrupted": any(work.interrupted for work in works),
            "job": "amco" if works else "",
            "job_count": len(works),
            "job_no": 0,
            "sampling_step": int(share * steps),
            "sampling_steps": steps,
        }
        unused = dict.fromkeys(("current_image", "textinfo"))
        return {"progress": share, "eta_relative": left_s, "state": state, **unused}

    @router.post("/interrupt")
    async def interrupt(request: Request) -> dict[str, Any]:
        """End the caller's requests at this station. Each answers with the images that it has."""
        for work in callers.of(request).works:
            work.interrupt()
        return {}

    return router


def _reply(body: Txt2Img, delivery: Delivery, work: Work) -> dict[str, Any]:
    order, pictures = delivery.live.order, sorted(work.finished)
    seeds = [each.origin["seed"] for each in pictures]
    width, height = pictures[0].size if pictures else (order.width, order.height)
    amco = described(delivery.summary(), pictures)
    if work.interrupted and len(pictures) < work.count:
        amco["warnings"].append(f"It was interrupted after {len(pictures)} images.")
    info = {
        "prompt": body.prompt,
        "all_prompts": [body.prompt] * len(pictures),
        "negative_prompt": body.negative_prompt,
        "seed": (seeds or order.seeds)[0],
        "all_seeds": seeds,
        "width": width,
        "height": height,
        "sampler_name": order.sampler or "Default",
        "cfg_scale": order.guidance_scale,
        "steps": order.steps,
        "batch_size": body.batch_size,
        "sd_model_name": order.model,
        "index_of_first_image": 0,
        "infotexts": [parameters_text(order, each.origin["seed"], each.size) for each in pictures],
    }
    # Never the unknown fields: SillyTavern sends its credentials among them.
    known = type(body).model_fields.keys() - {"init_images", "mask"}
    return {
        "images": [base64.b64encode(each.data).decode() for each in pictures if body.send_images],
        "parameters": body.model_dump(include=known),
        "info": json.dumps(info),
        "amco": amco,
    }
