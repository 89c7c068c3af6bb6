"""Remembering for a while which files would not load, so that plans avoid them."""

import time
from typing import NamedTuple

from amco_ray.service.worker.library.finding import FileStamp
from amco_ray.service.worker.sendable import sendable_text

_RETRY_LOAD_S = 120  # after which a file that failed to load gets another try
_MAX_MESSAGE_LENGTH = 200


class _LoadFailure(NamedTuple):
    """Why a file would not load, and when it may be tried again."""

    problem: str
    retry_at: float


class LoadFailures:
    """The loads that have failed of late. A file that changes has a new stamp, and a new try."""

    def __init__(self) -> None:
        self._failures: dict[FileStamp, _LoadFailure] = {}

    def record(self, stamp: FileStamp, problem: str) -> None:
        self._failures[stamp] = _LoadFailure(problem, time.monotonic() + _RETRY_LOAD_S)

    def problem_of(self, stamp: FileStamp) -> str:
        """Why the file last failed to load. Empty if it has not, or may be tried again."""
        failure = self._failures.get(stamp)
        if failure and time.monotonic() < failure.retry_at:
            return failure.problem
        return ""


def problem_from(error: Exception) -> str:
    """A loader's error as one short line, which is fit to show as a file's problem."""
    message = " ".join(str(error).split())[:_MAX_MESSAGE_LENGTH]
    return sendable_text(f"{type(error).__name__}: {message}")
