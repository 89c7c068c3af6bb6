"""What stations ask each other about their jobs."""

from typing import NamedTuple, Protocol

from amco_ray.pictures.encoding import ImageFormat
from amco_ray.service.rpc.interface import Interface
from amco_ray.service.station.jobs.job import Job, JobProgress

ListPosition = tuple[float, str]
"""A job's `created` and id, by which lists are sorted."""


class JobPicture(NamedTuple):
    """One of a job's pictures, as a file."""

    data: bytes
    output_format: ImageFormat


class KeyUse(NamedTuple):
    """What one station has under an Idempotency-Key."""

    job: Job | None = None
    claimed: bool = False
    """Whether the station is about to make a job with that key."""


class JobsApi(Protocol):
    """All that other stations may ask of a station. None means that there is no such job."""

    async def get(self, job_id: str, skip_results: int, wait_s: float) -> JobProgress | None:
        """The job, with all but its first `skip_results` results.

        If that leaves none, it waits up to `wait_s` for the job to change.
        """

    async def picture(self, job_id: str, index: int) -> JobPicture | None: ...

    async def picture_by_link(self, token: str) -> JobPicture | None: ...

    async def newest(self, limit: int, before: ListPosition | None) -> list[Job]:
        """Its stored jobs, newest first."""

    async def find_key(self, key: str) -> KeyUse: ...

    async def delete(self, job_id: str) -> JobProgress | None:
        """Cancel it, and remove all that is kept of it."""


STATION = Interface[JobsApi]("station", JobsApi)
