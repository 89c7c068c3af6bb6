"""The routes that list, follow and delete jobs."""

from typing import Annotated, Any

from fastapi import APIRouter, Query, Request, Response
from fastapi.responses import JSONResponse
from pydantic import BaseModel, Field

from amco_ray.errors import TaskError
from amco_ray.service.http.errors import ApiError, ErrorDetail
from amco_ray.service.http.openai.replies import ImageData, TaskInfo, image_data
from amco_ray.service.http.picture_json import PictureJson
from amco_ray.service.station.jobs.api import JobPicture
from amco_ray.service.station.jobs.job import Job, JobProgress, JobStatus
from amco_ray.service.station.jobs.prompt_job import PromptSpec
from amco_ray.service.station.jobs.router import JobRouter
from amco_ray.service.station.results import amco_object, in_order


class Progress(BaseModel):
    """How many of a job's pictures are finished."""

    done: int
    total: int


class RunningNode(BaseModel):
    """Where a prompt is running now."""

    node: str
    step: str = Field(description="The title of the graph's node that it is at.")


class ComfyPrompt(BaseModel):
    """The extra fields of a job that was queued at the ComfyUI port."""

    prompt_id: str
    number: float
    model: str
    running: list[RunningNode]
    ran_on: list[str]
    pictures: int = Field(description="How many of its files can be had as its images.")
    files: int
    run_s: float | None
    interrupted: bool


class ListedJob(BaseModel):
    """A job, without its pictures."""

    id: str
    status: JobStatus
    created: int
    expires_at: int
    output_format: str
    progress: Progress
    error: ErrorDetail | None = None
    comfy: ComfyPrompt | None = None


class JobReply(ListedJob):
    """A job, with what it has made."""

    data: list[ImageData] | None = Field(None, description="Once it has succeeded.")
    amco: TaskInfo | None = Field(None, description="With the images that are finished.")


class JobList(BaseModel):
    """One page of jobs, newest first."""

    object: str
    data: list[ListedJob]
    first_id: str | None
    last_id: str | None = Field(description="Give it as `after` for the next page.")
    has_more: bool
    unavailable: list[str] = Field(description="Stations that are down; their jobs are missing.")


def job_routes(jobs: JobRouter) -> APIRouter:
    router = APIRouter(tags=["jobs"])

    @router.get("/v1/jobs", response_model=JobList)
    async def list_jobs(
        limit: Annotated[int, Query(ge=1, le=1000)] = 100,
        after: Annotated[str | None, Query(description="The last page's last_id.")] = None,
    ) -> Response:
        """The stored jobs of all stations, newest first."""
        page = await jobs.page(limit, after)
        return JSONResponse(
            {
                "object": "list",
                "data": [_listed_job(job) for job in page.jobs],
                "first_id": page.jobs[0].id if page.jobs else None,
                "last_id": page.jobs[-1].id if page.jobs else None,
                "has_more": page.has_more,
                "unavailable": page.unavailable,
            }
        )

    @router.get("/v1/jobs/{job_id}", response_model=JobReply)
    async def get_job(job_id: str, request: Request) -> Response:
        """How far a job has come, and its images once it has succeeded."""
        progress = await jobs.get(job_id)
        job, results = progress
        reply = _job_reply(progress)
        if job.status == "succeeded":
            pictures = [
                await jobs.fetch_data_unless_linked(job, result) for result in in_order(results)
            ]
            reply["data"] = [image_data(picture, job, request) for picture in pictures]
        return PictureJson(reply).response()

    @router.get("/v1/jobs/{job_id}/images/{index}", response_class=Response)
    async def get_image(job_id: str, index: int) -> Response:
        """One of a job's images, as soon as it is finished."""
        await jobs.check_exists(job_id)  # so that the error for a missing job names the job
        return _picture_file(await jobs.picture(job_id, index))

    @router.delete("/v1/jobs/{job_id}", response_model=JobReply)
    async def delete_job(job_id: str) -> Response:
        """Cancel a job, and remove all that is kept of it."""
        return PictureJson(_job_reply(await jobs.delete(job_id))).response()

    @router.get("/files/{name}", include_in_schema=False)
    async def get_file(name: str) -> Response:
        """The picture behind a link. It needs no key."""
        token, _, _ending = name.rpartition(".")
        return _picture_file(await jobs.picture_by_link(token))

    return router


def accepted_reply(progress: JobProgress) -> Response:
    headers = {"Location": f"/v1/jobs/{progress.job.id}", "Preference-Applied": "respond-async"}
    return JSONResponse(_job_reply(progress), 202, headers)


def _listed_job(job: Job) -> dict[str, Any]:
    spec = job.spec
    listed = {
        "id": job.id,
        "status": job.status,
        "created": int(job.created),
        "expires_at": int(job.expires),
        "output_format": "png" if isinstance(spec, PromptSpec) else spec.output_format,
        "progress": {"done": job.pictures_done, "total": job.spec.count},
        "error": ApiError.of(TaskError(*job.error)).body()["error"] if job.error else None,
    }
    if isinstance(spec, PromptSpec):
        listed["comfy"] = _comfy_prompt(job, spec)
    return listed


def _comfy_prompt(job: Job, spec: PromptSpec) -> dict[str, Any]:
    results = job.prompt_results
    started = min((result.started for result in results), default=None)
    return {
        "prompt_id": spec.prompt_id,
        "number": spec.number,
        "model": job.shape.model,
        "running": [part._asdict() for part in job.running_on],
        "ran_on": list(dict.fromkeys(result.node for result in results)),
        "pictures": len(job.prompt_pictures),
        "files": sum(len(result.files) for result in results),
        "run_s": job.ended - started if started and job.ended else None,
        "interrupted": bool(job.error and job.error.outcome == "cancelled"),
    }


def _job_reply(progress: JobProgress) -> dict[str, Any]:
    job, results = progress
    amco = amco_object(job.summary, in_order(results)) if job.summary else None
    return _listed_job(job) | {"amco": amco}


def _picture_file(picture: JobPicture) -> Response:
    headers = {"Cache-Control": "private, no-cache"}
    return Response(picture.data, headers=headers, media_type=f"image/{picture.output_format}")
