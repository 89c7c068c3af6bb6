"""ComfyUI's /api/jobs, through which today's editor lists and cancels work.

An error here is only a text, unlike those of the other routes.
"""

from typing import Any

from starlette.requests import Request
from starlette.responses import Response
from starlette.routing import Route

from amco_ray.service.comfy.front.errors import ComfyError
from amco_ray.service.comfy.front.submission import is_prompt_id, read_object
from amco_ray.service.http.comfy.prompts import whole_number
from amco_ray.service.http.comfy.replies import json_reply
from amco_ray.service.station.comfy_front.front import ComfyFront
from amco_ray.service.station.comfy_front.listings import (
    JOB_STATUSES,
    Json,
    job_details,
    job_summary,
)

_SORT_KEYS = {
    "created_at": lambda job: job["create_time"],
    "execution_duration": lambda job: (
        job.get("execution_end_time", 0) - job.get("execution_start_time", 0)
    ),
}


def job_routes(front: ComfyFront) -> list[Route]:
    index = front.index

    async def list_jobs(request: Request) -> Response:
        try:
            return json_reply(_page_of(index.summaries(), request))
        except ComfyError as error:
            return _error(str(error))

    async def get_job(request: Request) -> Response:
        prompt_id = request.path_params["prompt_id"]
        if (prompt := index.open.get(prompt_id)) and prompt.is_stored.is_set():
            return json_reply(job_summary(prompt.job, prompt.is_running))
        if (ended := index.ended.get(prompt_id)) and (
            entry := await index.history_entry(prompt_id)
        ):
            return json_reply(job_details(ended.summary, entry))
        return _error("Job not found", 404)

    async def cancel(prompt_ids: set[str]) -> Response:
        named = [prompt for prompt in index.queued() if prompt.spec.prompt_id in prompt_ids]
        stopped = await front.cancel(named)
        return json_reply({"cancelled": stopped})

    async def cancel_job(request: Request) -> Response:
        return await cancel({request.path_params["prompt_id"]})

    async def cancel_jobs(request: Request) -> Response:
        try:
            prompt_ids = read_object(await request.body()).get("job_ids")
        except ComfyError:
            return _error("Request body must be valid JSON")
        if not isinstance(prompt_ids, list):
            return _error("job_ids must be a list")
        if invalid := [str(prompt_id) for prompt_id in prompt_ids if not is_prompt_id(prompt_id)]:
            return _error("job_ids contains invalid id(s)", invalid_ids=invalid)
        return await cancel(set(prompt_ids))

    return [
        Route("/jobs", list_jobs),
        Route("/jobs/cancel", cancel_jobs, methods=["POST"]),
        Route("/jobs/{prompt_id}", get_job),
        Route("/jobs/{prompt_id}/cancel", cancel_job, methods=["POST"]),
    ]


def _page_of(jobs: list[Json], request: Request) -> Json:
    query = request.query_params
    statuses = [
        status.strip().lower() for status in query.get("status", "").split(",") if status.strip()
    ]
    sort_by = query.get("sort_by", "created_at").lower()
    sort_order = query.get("sort_order", "desc").lower()
    limit = whole_number(request, "limit")
    offset = max(whole_number(request, "offset") or 0, 0)
    if unknown := [status for status in statuses if status not in JOB_STATUSES]:
        valid = ", ".join(JOB_STATUSES)
        raise _bad_request(f"Invalid status value(s): {', '.join(unknown)}. Valid values: {valid}")
    if sort_by not in _SORT_KEYS:
        raise _bad_request("sort_by must be 'created_at' or 'execution_duration'")
    if sort_order not in ("asc", "desc"):
        raise _bad_request("sort_order must be 'asc' or 'desc'")
    if limit is not None and limit <= 0:
        raise _bad_request("limit must be a positive integer")

    if statuses:
        jobs = [job for job in jobs if job["status"] in statuses]
    if workflow_id := query.get("workflow_id"):
        jobs = [job for job in jobs if job.get("workflow_id") == workflow_id]
    jobs.sort(key=_SORT_KEYS[sort_by], reverse=sort_order == "desc")
    page = jobs[offset:][:limit]
    has_more = offset + len(page) < len(jobs)
    pagination = {"offset": offset, "limit": limit, "total": len(jobs), "has_more": has_more}
    return {"jobs": page, "pagination": pagination}


def _bad_request(message: str) -> ComfyError:
    return ComfyError("invalid_request", message)


def _error(message: str, status: int = 400, **more: Any) -> Response:
    return json_reply({"error": message, **more}, status)
