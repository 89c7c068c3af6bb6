"""The errors that users see: mistakes that they can mend, and requests that were not served."""

from typing import Any, Literal

Outcome = Literal["ok", "refused", "expired", "failed", "cancelled", "unavailable", "invalid"]
"""How a request for images ended."""


class UserError(ValueError):
    """Bad input. The message is one line and names the cause."""


class FieldError(UserError):
    """Bad input in one field of a request."""

    def __init__(self, message: str, field: str | None = None) -> None:
        super().__init__(message)
        self.field = field


class NotFound(FieldError):
    """A name that nothing has."""


class TaskError(Exception):
    """A request that the service did not draw. `outcome` says why, and the message says more."""

    def __init__(self, outcome: Outcome, message: str, retry_after_s: float = 1.0) -> None:
        super().__init__(message)
        self.outcome = outcome
        self.retry_after_s = retry_after_s

    def __reduce__(self) -> tuple[Any, ...]:
        """So that it reaches a caller in another Ray process."""
        return TaskError, (self.outcome, str(self), self.retry_after_s)
