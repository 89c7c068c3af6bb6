"""The image routes' replies, as their schemas and as they are sent."""

import json
import time
from collections.abc import AsyncIterator
from typing import Any, NamedTuple

from fastapi import Request, Response
from fastapi.responses import StreamingResponse
from pydantic import BaseModel, Field

from amco_ray.errors import TaskError, UserError
from amco_ray.pictures.encoding import ImageFormat
from amco_ray.pictures.picture import format_size
from amco_ray.service.http.errors import ApiError
from amco_ray.service.http.picture_json import PictureJson
from amco_ray.service.station.image_spec import ImageSpec
from amco_ray.service.station.jobs.job import Job, link_token
from amco_ray.service.station.results import ImageResult, TaskSummary, amco_object, in_order

# OpenAI's types require `usage` in events. Nothing here is counted in tokens.
_NO_USAGE = {
    "input_tokens": 0,
    "input_tokens_details": {"image_tokens": 0, "text_tokens": 0},
    "output_tokens": 0,
    "total_tokens": 0,
}


class ImageData(BaseModel):
    """One picture, or a link to it."""

    b64_json: str | None = None
    url: str | None = None


class ImageOrigin(BaseModel):
    """Where one picture came from."""

    index: int
    node: str
    seed: int
    flagged: bool = Field(description="The safety checker blacked it out.")
    crops: int = Field(description="How many images the model drew for it.")
    helpers: list[str] = Field(description="The nodes that shared its steps.")


class ShardInfo(BaseModel):
    """The images that the plan gave to one node."""

    node: str
    images: int


class TaskInfo(BaseModel):
    """How a request was planned and drawn."""

    id: str
    model: str
    policy: str
    plan: list[ShardInfo]
    images: list[ImageOrigin]
    predicted_makespan_s: float
    makespan_s: float
    deadline_s: float
    rendered_size: str
    emulated: bool
    warnings: list[str] = Field(description="What was cut, ignored or adjusted.")


class ImagesReply(BaseModel):
    """A request's pictures."""

    created: int
    output_format: ImageFormat
    data: list[ImageData]
    amco: TaskInfo


def image_data(result: ImageResult, job: Job | None, request: Request) -> dict[str, Any]:
    """One picture's ImageData, with its bytes left for PictureJson to encode."""
    if not (job and job.options.as_links):
        return {"b64_json": result.data}
    assert isinstance(job.spec, ImageSpec)
    name = f"{link_token(job.id, result.index)}.{job.spec.output_format}"
    return {"url": f"{request.base_url}files/{name}"}


class ResultStream(NamedTuple):
    """A request's pictures as they come, and the two ways to send them."""

    results: AsyncIterator[tuple[ImageResult, TaskSummary]]
    """Each picture, with its task's summary at the moment when it was finished."""
    output_format: ImageFormat
    job: Job | None = None

    async def whole_reply(self, request: Request) -> Response:
        arrivals = [arrival async for arrival in self.results]
        results = in_order(result for result, _ in arrivals)
        _, summary = arrivals[-1]
        reply = {
            "created": int(self.job.created if self.job else time.time()),
            "output_format": self.output_format,
            "data": [image_data(result, self.job, request) for result in results],
            "amco": amco_object(summary, results),
        }
        return PictureJson(reply).response()

    def event_reply(self, event_type: str, request: Request) -> Response:
        return StreamingResponse(self._events(event_type, request), media_type="text/event-stream")

    async def _events(self, event_type: str, request: Request) -> AsyncIterator[bytes]:
        try:
            async for result, summary in self.results:
                event = {
                    "type": event_type,
                    **image_data(result, self.job, request),
                    "created_at": int(time.time()),
                    "output_format": self.output_format,
                    "size": format_size(result.size),
                    "background": "auto",
                    "quality": "auto",
                    "usage": _NO_USAGE,
                    "amco": amco_object(summary, [result]),
                }
                head = f"event: {event_type}\ndata: ".encode()
                async for part in PictureJson(event).stream(head, b"\n\n"):
                    yield part
        except (TaskError, UserError) as error:
            request.state.outcome = error.outcome if isinstance(error, TaskError) else "invalid"
            yield f"event: error\ndata: {json.dumps(ApiError.of(error).body())}\n\n".encode()
