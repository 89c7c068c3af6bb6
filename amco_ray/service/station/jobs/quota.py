"""How much room jobs take, and whether there is room for one more."""

import math

from amco_ray.errors import TaskError
from amco_ray.service.config import Limits
from amco_ray.service.station.jobs.job import Job
from amco_ray.service.station.preparation import PreparedRequest

RECORD_BYTES = 2**16  # counted for each job's rows and folder, which bounds how many there are
_BYTES_PER_PIXEL = 4  # which a PNG of eight bits does not exceed
_SPARE_BYTES = 2**20  # left free on the disk, for SQLite's journal
_MB = 2**20


class NoRoom(TaskError):
    """A refusal because the job cannot be kept."""

    def __init__(self, message: str) -> None:
        super().__init__("refused", message)


def bytes_to_reserve(prepared: PreparedRequest) -> int:
    """The most that a job for this request may come to take."""
    pictures = sum(math.prod(recipe.size) * _BYTES_PER_PIXEL for recipe in prepared.recipes)
    return RECORD_BYTES + pictures + sum(len(upload.data) for upload in prepared.spec.uploads)


class JobQuota:
    """Running totals over the store's rows, and the limits on them. Nothing is ever evicted."""

    def __init__(self, limits: Limits) -> None:
        self._limits = limits
        self.stored_bytes = 0
        self.unfinished_jobs = 0
        self._reserved_bytes = 0  # the part of `stored_bytes` that is for unfinished jobs
        self._retry_bytes = 0  # of the jobs that are in memory alone

    def count_change(self, old: Job | None, new: Job | None) -> None:
        for job, sign in ((new, 1), (old, -1)):
            if not job:
                continue
            if job.unfinished:
                self.unfinished_jobs += sign
            if not job.options.on_disk:
                self._retry_bytes += sign * job.size_bytes
                continue
            self.stored_bytes += sign * job.size_bytes
            if job.unfinished:
                self._reserved_bytes += sign * job.size_bytes

    def fullness(self, free_disk_bytes: float) -> float:
        """Of the limit, or of the disk if that would run out first."""
        room = min(self._limits.stored_mb * _MB, self.stored_bytes + free_disk_bytes)
        return self.stored_bytes / room if room else 1.0

    def check_quota(self, job: Job, free_disk_bytes: float) -> None:
        """Raises NoRoom."""
        needs = f"this may take {math.ceil(job.size_bytes / _MB)} MB"
        if not job.options.on_disk:
            if self._retry_bytes + job.size_bytes > self._limits.retry_mb * _MB:
                raise NoRoom(
                    f"there is no room to keep this for a retry: {needs} of the "
                    f"{self._limits.retry_mb:g} in limits.retry_mb; send it as a job, with "
                    "'Prefer: respond-async', or without its Idempotency-Key"
                )
        elif self.stored_bytes + job.size_bytes > self._limits.stored_mb * _MB:
            raise NoRoom(
                f"the job store is full: {needs} of its {self._limits.stored_mb:g}; delete some "
                "of the jobs in GET /v1/jobs, or wait until they expire"
            )
        elif self._reserved_bytes + job.size_bytes + _SPARE_BYTES > free_disk_bytes:
            raise NoRoom("the job cannot be stored: the disk is full")
