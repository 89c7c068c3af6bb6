"""The image routes' replies, as their schemas and as they are sent."""

import base64
import json
import time
from collections.abc import AsyncIterator
from typing import Any

from fastapi import Request, Response
from pydantic import BaseModel, Field

from amco_ray.errors import UserError
from amco_ray.pictures.encoding import ImageFormat
from amco_ray.service.http.errors import ApiError
from amco_ray.service.station.delivery import Delivery, Finished, described
from amco_ray.service.station.jobs.desk import Following
from amco_ray.service.station.jobs.job import Standing, link_token
from amco_ray.service.station.live_task import TaskError

# OpenAI's types require it in events. Nothing here is counted in tokens.
_NO_USAGE = {
    "input_tokens": 0,
    "input_tokens_details": {"image_tokens": 0, "text_tokens": 0},
    "output_tokens": 0,
    "total_tokens": 0,
}


class ImageData(BaseModel):
    b64_json: str | None = None
    url: str | None = None


class ImageOrigin(BaseModel):
    index: int
    node: str
    seed: int
    flagged: bool = Field(description="The safety checker blacked it out.")
    crops: int = Field(description="How many images the model drew for it.")
    helpers: list[str] = Field(description="The nodes that shared its steps.")


class ShardInfo(BaseModel):
    node: str
    images: int


class TaskInfo(BaseModel):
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
    created: int
    output_format: ImageFormat
    data: list[ImageData]
    amco: TaskInfo


def image_data(picture: Finished, job: Standing | None, request: Request) -> dict[str, str]:
    if not (job and job.terms.links):
        return {"b64_json": base64.b64encode(picture.data).decode()}
    name = f"{link_token(job.id, picture.position)}.{job.output_format}"
    return {"url": f"{request.base_url}files/{name}"}


async def whole_reply(
    delivery: Delivery | Following, output_format: ImageFormat, request: Request
) -> Response:
    pictures = sorted([each async for each in delivery.pictures()])
    job = delivery.standing if isinstance(delivery, Following) else None
    reply = {
        "created": int(job.created if job else time.time()),
        "output_format": output_format,
        "data": [image_data(each, job, request) for each in pictures],
        "amco": described(delivery.summary(), pictures),
    }
    return Response(json.dumps(reply), media_type="application/json")


async def events(
    delivery: Delivery | Following, output_format: ImageFormat, kind: str, request: Request
) -> AsyncIterator[str]:
    job = delivery.standing if isinstance(delivery, Following) else None

    def event(name: str, data: dict[str, Any]) -> str:
        return f"event: {name}\ndata: {json.dumps(data)}\n\n"

    try:
        async for picture in delivery.pictures():
            completed = {
                "type": f"{kind}.completed",
                **image_data(picture, job, request),
                "created_at": int(time.time()),
                "output_format": output_format,
                "size": "{}x{}".format(*picture.size),
                "background": "auto",
                "quality": "auto",
                "usage": _NO_USAGE,
                "amco": described(delivery.summary(), [picture]),
            }
            yield event(f"{kind}.completed", completed)
    except (TaskError, UserError) as error:
        request.state.outcome = getattr(error, "outcome", "invalid")
        yield event("error", ApiError.of(error).body())
