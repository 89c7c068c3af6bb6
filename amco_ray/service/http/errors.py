"""Errors in OpenAI's shape."""

import json
import math
from typing import Any

from fastapi import FastAPI, Request, Response
from fastapi.exceptions import RequestValidationError
from pydantic import BaseModel
from starlette.exceptions import HTTPException

from amco_ray.errors import NotFound, UserError
from amco_ray.service.station.jobs.desk import KeyReused
from amco_ray.service.station.jobs.keeper import NoRoom
from amco_ray.service.station.live_task import TaskError

_TASK_ERRORS: dict[str, tuple[int, str | None]] = {
    "refused": (429, "overloaded"),
    "unavailable": (503, "no_workers"),
    "expired": (504, "deadline_exceeded"),
    "invalid": (400, None),
    "failed": (500, "pipeline_failed"),
}


class ErrorDetail(BaseModel):
    message: str
    type: str
    param: str | None
    code: str | None


class ErrorReply(BaseModel):
    error: ErrorDetail


class ApiError(HTTPException):
    def __init__(
        self,
        message: str,
        param: str | None = None,
        status: int = 400,
        code: str | None = None,
        headers: dict[str, str] | None = None,
    ) -> None:
        super().__init__(status, message, headers)
        self.param, self.code = param, code

    @classmethod
    def of(cls, error: BaseException) -> "ApiError":
        if isinstance(error, ApiError):
            return error
        if isinstance(error, NoRoom):
            return cls(str(error), None, 507, "storage_full", {"x-should-retry": "false"})
        if isinstance(error, KeyReused):
            return cls(str(error), error.field, 422, "idempotency_key_reused")
        if isinstance(error, TaskError):
            status, code = _TASK_ERRORS[error.outcome]
            # OpenAI's client retries any 5xx, which would send a poisonous request round again.
            headers = {"x-should-retry": "false"}
            if status in (429, 503):
                headers = {"Retry-After": str(max(1, math.ceil(error.retry_after_s)))}
            return cls(str(error), None, status, code, headers)
        if isinstance(error, RequestValidationError):
            return _of_validation(error.errors()[0])
        if isinstance(error, HTTPException):
            return cls(error.detail, None, error.status_code, None, dict(error.headers or {}))
        if isinstance(error, NotFound):
            return cls(str(error), error.field, 404, f"{error.field or 'name'}_not_found")
        if isinstance(error, UserError):
            return cls(str(error), getattr(error, "field", None))
        return cls(f"internal error: {type(error).__name__}", None, 500)

    def body(self) -> dict[str, Any]:
        kind = "server_error" if self.status_code >= 500 else "invalid_request_error"
        kind = "rate_limit_error" if self.status_code == 429 else kind
        return {
            "error": {"message": self.detail, "type": kind, "param": self.param, "code": self.code}
        }

    def response(self, path: str) -> Response:
        body = self.body() | ({"detail": self.detail} if path.startswith("/sdapi/") else {})
        # ASCII-only JSON can quote any input, even half a surrogate pair.
        return Response(json.dumps(body), self.status_code, self.headers, "application/json")


def _of_validation(problem: Any) -> ApiError:
    if problem["type"] == "json_invalid":
        return ApiError(f"the body is not valid JSON: {problem['ctx']['error']}")
    param = ".".join(part for part in problem["loc"][1:] if isinstance(part, str))[:100] or None
    if problem["type"] == "extra_forbidden":
        return ApiError(f"unknown parameter {param!r}", param, code="unknown_parameter")
    message = problem["msg"].removeprefix("Value error, ")[:300]
    return ApiError(f"{param or 'the body'}: {message}", param)


def install_handlers(app: FastAPI) -> None:
    async def handle(request: Request, error: Exception) -> Response:
        if isinstance(error, TaskError):
            request.state.outcome = error.outcome
        return ApiError.of(error).response(request.url.path)

    for kind in (HTTPException, RequestValidationError, TaskError, UserError, Exception):
        app.add_exception_handler(kind, handle)
