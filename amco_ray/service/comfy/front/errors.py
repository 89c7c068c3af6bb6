"""Errors in ComfyUI's shape."""

from typing import Any

from amco_ray.errors import UserError

ErrorJson = dict[str, Any]


def error_json(kind: str, message: str, details: str = "", **extra_info: Any) -> ErrorJson:
    return {"type": kind, "message": message, "details": details, "extra_info": extra_info}


class ComfyError(UserError):
    """A refusal, as ComfyUI's clients expect to read it."""

    def __init__(
        self,
        kind: str,
        message: str,
        details: str = "",
        *,
        status: int = 400,
        node_errors: dict[str, Any] | None = None,
        **extra_info: Any,
    ) -> None:
        super().__init__(message)
        self.status = status
        self.error = error_json(kind, message, details, **extra_info)
        self.node_errors = node_errors or {}

    def body(self) -> dict[str, Any]:
        return {"error": self.error, "node_errors": self.node_errors}
