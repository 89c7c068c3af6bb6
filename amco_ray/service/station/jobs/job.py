"""One job, and what is told of it."""

import hashlib
import secrets
from dataclasses import dataclass, field
from typing import Any, Literal, NamedTuple, Protocol

from amco_ray.pictures.encoding import ImageFormat
from amco_ray.service.rpc.interface import Interface
from amco_ray.service.station.delivery import Finished
from amco_ray.service.station.image_spec import ImageSpec
from amco_ray.service.station.live_task import Outcome

Status = Literal["queued", "running", "succeeded", "failed", "cancelled"]
UNFINISHED = ("queued", "running")


class JobOptions(NamedTuple):
    """How a request wants to be kept."""

    stored: bool
    """On the disk. If not, it is kept in memory a short while, for a retry to find."""
    links: bool = False
    key: str | None = None
    """A hash of its Idempotency-Key."""
    fingerprint: str = ""
    """A hash of the request that came with that key."""


class Standing(NamedTuple):
    """A job as any station tells of it. Its pictures have no data."""

    id: str
    status: Status
    count_asked: int
    created: float
    expires: float
    output_format: ImageFormat
    terms: JobOptions
    summary: dict[str, Any]
    pictures: list[Finished]
    error: tuple[Outcome, str] | None


@dataclass(eq=False)
class Job:
    id: str
    spec: ImageSpec
    """Once the job is stored, its uploads have names but no data."""
    terms: JobOptions
    created: float
    expires: float
    """Both are Unix times."""
    size_bytes: int
    """What it takes, or may come to take while it is unfinished."""
    status: Status = "queued"
    summary: dict[str, Any] = field(default_factory=dict)
    pictures: dict[int, Finished] = field(default_factory=dict)
    """In the order of their finishing. Those that are on the disk have no data here."""
    error: tuple[Outcome, str] | None = None

    def standing(self) -> Standing:
        pictures = [each._replace(data=b"") for each in self.pictures.values()]
        asked = (self.spec.count, self.created, self.expires, self.spec.output_format)
        return Standing(
            self.id, self.status, *asked, self.terms, self.summary, pictures, self.error
        )


def new_id(station: str) -> str:
    return f"job_{secrets.token_hex(16)}_{station}"


def link_token(job_id: str, index: int) -> str:
    """It shows one picture, and gives away neither the job's id nor any other's token."""
    digest = hashlib.sha256(f"{job_id}/{index}".encode()).hexdigest()
    return f"{index}_{digest[:32]}_{station_of(job_id)}"


def station_of(name: str) -> str:
    """Of a job's id, or of a link's token."""
    return name.split("_", 2)[-1]


class JobsApi(Protocol):
    """All that other stations may ask about a station's jobs."""

    async def standing(self, job_id: str, seen: int) -> Standing | None: ...

    async def picture(self, job_id: str, index: int) -> bytes | None: ...

    async def linked(self, token: str) -> tuple[bytes, str] | None: ...

    async def keyed(self, key: str) -> Standing | None: ...

    async def cancel(self, job_id: str) -> Standing | None: ...


STATION = Interface[JobsApi]("station", JobsApi)
