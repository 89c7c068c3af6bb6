"""Errors in OpenAI's shape."""

import json
import math
from typing import Any

from fastapi import FastAPI, Request, Response
from fastapi.exceptions import RequestValidationError
from pydantic import BaseModel, ValidationError
from starlette.exceptions import HTTPException

from amco_ray.errors import FieldError, NotFound, TaskError, UserError
from amco_ray.service.station.jobs.quota import NoRoom
from amco_ray.service.station.jobs.router import KeyInUse, KeyReused

_TASK_ERRORS: dict[str, tuple[int, str | None]] = {
    "refused": (429, "overloaded"),
    "unavailable": (503, "no_workers"),
    "expired": (504, "deadline_exceeded"),
    "invalid": (400, None),
    "cancelled": (400, None),
    "failed": (500, "pipeline_failed"),
}


class ErrorDetail(BaseModel):
    """What went wrong, and with which field."""

    message: str
    type: str
    param: str | None
    code: str | None


class ErrorReply(BaseModel):
    """The body of every error."""

    error: ErrorDetail


class ApiError(HTTPException):
    """An error as a client gets it: its status, its headers and its body."""

    def __init__(
        self,
        message: str,
        param: str | None = None,
        status: int = 400,
        code: str | None = None,
        headers: dict[str, str] | None = None,
    ) -> None:
        super().__init__(status, message, headers)
        self.param = param
        self.code = code

    @classmethod
    def of(cls, error: BaseException) -> "ApiError":
        if isinstance(error, ApiError):
            return error
        if isinstance(error, NoRoom):
            return cls(str(error), None, 507, "storage_full", {"x-should-retry": "false"})
        if isinstance(error, KeyReused):
            return cls(str(error), error.field, 422, "idempotency_key_reused")
        if isinstance(error, KeyInUse):
            return cls(str(error), error.field, 409, "idempotency_key_in_use", {"Retry-After": "1"})
        if isinstance(error, TaskError):
            status, code = _TASK_ERRORS[error.outcome]
            # OpenAI's client retries any 5xx, even of a request that breaks pipelines.
            headers = {"x-should-retry": "false"}
            if status in (429, 503):
                headers = {"Retry-After": str(max(1, math.ceil(error.retry_after_s)))}
            return cls(str(error), None, status, code, headers)
        if isinstance(error, RequestValidationError):
            return cls._of_validation(error.errors()[0])
        if isinstance(error, HTTPException):
            return cls(error.detail, None, error.status_code, None, dict(error.headers or {}))
        if isinstance(error, NotFound):
            return cls(str(error), error.field, 404, f"{error.field or 'name'}_not_found")
        if isinstance(error, UserError):
            return cls(str(error), getattr(error, "field", None))
        return cls(f"internal error: {type(error).__name__}", None, 500)

    @classmethod
    def of_invalid_body(cls, error: ValidationError) -> "ApiError":
        """For a body that was validated without FastAPI."""
        first = error.errors()[0]
        return cls._of_validation(first | {"loc": ("body", *first["loc"])})

    @classmethod
    def _of_validation(cls, problem: Any) -> "ApiError":
        """From one of pydantic's errors."""
        cause = problem.get("ctx", {}).get("error")
        if problem["type"] == "json_invalid":
            return cls(f"the body is not valid JSON: {cause}")
        path = [part for part in problem["loc"][1:] if isinstance(part, str)]
        if isinstance(cause, FieldError):  # it names its own field, within this one
            return cls(".".join([*path, str(cause)]), ".".join([*path, cause.field or ""]))
        param = ".".join(path)[:100] or None
        if problem["type"] == "extra_forbidden":
            return cls(f"unknown parameter {param!r}", param, code="unknown_parameter")
        message = problem["msg"].removeprefix("Value error, ")[:300]
        return cls(f"{param or 'the body'}: {message}", param)

    def body(self) -> dict[str, Any]:
        kind = "server_error" if self.status_code >= 500 else "invalid_request_error"
        kind = "rate_limit_error" if self.status_code == 429 else kind
        return {
            "error": {"message": self.detail, "type": kind, "param": self.param, "code": self.code}
        }

    def response(self, path: str) -> Response:
        body = self.body()
        if path.startswith("/sdapi/"):
            body["detail"] = self.detail
        # ASCII-only JSON can quote any input, even half a surrogate pair.
        return Response(json.dumps(body), self.status_code, self.headers, "application/json")


def install_handlers(app: FastAPI) -> None:
    async def handle(request: Request, error: Exception) -> Response:
        if isinstance(error, TaskError):
            request.state.outcome = error.outcome
        return ApiError.of(error).response(request.url.path)

    for kind in (HTTPException, RequestValidationError, TaskError, UserError, Exception):
        app.add_exception_handler(kind, handle)
