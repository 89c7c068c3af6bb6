"""The error for mistakes that a user can mend."""


class UserError(ValueError):
    """Bad input. The message is one line and names the cause."""
