"""Errors in OpenAI's shape."""

import json
import math
from collections.abc import Mapping
from typing import Any

from fastapi import FastAPI, Request, Response
from fastapi.exceptions import RequestValidationError
from pydantic import BaseModel, ValidationError
from starlette.exceptions import HTTPException

from amco_ray.errors import FieldError, NotFound, TaskError, UserError
from amco_ray.service.station.jobs.quota import NoRoom
from amco_ray.service.station.jobs.router import KeyInUse, KeyReused

# The HTTP status and the error code for each outcome.
_TASK_ERRORS: dict[str, tuple[int, str | None]] = {
    "refused": (429, "overloaded"),
    "unavailable": (503, "no_workers"),
    "expired": (504, "deadline_exceeded"),
    "invalid": (400, None),
    "cancelled": (400, None),
    "failed": (500, "pipeline_failed"),
}
# Without this, OpenAI's client retries any 5xx, even of a request that breaks pipelines.
_DO_NOT_RETRY = {"x-should-retry": "false"}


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
        headers: Mapping[str, str] | None = None,
    ) -> None:
        super().__init__(status, message, dict(headers or {}))
        self.param = param
        self.code = code

    @classmethod
    def of(cls, error: BaseException) -> "ApiError":
        """What a client is told of any exception."""
        if isinstance(error, ApiError):
            return error
        if isinstance(error, NoRoom):
            return cls(str(error), status=507, code="storage_full", headers=_DO_NOT_RETRY)
        if isinstance(error, KeyReused):
            return cls(str(error), error.field, status=422, code="idempotency_key_reused")
        if isinstance(error, KeyInUse):
            code = "idempotency_key_in_use"
            return cls(str(error), error.field, status=409, code=code, headers={"Retry-After": "1"})
        if isinstance(error, TaskError):
            return cls._of_task_error(error)
        if isinstance(error, RequestValidationError):
            return cls._of_validation(error.errors()[0])
        if isinstance(error, HTTPException):
            return cls(error.detail, status=error.status_code, headers=error.headers)
        if isinstance(error, NotFound):
            code = f"{error.field or 'name'}_not_found"
            return cls(str(error), error.field, status=404, code=code)
        if isinstance(error, FieldError):
            return cls(str(error), error.field)
        if isinstance(error, UserError):
            return cls(str(error))
        return cls(f"internal error: {type(error).__name__}", status=500)

    @classmethod
    def _of_task_error(cls, error: TaskError) -> "ApiError":
        status, code = _TASK_ERRORS[error.outcome]
        headers = _DO_NOT_RETRY
        if status in (429, 503):
            headers = {"Retry-After": str(max(1, math.ceil(error.retry_after_s)))}
        return cls(str(error), status=status, code=code, headers=headers)

    @classmethod
    def of_invalid_body(cls, error: ValidationError) -> "ApiError":
        """The error for a body that failed a validation which FastAPI did not run."""
        first = error.errors()[0]
        return cls._of_validation(first | {"loc": ("body", *first["loc"])})

    @classmethod
    def _of_validation(cls, problem: Any) -> "ApiError":
        """The error for one entry in pydantic's list of problems."""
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
        if self.status_code >= 500:
            kind = "server_error"
        elif self.status_code == 429:
            kind = "rate_limit_error"
        else:
            kind = "invalid_request_error"
        return {
            "error": {"message": self.detail, "type": kind, "param": self.param, "code": self.code}
        }

    def response(self, path: str) -> Response:
        body = self.body()
        if path.startswith("/sdapi/"):  # AUTOMATIC1111's clients look for the message there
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
