"""The image routes: OpenAI's two, and repairs."""

import asyncio
from dataclasses import replace
from typing import Annotated, Any

from fastapi import APIRouter, Form, Request, Response

from amco_ray.service.http.access import caller_name
from amco_ray.service.http.openai.form_or_json import add_form_or_json_route
from amco_ray.service.http.openai.job_options import job_options_if_needed, prefers_async
from amco_ray.service.http.openai.jobs import JobReply, accepted_reply
from amco_ray.service.http.openai.replies import ImagesReply, ResultStream
from amco_ray.service.http.openai.requests import (
    EditRequest,
    GenerationRequest,
    ImageRequest,
    JsonEditRequest,
    RepairRequest,
)
from amco_ray.service.station.image_spec import ImageSpec
from amco_ray.service.station.jobs.job import Job, JobOptions, JobProgress, NewJob
from amco_ray.service.station.jobs.router import JobRouter
from amco_ray.service.station.station import Station

_OPENAPI_REPLIES: dict[str, Any] = {
    "response_model": ImagesReply,
    "responses": {200: {"content": {"text/event-stream": {}}}, 202: {"model": JobReply}},
}
_MULTIPART = Form(media_type="multipart/form-data")


def image_routes(station: Station, jobs: JobRouter) -> APIRouter:
    router = APIRouter(prefix="/v1/images", tags=["images"])

    async def respond(body: ImageRequest, request: Request) -> Response:
        spec = await spec_of(body, request)
        job_options = await job_options_if_needed(body, spec, request)
        if not job_options:
            stream = await start_task(spec, request)
        else:
            job = await create_job(spec, job_options, request)
            if prefers_async(request):
                # A retry finds the earlier job, which may have results by now.
                progress = await jobs.get(job.id) if job.pictures_done else JobProgress(job, [])
                return accepted_reply(progress)
            stream = ResultStream(jobs.stream_results(job.id), spec.output_format, job)
        if body.stream:
            kind = "image_edit" if spec.has_uploads else "image_generation"
            return stream.event_reply(f"{kind}.completed", request)
        return await stream.whole_reply(request)

    async def spec_of(body: ImageRequest, request: Request) -> ImageSpec:
        if type(body) is GenerationRequest:
            spec = body.to_spec()
        else:  # it has uploads, which are slow to read
            spec = await asyncio.to_thread(body.to_spec)
        user = body.user or body.safety_identifier or caller_name(request)
        return replace(spec, user=station.user_id(user))

    async def start_task(spec: ImageSpec, request: Request) -> ResultStream:
        task = await station.submit(request.state.id, spec, request.state.arrived_at)
        request.state.cleanup.callback(station.cancel_if_unfinished, task)
        results = ((result, task.summary()) async for result in task.results())
        return ResultStream(results, spec.output_format)

    async def create_job(spec: ImageSpec, options: JobOptions, request: Request) -> Job:
        new_job = NewJob(
            task_id=request.state.id,
            spec=spec,
            arrived_at=request.state.arrived_at,
            options=options,
            # A caller who stays connected, or has a deadline, would rather be refused than wait.
            queue_if_busy=prefers_async(request) and not spec.deadline_s,
        )
        job = await jobs.create(new_job)
        if not prefers_async(request) and not options.idempotency_hash:
            request.state.cleanup.callback(jobs.delete_unless_succeeded, job.id)
        return job

    @router.post("/generations", **_OPENAPI_REPLIES)
    async def generate(body: GenerationRequest, request: Request) -> Response:
        """Make n images from a prompt."""
        return await respond(body, request)

    async def edit(body: Annotated[EditRequest, _MULTIPART], request: Request) -> Response:
        """Make n variants of one picture: inpainting with a mask or a hole, else image-to-image."""
        return await respond(body, request)

    add_form_or_json_route(router, "/edits", edit, JsonEditRequest, respond, **_OPENAPI_REPLIES)

    @router.post("/repairs", **_OPENAPI_REPLIES)
    async def repair(body: Annotated[RepairRequest, _MULTIPART], request: Request) -> Response:
        """Repaint the masked part of many pictures as one task. All other pixels stay the same."""
        return await respond(body, request)

    return router
