"""The jobs that one station has accepted."""

import asyncio
import contextlib
import logging
from collections.abc import Iterator
from dataclasses import replace

from amco_ray.errors import TaskError
from amco_ray.service.station.image_task import ImageTask
from amco_ray.service.station.jobs.api import JobPicture, KeyUse, ListPosition
from amco_ray.service.station.jobs.dispatcher import JobDispatcher
from amco_ray.service.station.jobs.job import (
    Job,
    JobError,
    JobProgress,
    NewJob,
    created_now,
    new_job_id,
)
from amco_ray.service.station.jobs.quota import bytes_to_reserve
from amco_ray.service.station.jobs.store import JobStore
from amco_ray.service.station.limits import checked_spec
from amco_ray.service.station.station import Station

logger = logging.getLogger("ray.serve")

_TIDY_S = 1.0


class LocalJobs:
    """This station's jobs: it takes new ones in, answers the JobsApi, and removes the expired."""

    def __init__(self, station: Station) -> None:
        self._station = station
        folder = station.config.state_folder / "jobs" / station.name
        store = JobStore(folder, station.config.limits, on_job_end=station.metrics.record_job_end)
        self.store = store
        self.dispatcher = JobDispatcher(station, store)
        self._collector = self.dispatcher.collector
        self._claimed_keys: set[str] = set()
        self._tidying = asyncio.create_task(self._keep_tidy())
        self._add_gauges()

    def _add_gauges(self) -> None:
        add_gauge = self._station.metrics.add_gauge
        quota = self.store.quota
        add_gauge(
            "jobs_unfinished", "Jobs that are queued or running.", lambda: quota.unfinished_jobs
        )
        add_gauge(
            "job_store_bytes", "Taken by stored jobs, or set aside.", lambda: quota.stored_bytes
        )
        add_gauge(
            "job_store_ratio",
            "The job store's bytes over its limit, or over the disk's room if that is less.",
            self.store.fullness,
        )

    async def close(self) -> None:
        self._tidying.cancel()
        self.dispatcher.close()
        await self.store.close()

    async def create(self, new_job: NewJob) -> Job:
        """Check and prepare it like any request, and hand it on. Raises UserError or TaskError."""
        options = new_job.options
        spec = await checked_spec(new_job.spec, self._station.config.limits)
        if not new_job.queue_if_busy:
            self._station.check_queue_room(spec.count)
        prepared = await self._station.prepare(spec, new_job.arrived_at)
        if options.on_disk:
            await self.open_store(create=True)
            # The SQLite file may still have been locked when the router looked for the key.
            key = options.idempotency_hash
            if key and (earlier := await self.store.job_with_key(key)):
                return earlier
        created = created_now()
        job = Job(
            id=new_job_id(self._station.name, created),
            spec=prepared.spec,  # with today's defaults, so that it draws the same after a restart
            shape=prepared.draw_request.shape,
            options=options,
            created=created,
            expires=self.store.expiry_from_now(options),
            size_bytes=bytes_to_reserve(prepared),
        )
        task = ImageTask(new_job.task_id, prepared, new_job.arrived_at)
        return await self.dispatcher.submit(job, task, new_job.queue_if_busy)

    @contextlib.contextmanager
    def claiming(self, key: str) -> Iterator[None]:
        """Claim a key. Meanwhile, other stations that ask hear that it is about to be used."""
        self._claimed_keys.add(key)
        try:
            yield
        finally:
            self._claimed_keys.remove(key)

    async def end(self, job: Job, error: JobError) -> None:
        """Fail an unfinished job, whether or not it has been started."""
        self._collector.stop(job.id)
        await self._collector.record_end(job, error)
        self._collector.stop(job.id)  # the dispatcher may have started it meanwhile

    # The JobsApi.

    async def get(self, job_id: str, skip_results: int, wait_s: float) -> JobProgress | None:
        if not (progress := await self.store.get(job_id, skip_results, wait_s)):
            return None
        return progress._replace(job=self._collector.with_live_status(progress.job))

    async def picture(self, job_id: str, index: int) -> JobPicture | None:
        return await self.store.picture(job_id, index)

    async def picture_by_link(self, token: str) -> JobPicture | None:
        return await self.store.picture_by_link(token)

    async def newest(self, limit: int, before: ListPosition | None) -> list[Job]:
        jobs = await self.store.newest(limit, before)
        return [self._collector.with_live_status(job) for job in jobs]

    async def find_key(self, key: str) -> KeyUse:
        # In this order, since a claim ends only once its job is in the store.
        claimed = key in self._claimed_keys
        return KeyUse(await self.store.job_with_key(key), claimed)

    async def delete(self, job_id: str) -> JobProgress | None:
        if not (progress := await self.store.get(job_id)):
            return None
        await asyncio.shield(self._remove(job_id))
        return progress._replace(job=replace(progress.job, status="cancelled"))

    async def _remove(self, job_id: str) -> None:
        await self.store.remove(job_id)
        self._collector.stop(job_id)  # if it stopped first, the dispatcher could start it again

    # Opening the store, and keeping it tidy.

    async def open_store(self, create: bool) -> None:
        if await self.store.open(create) and self.store.quota.unfinished_jobs:
            self.dispatcher.wake()

    async def _keep_tidy(self) -> None:
        last_problem = ""
        while True:
            try:
                await self._tidy()
                last_problem = ""
            except TaskError as error:  # the station that this one replaces may not have gone yet
                if str(error) != last_problem:
                    logger.error("%s", error)
                last_problem = str(error)
            except Exception:
                logger.exception("cannot tidy the job store")
            await asyncio.sleep(_TIDY_S)

    async def _tidy(self) -> None:
        try:
            await self.open_store(create=False)
            await self.store.retry_failed_writes()
        finally:  # the jobs in memory expire even if the disk's cannot be opened
            for job in await self.store.expired():
                if not job.unfinished:
                    await self.store.remove(job.id)
                elif job.id not in self._collector.job_ids:
                    late = JobError("expired", "no worker finished it within its lifetime")
                    await self._collector.record_end(job, late)
