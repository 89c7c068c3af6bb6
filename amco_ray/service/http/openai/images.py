"""The image routes: OpenAI's two, and repairs."""

import asyncio
import base64
import json
import time
from collections.abc import AsyncIterator, Callable
from concurrent.futures import ThreadPoolExecutor
from typing import Annotated, Any, TypeVar

from fastapi import APIRouter, Form, Request, Response
from fastapi.responses import StreamingResponse

from amco_ray.service.http.errors import ApiError
from amco_ray.service.http.openai.orders import Orders, Prepared, files_of
from amco_ray.service.http.openai.schemas import (
    EditRequest,
    GenerationRequest,
    ImageRequest,
    ImagesReply,
    RepairRequest,
)
from amco_ray.service.station.live_task import LiveTask, Made, TaskError
from amco_ray.service.station.station import Station

T = TypeVar("T")
_DOCUMENTED: dict[str, Any] = {
    "response_model": ImagesReply,
    "responses": {200: {"content": {"text/event-stream": {}}}},
}
_MULTIPART = Form(media_type="multipart/form-data")
# Two threads bound how many large pictures are decoded at once.
_PICTURE_THREADS = ThreadPoolExecutor(2, "pictures")


async def _in_thread(function: Callable[..., T], *arguments: Any) -> T:
    return await asyncio.wrap_future(_PICTURE_THREADS.submit(function, *arguments))


def image_routes(station: Station) -> APIRouter:
    router = APIRouter(prefix="/v1/images", tags=["images"])

    def orders(images: int) -> Orders:
        if images <= station.config.limits.images:  # more than that is a mistake, not overload
            station.check_room(images)
        return Orders(station.config, station.profile())

    @router.post("/generations", **_DOCUMENTED)
    async def generate(body: GenerationRequest, request: Request) -> Response:
        """Make n images from a prompt."""
        prepared = orders(body.n).generation(body)
        return await _Delivery(station, request, body, prepared).respond("image_generation")

    @router.post("/edits", **_DOCUMENTED)
    async def edit(body: Annotated[EditRequest, _MULTIPART], request: Request) -> Response:
        """Make n variants of one picture: inpainting with a mask, image-to-image without."""
        prepared = await _in_thread(orders(body.n).edit, body)
        return await _Delivery(station, request, body, prepared).respond("image_edit")

    @router.post("/repairs", **_DOCUMENTED)
    async def repair(body: Annotated[RepairRequest, _MULTIPART], request: Request) -> Response:
        """Repaint the masked part of many pictures as one task. All other pixels stay the same."""
        prepared = await _in_thread(orders(len(files_of(body)[0])).repair, body)
        return await _Delivery(station, request, body, prepared).respond("image_edit")

    return router


class _Delivery:
    def __init__(
        self, station: Station, request: Request, body: ImageRequest, prepared: Prepared
    ) -> None:
        self._station, self._request, self._body = station, request, body
        self._finish = prepared.finish
        self._live: LiveTask = station.submit(request.state.id, prepared.order, body.deadline_s)
        request.state.cleanup.callback(station.end, self._live, "cancelled")

    async def respond(self, event: str) -> Response:
        if self._body.stream:
            return StreamingResponse(self._events(event), media_type="text/event-stream")
        finished = sorted([each async for each in self._finished()], key=lambda e: e[0].position)
        reply = {
            "created": int(time.time()),
            "output_format": self._body.output_format,
            "data": [{"b64_json": text} for _, text in finished],
            "amco": self._describe([made for made, _ in finished]),
        }
        return Response(json.dumps(reply), media_type="application/json")

    async def _finished(self) -> AsyncIterator[tuple[Made, str]]:
        async for made in self._live.images():
            data = made.image.data
            if self._finish:
                data = await _in_thread(self._finish, made.position, data)
            yield made, base64.b64encode(data).decode()

    async def _events(self, event: str) -> AsyncIterator[str]:
        try:
            async for made, text in self._finished():
                completed = {
                    "type": f"{event}.completed",
                    "b64_json": text,
                    "created_at": int(time.time()),
                    "output_format": self._body.output_format,
                    "size": getattr(self._body, "size", "auto"),
                    "background": "auto",
                    "quality": "auto",
                    "amco": self._describe([made]),
                }
                yield f"event: {event}.completed\ndata: {json.dumps(completed)}\n\n"
        except (TaskError, ApiError) as error:
            self._request.state.outcome = getattr(error, "outcome", "invalid")
            yield f"event: error\ndata: {json.dumps(ApiError.of(error).body())}\n\n"

    def _describe(self, images: list[Made]) -> dict[str, Any]:
        live, order = self._live, self._live.order
        shards = self._station.shards_of(live.plan)
        return {
            "id": live.task.id,
            "policy": live.policy,
            "plan": [{"node": node, "images": count} for node, count in shards.items()],
            "images": [
                {"index": i, "node": node, "seed": order.seeds[i], "flagged": image.flagged}
                for i, image, node in images
            ],
            "predicted_makespan_s": live.plan.makespan_s,
            "makespan_s": live.makespan_s or live.age_s,
            "deadline_s": live.task.asked.deadline_s,
            "rendered_size": f"{order.width}x{order.height}",
            "emulated": any(link.profile and link.profile.emulated for link in self._station.links),
        }
