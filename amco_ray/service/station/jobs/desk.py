"""Every job of the service, at whichever station it is."""

import asyncio
import weakref
from collections.abc import AsyncIterator, Callable
from typing import Any

from amco_ray.errors import FieldError, NotFound
from amco_ray.service.messages import SILENCE_S
from amco_ray.service.rpc.client import RemoteError, Unreachable
from amco_ray.service.station.delivery import Finished
from amco_ray.service.station.image_spec import ImageSpec
from amco_ray.service.station.jobs.job import UNFINISHED, JobOptions, JobsApi, Standing, station_of
from amco_ray.service.station.jobs.own import OwnJobs
from amco_ray.service.station.live_task import TaskError
from amco_ray.service.station.station import Station

_PICTURE_S = 60.0
_KEY_S = 1.0


class KeyReused(FieldError):
    pass


class JobRouter:
    def __init__(self, station: Station, connect: Callable[[str], JobsApi] | None = None) -> None:
        self.own = OwnJobs(station)
        self._station, self._connect = station, connect
        self._peers: dict[str, JobsApi] = {}
        self._keys = weakref.WeakValueDictionary[str, asyncio.Lock]()

    async def accept(
        self, task_id: str, spec: ImageSpec, terms: JobOptions, waits: bool
    ) -> Standing:
        """The job, or the earlier one that has its key. No disconnect cuts this short."""
        accepting = asyncio.create_task(self._accept(task_id, spec, terms, waits))
        return await asyncio.shield(accepting)

    async def _accept(
        self, task_id: str, spec: ImageSpec, terms: JobOptions, waits: bool
    ) -> Standing:
        async with self._keys.setdefault(terms.key or task_id, asyncio.Lock()):
            if not terms.key or not (known := await self._keyed(terms.key)):
                return await self.own.accept(task_id, spec, terms, waits)
        if known.terms.fingerprint != terms.fingerprint:
            raise KeyReused("this Idempotency-Key came with another request", "Idempotency-Key")
        return known

    async def standing(self, job_id: str, seen: int = -1) -> Standing:
        return await self._about("job", job_id, "standing", seen)

    async def picture(self, job_id: str, index: int) -> bytes:
        return await self._about("picture", job_id, "picture", index, timeout_s=_PICTURE_S)

    async def linked(self, token: str) -> tuple[bytes, str]:
        return await self._about("picture", token, "linked", timeout_s=_PICTURE_S)

    async def cancel(self, job_id: str) -> Standing:
        return await self._about("job", job_id, "cancel")

    async def _keyed(self, key: str) -> Standing | None:
        """Stations that do not answer are passed over."""
        names = [node.name for node in self._station.membership.nodes]
        asked = (self._call(name, _KEY_S, "keyed", key) for name in names)
        found = await asyncio.gather(*asked, return_exceptions=True)
        return next((each for each in found if isinstance(each, Standing)), None)

    async def _about(
        self, what: str, name: str, method: str, *more: Any, timeout_s: float = 2 * SILENCE_S
    ) -> Any:
        station = station_of(name)
        known = name.count("_") > 1 and any(
            n.name == station for n in self._station.membership.nodes
        )
        if not known or not (found := await self._call(station, timeout_s, method, name, *more)):
            raise NotFound(f"there is no such {what}; it may have expired or been deleted", what)
        return found

    async def _call(self, name: str, timeout_s: float, method: str, *arguments: Any) -> Any:
        if name == self._station.name or not self._connect:
            return await getattr(self.own, method)(*arguments)
        call = self._peers[name] = self._peers.get(name) or self._connect(name)
        try:
            async with asyncio.timeout(timeout_s):
                return await getattr(call, method)(*arguments)
        except (Unreachable, TimeoutError, RemoteError):
            message = f"this is kept on {name}, which is down; it goes on when that is back"
            raise TaskError("unavailable", message) from None


class Following:
    """A job, followed as a Delivery is."""

    def __init__(self, desk: JobRouter, standing: Standing) -> None:
        self._desk, self.standing = desk, standing

    def summary(self) -> dict[str, Any]:
        return self.standing.summary

    async def pictures(self) -> AsyncIterator[Finished]:
        """Those that go by links have no data."""
        sent = set[int]()
        while True:
            job = self.standing
            for picture in [each for each in job.pictures if each.position not in sent]:
                sent.add(picture.position)
                if not job.terms.links:
                    data = await self._desk.picture(job.id, picture.position)
                    picture = picture._replace(data=data)
                yield picture
            if job.status not in UNFINISHED:
                break
            self.standing = await self._desk.standing(job.id, len(sent))
        if job.status != "succeeded":
            raise TaskError(*job.error or ("invalid", "the job was cancelled"))
