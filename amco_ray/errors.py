"""The errors for mistakes that a user can mend."""


class UserError(ValueError):
    """Bad input. The message is one line and names the cause."""


class FieldError(UserError):
    """Bad input in one field of a request."""

    def __init__(self, message: str, field: str | None = None) -> None:
        super().__init__(message)
        self.field = field


class NotFound(FieldError):
    """A name that nothing has."""
