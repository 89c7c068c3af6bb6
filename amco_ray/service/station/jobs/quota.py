"""How much room jobs take, and whether there is room for one more."""

import math
from collections.abc import Callable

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
        self.claimed_bytes = 0
        """What RoomClaims have taken.

        The event loop changes this, and the writer's thread the rest.
        """
        self._job_bytes = 0
        self.unfinished_jobs = 0
        self._reserved_bytes = 0  # the part of `_job_bytes` that is for unfinished jobs
        self._retry_bytes = 0  # of the jobs that are in memory alone

    @property
    def stored_bytes(self) -> int:
        return self._job_bytes + self.claimed_bytes

    def count_change(self, old: Job | None, new: Job | None) -> None:
        """Bring the totals up to date for a job that was added, changed or removed."""
        if new:
            self._count(new, sign=1)
        if old:
            self._count(old, sign=-1)

    def _count(self, job: Job, sign: int) -> None:
        if job.unfinished:
            self.unfinished_jobs += sign
        if not job.options.on_disk:
            self._retry_bytes += sign * job.size_bytes
            return
        self._job_bytes += sign * job.size_bytes
        if job.unfinished:
            self._reserved_bytes += sign * job.size_bytes

    def fullness(self, free_disk_bytes: float) -> float:
        """The store's bytes as a share of its limit, or of the disk's room if that is less."""
        room = min(self._limits.stored_mb * _MB, self.stored_bytes + free_disk_bytes)
        return self.stored_bytes / room if room else 1.0

    def check_quota(self, job: Job, free_disk_bytes: float) -> None:
        """Raises NoRoom if this job cannot be kept, on the disk or in memory as it asks."""
        if job.options.on_disk:
            self.check_room(job.size_bytes, free_disk_bytes)
        elif self._retry_bytes + job.size_bytes > self._limits.retry_mb * _MB:
            raise NoRoom(
                f"there is no room to keep this for a retry: {_may_take(job.size_bytes)} of the "
                f"{self._limits.retry_mb:g} in limits.retry_mb; send it as a job, with "
                "'Prefer: respond-async', or without its Idempotency-Key"
            )

    def check_room(self, size_bytes: int, free_disk_bytes: float) -> None:
        """Raises NoRoom if the disk's store cannot take so many more bytes."""
        if self.stored_bytes + size_bytes > self._limits.stored_mb * _MB:
            raise NoRoom(
                f"the job store is full: {_may_take(size_bytes)} of its "
                f"{self._limits.stored_mb:g}; delete some of the jobs in GET /v1/jobs, or wait "
                "until they expire"
            )
        if self._reserved_bytes + size_bytes + _SPARE_BYTES > free_disk_bytes:
            raise NoRoom("the job cannot be stored: the disk is full")


class RoomClaim:
    """Room in the store for files whose sizes are known only as they arrive."""

    def __init__(
        self, quota: JobQuota, free_disk_bytes: Callable[[], float], reserved_bytes: int
    ) -> None:
        """The first `reserved_bytes` are already counted, as a part of some job's size."""
        self._quota = quota
        self._free_disk_bytes = free_disk_bytes
        self._reserved_bytes = reserved_bytes
        self._used_bytes = 0

    def grow(self, size_bytes: int) -> None:
        """Claim room for so many more bytes. Raises NoRoom."""
        claim_before = self._claim_for(self._used_bytes)
        claim_after = self._claim_for(self._used_bytes + size_bytes)
        if claim_after > claim_before:
            self._quota.check_room(claim_after - claim_before, self._free_disk_bytes())
        self.count(size_bytes)

    def count(self, size_bytes: int) -> None:
        """Count bytes that are on the disk already, and so cannot be refused."""
        self._quota.claimed_bytes -= self._claim_for(self._used_bytes)
        self._used_bytes += size_bytes
        self._quota.claimed_bytes += self._claim_for(self._used_bytes)

    def shrink(self, size_bytes: int) -> None:
        self.count(-size_bytes)

    def release(self) -> None:
        """Give up the whole claim. Once a job has ended, its size counts its files."""
        self.count(-self._used_bytes)

    def _claim_for(self, used_bytes: int) -> int:
        return max(0, used_bytes - self._reserved_bytes)


def _may_take(size_bytes: int) -> str:
    return f"this may take {math.ceil(size_bytes / _MB)} MB"
