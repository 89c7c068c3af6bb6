"""A job's record, and its names."""

import hashlib
import re
import secrets
import time
from dataclasses import dataclass
from typing import Literal, NamedTuple

from amco_ray.core.cost import Shape
from amco_ray.errors import Outcome
from amco_ray.service.station.image_spec import ImageSpec
from amco_ray.service.station.jobs.prompt_job import OutputFile, PromptResult, PromptSpec
from amco_ray.service.station.results import ImageResult, RunningPart, TaskSummary

JobStatus = Literal["queued", "running", "succeeded", "failed", "cancelled"]
JobResult = ImageResult | PromptResult
NEVER = 253402214400.0
"""The `expires` of a prompt that has not ended. It is the last day of the year 9999."""

# Jobs that were first stored in version 1 of the format have no time in their ids.
_JOB_ID = re.compile(r"job_(?P<time>[0-9a-f]{14})?[0-9a-f]{32}_(?P<station>[\w.-]{1,80})")
_LINK_TOKEN = re.compile(r"\d{1,9}_[0-9a-f]{32}_(?P<station>[\w.-]{1,80})")


@dataclass(frozen=True)
class JobOptions:
    """How a request wants to be kept."""

    on_disk: bool
    """Whether it is stored. If not, it is kept in memory a short while, for a retry to find."""
    as_links: bool = False
    """Its pictures are handed out as links."""
    idempotency_hash: str | None = None
    """A hash of its Idempotency-Key."""
    fingerprint: str = ""
    """A hash of the request that came with that key."""


class NewJob(NamedTuple):
    """A request that is to become a job, on its way from the route to the dispatcher."""

    task_id: str
    """The id of its task, if that starts at once. Any later start gets a new id."""
    spec: ImageSpec
    arrived_at: float
    options: JobOptions
    queue_if_busy: bool
    """Whether it may wait for room. If not, it starts at once or is refused, like any request."""


class JobError(NamedTuple):
    """Why a job failed."""

    outcome: Outcome
    message: str


def internal_error(error: Exception) -> JobError:
    return JobError("failed", f"internal error: {type(error).__name__}")


@dataclass(frozen=True)
class Job:
    """A job, as its row in the store was when it was read. The store keeps it by these names."""

    id: str
    spec: ImageSpec | PromptSpec
    """What was asked, with the defaults of its day. Once it is stored, its uploads have no data."""
    shape: Shape
    options: JobOptions
    created: float
    expires: float
    """Both are Unix times. At `expires`, a waiting job fails, and one that has ended is deleted."""
    size_bytes: int
    """The room that it takes in the store. While it is unfinished, the most that it may take."""
    status: JobStatus = "queued"
    pictures_done: int = 0
    summary: TaskSummary | None = None
    """The summary of its latest try."""
    error: JobError | None = None
    retried_after_failure: bool = False
    """It has had the one more try that a failure gets."""
    ended: float = 0.0
    """A Unix time. Jobs from before version 3 of the store have none."""
    prompt_results: tuple[PromptResult, ...] = ()
    """A prompt has these in place of the store's rows of results."""
    running_on: tuple[RunningPart, ...] = ()
    """Where a prompt is running now. This is never stored."""

    @property
    def is_prompt(self) -> bool:
        return isinstance(self.spec, PromptSpec)

    @property
    def prompt_pictures(self) -> list[OutputFile]:
        """Those of a prompt's files that are pictures, in the order of its batch."""
        results = sorted(self.prompt_results, key=lambda result: result.images)
        return [file for result in results for file in result.files if file.picture_format]

    @property
    def unfinished(self) -> bool:
        return self.status in ("queued", "running")

    def missed_deadline(self) -> JobError | None:
        """Its error, if it has a deadline of its own and that has passed."""
        if self.spec.deadline_s and time.time() >= self.created + self.spec.deadline_s:
            return JobError("expired", f"the deadline of {self.spec.deadline_s:.3g} s passed")
        return None


class JobProgress(NamedTuple):
    """A job, with those of its results that were asked for. The results have no picture data."""

    job: Job
    results: list[ImageResult]


def created_now() -> float:
    """The Unix time, rounded to the microsecond as a job's id has it."""
    return round(time.time() * 1e6) / 1e6


def new_job_id(station: str, created: float) -> str:
    """A random id that also names the job's station and its time.

    So any other station can find the job, and a list can go on after it even once it is deleted.
    """
    return f"job_{round(created * 1e6):014x}{secrets.token_hex(16)}_{station}"


def created_of(job_id: str) -> float | None:
    """A job's `created`, if its id has it."""
    found = _JOB_ID.fullmatch(job_id)
    return int(found["time"], 16) / 1e6 if found and found["time"] else None


def link_token(job_id: str, index: int) -> str:
    """The secret in one picture's link. It gives away neither the job's id nor any other token."""
    digest = hashlib.sha256(f"{job_id}/{index}".encode()).hexdigest()
    return f"{index}_{digest[:32]}_{station_of_job(job_id)}"


def station_of_job(job_id: str) -> str | None:
    """The name of the station that keeps the job, or None if this is no job's id."""
    found = _JOB_ID.fullmatch(job_id)
    return found["station"] if found else None


def station_of_link(token: str) -> str | None:
    found = _LINK_TOKEN.fullmatch(token)
    return found["station"] if found else None
