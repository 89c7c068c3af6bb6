"""What a worker makes of an error in a batch."""

import logging
from typing import NamedTuple

from amco_ray.service.messages import BatchOutcome
from amco_ray.service.server_client import ServerDied, ServerUnavailable
from amco_ray.service.worker.backends.protocol import CannotLoad, FileMismatch
from amco_ray.service.worker.profile_publisher import ProfilePublisher
from amco_ray.service.worker.sendable import sendable_text
from amco_ray.service.worker.watchdog import Aborted

logger = logging.getLogger("ray.serve")


class Failure(NamedTuple):
    """What a batch's station is told."""

    outcome: BatchOutcome
    message: str = ""


def note_failure(error: Exception, task_id: str, publisher: ProfilePublisher) -> Failure:
    """Log a batch's error, publish what it means for the profile, and say what to reply."""
    if isinstance(error, Aborted):
        return Failure("cancelled")
    if isinstance(error, ServerUnavailable):
        publisher.set_server_problem(str(error))
        if isinstance(error, ServerDied):
            return Failure("server_unavailable", sendable_text(f"its server broke off: {error}"))
        return Failure("server_unavailable")
    if isinstance(error, CannotLoad):
        logger.warning("request %s: %s", task_id, error)
        publisher.publish()
        is_mismatch = isinstance(error, FileMismatch)
        return Failure("file_mismatch" if is_mismatch else "load_failed", sendable_text(str(error)))
    logger.error("request %s: the pipeline raised", task_id, exc_info=error)
    return Failure("pipeline_error", sendable_text(f"{type(error).__name__}: {error}"))
