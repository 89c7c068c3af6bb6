"""The jobs that one station has accepted: what it keeps of them, where, and for how long."""

import asyncio
import contextlib
import logging
import math
import time
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from typing import Any, TypeVar

from amco_ray.errors import UserError
from amco_ray.service.config import Limits
from amco_ray.service.station.delivery import Finished
from amco_ray.service.station.image_spec import ImageSpec
from amco_ray.service.station.jobs.job import UNFINISHED, Job
from amco_ray.service.station.jobs.store import FILE_NAME, Store, pack
from amco_ray.service.station.live_task import TaskError

logger = logging.getLogger("ray.serve")
T = TypeVar("T")

ROW_BYTES = 2**16  # counted for each job, which bounds how many there are
_SPARE_BYTES = 2**20
_IN_MEMORY_S, _IN_MEMORY_BYTES = 600, 2**28


class NoRoom(TaskError):
    def __init__(self, message: str) -> None:
        super().__init__("refused", message)


class Keeper:
    """What the disk will not take stays in memory, and is offered to it again."""

    def __init__(self, folder: Path, limits: Limits) -> None:
        self.jobs: dict[str, Job] = {}
        self._folder, self._limits = folder, limits
        self._store: Store | None = None
        self._unsaved: set[Job] = set()
        self._thread = ThreadPoolExecutor(1, "jobs")

    def used_bytes(self, stored: bool = True) -> int:
        return sum(job.size_bytes for job in self.jobs.values() if job.terms.stored == stored)

    def fullness(self) -> float:
        """Of the cap, or of the disk if that would run out first."""
        used, room = self.used_bytes(), self._limits.stored_mb * 2**20
        with contextlib.suppress(OSError):
            room = min(room, used + self._store.free_bytes()) if self._store else room
        return used / room if room else 1.0

    def expiry(self, stored: bool) -> float:
        return time.time() + (self._limits.stored_s if stored else _IN_MEMORY_S)

    async def open(self, create: bool) -> list[Job]:
        """The jobs that this found. A service that has never had any writes nothing."""

        def load() -> list[Job]:
            if self._store or not (create or (self._folder / FILE_NAME).exists()):
                return []
            store = Store(self._folder)
            try:
                jobs = store.load()
            except BaseException:
                store.close()
                raise
            self._store = store
            return jobs

        try:
            jobs = await self._disk(load)
        except (OSError, ValueError, KeyError, TypeError) as error:
            cause = getattr(error, "strerror", error if isinstance(error, UserError) else "damaged")
            raise NoRoom(f"the job store cannot be opened: {cause}") from None
        self.jobs |= {job.id: job for job in jobs}
        return jobs

    async def add(self, job: Job) -> None:
        """Raises NoRoom."""
        if not job.terms.stored:
            for old in [j for j in self.jobs.values() if not j.terms.stored]:
                if old.status not in UNFINISHED and self.used_bytes(False) > _IN_MEMORY_BYTES:
                    del self.jobs[old.id]
            self.jobs[job.id] = job
            return
        assert self._store
        if self.used_bytes() + job.size_bytes > self._limits.stored_mb * 2**20:
            raise NoRoom(
                f"the job store is full: this may take {math.ceil(job.size_bytes / 2**20)} MB of "
                f"its {self._limits.stored_mb:g}; delete some jobs, or wait until they expire"
            )
        promised = sum(j.size_bytes for j in self.jobs.values() if j.status in UNFINISHED)
        self.jobs[job.id] = job
        try:
            if await self._disk(self._store.free_bytes) < promised + job.size_bytes + _SPARE_BYTES:
                raise OSError(0, "the disk is full")
            job.spec = await self._disk(self._store.add, job)
        except OSError as error:
            del self.jobs[job.id]
            raise NoRoom(f"the job cannot be stored: {error.strerror}") from None

    async def brief_of(self, job: Job) -> ImageSpec:
        if self._store and job.terms.stored:
            return await self._disk(self._store.with_uploads, job)
        return job.spec

    async def picture(self, job: Job, index: int) -> bytes | None:
        if not (picture := job.pictures.get(index)):
            return None
        if picture.data or not self._store:
            return picture.data
        with contextlib.suppress(FileNotFoundError):  # it has just been removed
            return await self._disk(self._store.picture, job.id, index)
        return None

    async def add_picture(self, job: Job, picture: Finished) -> None:
        job.pictures[picture.position] = picture
        await self.save(job)

    async def save(self, job: Job) -> None:
        if not (self._store and job.terms.stored and job.id in self.jobs):
            return
        try:
            for index, picture in [pair for pair in job.pictures.items() if pair[1].data]:
                await self._disk(self._store.add_picture, job.id, index, picture.data)
                job.pictures[index] = picture._replace(data=b"")
            if job.id in self.jobs:
                await self._disk(self._store.save, job.id, pack(job))
            if job.status not in UNFINISHED:
                job.size_bytes = ROW_BYTES + await self._disk(self._store.drop_uploads, job.id)
            self._unsaved.discard(job)
        except OSError as error:
            if job not in self._unsaved and job.id in self.jobs:
                logger.error("a job stays in memory, since the disk says: %s", error.strerror)
                self._unsaved.add(job)

    async def save_what_failed(self) -> None:
        for job in list(self._unsaved):
            await self.save(job)

    async def remove(self, job: Job) -> None:
        self._unsaved.discard(job)
        if self.jobs.pop(job.id, None) and self._store and job.terms.stored:
            with contextlib.suppress(OSError):  # with its folder gone, the next start clears it
                await self._disk(self._store.remove, job.id)

    async def close(self) -> None:
        if self._store:
            await self._disk(self._store.close)

    async def _disk(self, function: Callable[..., T], *arguments: Any) -> T:
        return await asyncio.wrap_future(self._thread.submit(function, *arguments))
