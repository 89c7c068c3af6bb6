"""Making a job of an image request, and the routes that follow one."""

import hashlib
import re
from dataclasses import replace
from typing import Any

from fastapi import APIRouter, Request, Response
from fastapi.responses import JSONResponse
from pydantic import BaseModel, Field

from amco_ray.service.http.errors import ApiError, ErrorDetail
from amco_ray.service.http.openai.replies import ImageData, TaskInfo, image_data
from amco_ray.service.http.openai.requests import ImageRequest
from amco_ray.service.station.delivery import described, in_thread
from amco_ray.service.station.image_spec import ImageSpec
from amco_ray.service.station.jobs.desk import Following, JobRouter
from amco_ray.service.station.jobs.job import JobOptions, Standing, Status
from amco_ray.service.station.live_task import TaskError

_LONGEST_KEY = 255


class Progress(BaseModel):
    done: int
    total: int


class JobReply(BaseModel):
    id: str
    status: Status
    created: int
    expires_at: int
    output_format: str
    progress: Progress
    data: list[ImageData] | None = Field(None, description="Once it has succeeded.")
    amco: TaskInfo | None = Field(None, description="With the images that are finished.")
    error: ErrorDetail | None = None


def wants_job(request: Request) -> bool:
    preferences = ",".join(request.headers.getlist("prefer")).lower()
    return "respond-async" in map(str.strip, re.split("[,;]", preferences))


async def keep(
    desk: JobRouter, body: ImageRequest, spec: ImageSpec, request: Request
) -> Standing | None:
    """The request's job, if it needs one: to be polled, for its links, or for a retry to find."""
    detached, links = wants_job(request), body.response_format == "url"
    key = request.headers.get("idempotency-key")
    if not (detached or links or key is not None):
        return None
    if detached and body.stream:
        raise ApiError("a job cannot be streamed; leave out stream, or respond-async", "stream")
    terms = JobOptions(detached or links, links)
    if key is not None:
        if not 0 < len(key := key.strip('"')) <= _LONGEST_KEY:
            message = f"an Idempotency-Key has 1 to {_LONGEST_KEY} characters"
            raise ApiError(message, "Idempotency-Key")
        fingerprint = await in_thread(_fingerprint, request.url.path, body, spec, terms)
        terms = terms._replace(
            key=hashlib.sha256(key.encode()).hexdigest(), fingerprint=fingerprint
        )
    waits = detached and not spec.deadline_s
    job = await desk.accept(request.state.id, spec, terms, waits)
    if not detached and key is None:
        request.state.cleanup.callback(desk.own.abandon, job.id)
    return job


def _fingerprint(path: str, body: ImageRequest, spec: ImageSpec, terms: JobOptions) -> str:
    """Of what was asked, and so without any seed that was drawn for it."""
    uploads = [hashlib.sha256(each.data).hexdigest() for each in (*spec.images, *spec.masks)]
    plain = replace(spec, seed=0, seeds=(), images=(), masks=(), user="")
    asked = (path, terms[:2], plain, body.seed, getattr(body, "seeds", ()), uploads)
    return hashlib.sha256(ascii(asked).replace("ImageSpec(", "Brief(", 1).encode()).hexdigest()


def accepted(job: Standing) -> Response:
    headers = {"Location": f"/v1/jobs/{job.id}", "Preference-Applied": "respond-async"}
    return JSONResponse(_describe(job), 202, headers)


def _describe(job: Standing) -> dict[str, Any]:
    return {
        "id": job.id,
        "status": job.status,
        "created": int(job.created),
        "expires_at": int(job.expires),
        "output_format": job.output_format,
        "progress": {"done": len(job.pictures), "total": job.count_asked},
        "amco": described(job.summary, sorted(job.pictures)) if job.summary else None,
        "error": job.error and ApiError.of(TaskError(*job.error)).body()["error"],
    }


def job_routes(desk: JobRouter) -> APIRouter:
    router = APIRouter(tags=["jobs"])

    @router.get("/v1/jobs/{job_id}", response_model=JobReply)
    async def get_job(job_id: str, request: Request) -> Response:
        """How far a job has come, and its images once it has succeeded."""
        job = await desk.standing(job_id)
        reply = _describe(job)
        if job.status == "succeeded":
            pictures = sorted([each async for each in Following(desk, job).pictures()])
            reply["data"] = [image_data(each, job, request) for each in pictures]
        return JSONResponse(reply)

    @router.get("/v1/jobs/{job_id}/images/{index}", response_class=Response)
    async def get_image(job_id: str, index: int) -> Response:
        """One of a job's images, as soon as it is finished."""
        job = await desk.standing(job_id)
        return _picture(await desk.picture(job_id, index), job.output_format)

    @router.delete("/v1/jobs/{job_id}", response_model=JobReply)
    async def delete_job(job_id: str) -> Response:
        """Cancel a job, and remove all that is kept of it."""
        return JSONResponse(_describe(await desk.cancel(job_id)))

    @router.get("/files/{name}", include_in_schema=False)
    async def get_file(name: str) -> Response:
        """The picture behind a link. It needs no key."""
        return _picture(*await desk.linked(name.rpartition(".")[0]))

    return router


def _picture(data: bytes, output_format: str) -> Response:
    return Response(data, 200, {"Cache-Control": "private, no-cache"}, f"image/{output_format}")
