"""Replies and errors as ComfyUI's clients expect them."""

import math

from starlette.responses import Response

from amco_ray.errors import TaskError
from amco_ray.service.comfy.front.errors import ComfyError
from amco_ray.service.comfy.front.plain_json import write_json
from amco_ray.service.http.errors import ApiError

JSON = "application/json; charset=utf-8"
NOT_A_PAGE = "sandbox; default-src 'none'; style-src 'unsafe-inline'; media-src 'self'"
"""The Content-Security-Policy of all that a caller may have written. No script in it runs."""


def json_reply(value: object, status: int = 200) -> Response:
    return Response(write_json(value), status, media_type=JSON)


def error_reply(error: Exception) -> Response:
    if isinstance(error, ComfyError):
        return json_reply(error.body(), error.status)
    api_error = ApiError.of(error)
    kind = api_error.code or {404: "not_found", 500: "internal_error"}.get(api_error.status_code)
    reply = error_reply(
        ComfyError(kind or "invalid_request", api_error.detail, status=api_error.status_code)
    )
    if isinstance(error, TaskError) and api_error.status_code in (429, 503):
        reply.headers["Retry-After"] = str(max(1, math.ceil(error.retry_after_s)))
    return reply
