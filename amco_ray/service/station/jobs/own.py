"""Seeing a station's own jobs through, however many tries that takes."""

import asyncio
import contextlib
import logging
import math
import secrets
import time
from dataclasses import replace

from amco_ray.errors import NotFound, UserError
from amco_ray.files.state import state_folder
from amco_ray.service.notifier import Notifier
from amco_ray.service.station.delivery import Delivery, prepared_for
from amco_ray.service.station.image_spec import ImageSpec
from amco_ray.service.station.jobs.job import (
    UNFINISHED,
    Job,
    JobOptions,
    Standing,
    link_token,
    new_id,
)
from amco_ray.service.station.jobs.keeper import ROW_BYTES, Keeper, NoRoom
from amco_ray.service.station.live_task import Outcome, TaskError
from amco_ray.service.station.preparation import PreparedRequest
from amco_ray.service.station.station import Station

logger = logging.getLogger("ray.serve")

_TIDY_S = 1.0
_RETRY_S = (1.0, 30.0)
_BYTES_PER_PIXEL = 4
_WAITING: tuple[Outcome, ...] = ("refused", "unavailable", "expired")


class OwnJobs:
    """Other stations call `standing`, `picture`, `linked`, `keyed` and `cancel`."""

    def __init__(self, station: Station) -> None:
        self._station, config = station, station.config
        folder = (config.state_dir or state_folder()) / "jobs" / station.name
        self._keeper = keeper = Keeper(folder, config.limits)
        self._runs: dict[Job, asyncio.Task[None]] = {}
        self._deliveries: dict[Job, Delivery] = {}
        self._links: dict[str, tuple[Job, int]] = {}
        self._changed, self._opened = Notifier(), asyncio.Event()
        self._problem = ""
        """Why a store that is there cannot be opened."""
        self._tidying = asyncio.create_task(self._keep_tidy())
        watch = station.metrics.watch
        watch("jobs_unfinished", "Jobs that are queued or running.", lambda: len(self._runs))
        watch("job_store_bytes", "Taken by stored jobs, or set aside for them.", keeper.used_bytes)
        watch("job_store_ratio", "That over the cap, or over the disk's room.", keeper.fullness)

    async def accept(
        self, task_id: str, spec: ImageSpec, terms: JobOptions, waits: bool
    ) -> Standing:
        """Raises UserError or TaskError. A job that `waits` is not refused for overload."""
        if terms.stored:
            await self._open(create=True)
        if not waits and spec.count <= self._station.config.limits.images:
            self._station.check_room(spec.count)
        prepared = await prepared_for(self._station, spec)
        order, uploads = prepared.order, (*spec.images, *spec.masks)
        # Defaults may change before it is finished, and its pictures must not.
        fixed = replace(
            prepared.spec,
            model=order.model,
            loras=order.loras,
            steps=order.steps,
            guidance_scale=order.guidance_scale,
            sampler=order.sampler,
            warnings=tuple(prepared.warnings),
        )
        size = sum(math.prod(edit.size) * _BYTES_PER_PIXEL for edit in prepared.edits)
        size += ROW_BYTES + sum(len(upload.data) for upload in uploads)
        expires = self._keeper.expiry(terms.stored)
        job = Job(new_id(self._station.name), fixed, terms, time.time(), expires, size)
        await self._keeper.add(job)
        try:
            self._deliveries[job] = delivery = Delivery(self._station, task_id, prepared)
            job.summary = delivery.summary()
        except TaskError:
            if not waits:
                await self._keeper.remove(job)
                raise
        self._take_up(job, waits)
        return job.standing()

    async def standing(self, job_id: str, seen: int = -1) -> Standing | None:
        """If it has only the `seen` pictures, this waits a moment for news."""
        job = await self._find(job_id)
        if job and len(job.pictures) == seen and job.status in UNFINISHED:
            await self._changed.wait(_TIDY_S)
        if job and job.status == "queued" and (delivery := self._deliveries.get(job)):
            running = (line.running for line in self._station.cluster.workers)
            if any(each and each.task == delivery.live.task.id for each in running):
                job.status = "running"
        return job.standing() if job else None

    async def picture(self, job_id: str, index: int) -> bytes | None:
        job = await self._find(job_id)
        return await self._keeper.picture(job, index) if job else None

    async def linked(self, token: str) -> tuple[bytes, str] | None:
        """A picture, and its format."""
        await self._opened.wait()
        job, index = self._links.get(token, (None, 0))
        data = await self.picture(job.id, index) if job else None
        return (data, job.spec.output_format) if job and data else None

    async def keyed(self, key: str) -> Standing | None:
        """A job that failed gives its key up, so that a retry tries again."""
        await self._opened.wait()
        jobs = (job for job in self._keeper.jobs.values() if job.status != "failed")
        return next((job.standing() for job in jobs if job.terms.key == key), None)

    async def cancel(self, job_id: str) -> Standing | None:
        if not (job := await self._find(job_id)):
            return None
        self._stop(job)
        job.status = "cancelled"
        for index in range(job.spec.count):
            self._links.pop(link_token(job.id, index), None)
        await self._keeper.remove(job)
        return job.standing()

    def abandon(self, job_id: str) -> None:
        """Its client has gone. Unless it got its links, nobody can ask for it again."""
        if (job := self._keeper.jobs.get(job_id)) and job.status != "succeeded":
            self._stop(job)
            job.status, job.expires = "cancelled", 0

    async def close(self) -> None:
        """What is unfinished goes on at the next start."""
        self._tidying.cancel()
        for job in list(self._runs):
            self._stop(job)
        await self._keeper.close()

    async def _find(self, job_id: str) -> Job | None:
        await self._opened.wait()
        if self._problem and job_id not in self._keeper.jobs:
            raise TaskError("unavailable", self._problem)
        return self._keeper.jobs.get(job_id)

    async def _open(self, create: bool) -> None:
        for job in await self._keeper.open(create):
            self._take_up(job, waits=True)

    def _take_up(self, job: Job, waits: bool) -> None:
        if job.terms.links:
            self._links |= {link_token(job.id, i): (job, i) for i in range(job.spec.count)}
        if job.status in UNFINISHED:
            self._runs[job] = asyncio.create_task(self._run(job, waits))

    def _stop(self, job: Job) -> None:
        if run := self._runs.pop(job, None):
            run.cancel()
        if delivery := self._deliveries.pop(job, None):
            delivery.close()
        self._changed.notify()

    async def _run(self, job: Job, waits: bool) -> None:
        broken = False
        while len(job.pictures) < job.spec.count and not job.error:
            try:
                await self._try(job)
            except TaskError as error:
                # Two unrelated faults can pass for a request that breaks pipelines.
                again = error.outcome in _WAITING or (error.outcome == "failed" and not broken)
                broken |= error.outcome == "failed"
                if waits and again:
                    await asyncio.sleep(min(max(error.retry_after_s, _RETRY_S[0]), _RETRY_S[1]))
                else:
                    job.error = (error.outcome, str(error))
            except UserError as error:
                job.error = ("invalid", str(error))
            except Exception as error:
                logger.exception("a job failed")
                job.error = ("failed", f"internal error: {type(error).__name__}")
        await self._end(job)
        del self._runs[job]

    async def _try(self, job: Job) -> None:
        if job not in self._deliveries:
            prepared, task_id = await self._prepare_again(job), f"req_{secrets.token_hex(8)}"
            self._deliveries[job] = Delivery(self._station, task_id, prepared, job.pictures)
        delivery = self._deliveries[job]
        try:
            async for picture in delivery.pictures():
                job.status, job.summary = "running", delivery.summary()
                await self._keeper.add_picture(job, picture)
                self._changed.notify()
        finally:
            self._deliveries.pop(job, None)
            delivery.close()

    async def _prepare_again(self, job: Job) -> PreparedRequest:
        left_s = job.spec.deadline_s and job.created + job.spec.deadline_s - time.time()
        if left_s is not None and left_s <= 0:
            job.error = error = ("expired", f"the deadline of {job.spec.deadline_s:.3g} s passed")
            raise TaskError("expired", error[1])
        self._station.check_room(job.spec.count - len(job.pictures))
        spec = replace(await self._keeper.brief_of(job), deadline_s=left_s)
        with contextlib.suppress(NotFound):
            prepared = await prepared_for(self._station, spec)
            if prepared.order.model == spec.model:
                return prepared
        raise TaskError("unavailable", "the nodes that have its files are not up")

    async def _end(self, job: Job) -> None:
        job.status = "failed" if job.error else "succeeded"
        self._station.metrics.job_ended(job.status)
        job.expires = self._keeper.expiry(job.terms.stored)
        if not job.terms.stored:
            job.spec = replace(job.spec, images=(), masks=())
            job.size_bytes = ROW_BYTES + sum(len(each.data) for each in job.pictures.values())
        self._changed.notify()
        await self._keeper.save(job)

    async def _keep_tidy(self) -> None:
        while True:
            try:
                await self._open(create=False)
                self._problem = ""
            except NoRoom as error:  # the station that this one replaces may not have gone yet
                if not self._problem:
                    logger.error("%s", error)
                self._problem = str(error)
            self._opened.set()
            await self._keeper.save_what_failed()
            for job in [j for j in self._keeper.jobs.values() if j.expires <= time.time()]:
                if job.status not in UNFINISHED:
                    await self.cancel(job.id)
                elif job not in self._deliveries:
                    self._stop(job)
                    job.error = ("expired", "no worker took it up within its lifetime")
                    await self._end(job)
            await asyncio.sleep(_TIDY_S)
