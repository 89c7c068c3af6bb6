"""Storing the pictures of the jobs that have been started, and how they end."""

import asyncio
import logging
import time
from collections import Counter
from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

from amco_ray.errors import TaskError
from amco_ray.service.station.jobs.job import Job, JobError, internal_error
from amco_ray.service.station.jobs.store import JobStore
from amco_ray.service.station.live_task import LiveTask
from amco_ray.service.station.station import Station

logger = logging.getLogger("ray.serve")


class _Attempt(NamedTuple):
    """One try at a job's missing pictures."""

    task: LiveTask
    collecting: "asyncio.Task[None]"


class JobCollector:
    """The follower of each started job's task. It stores the pictures, and then the job's end."""

    def __init__(self, station: Station, store: JobStore, on_requeued: Callable[[], None]) -> None:
        """`on_requeued` is called when a job must wait for another try."""
        self._station = station
        self._store = store
        self._on_requeued = on_requeued
        self._attempts: dict[str, _Attempt] = {}

    @property
    def job_ids(self) -> set[str]:
        return set(self._attempts)

    def images_by_user(self) -> Counter[str]:
        """How many images each user's started jobs still need."""
        images = Counter[str]()
        for task, _ in self._attempts.values():
            images[task.demand.user] += task.unfinished_images
        return images

    def with_live_status(self, job: Job) -> Job:
        """The job with what only its task knows, such as that a worker has begun.

        Its stored row says `running` only from the first picture on.
        """
        if not (job.unfinished and (attempt := self._attempts.get(job.id))):
            return job
        job = replace(job, running_on=attempt.task.running_on)
        if job.status == "running":
            return job
        begun = self._station.fraction_drawn(attempt.task) is not None
        return replace(job, status="running" if begun else "queued", summary=attempt.task.summary())

    def start_collecting(self, job: Job, task: LiveTask, requeue_on_fault: bool) -> None:
        """Follow a job's task.

        With `requeue_on_fault`, a passing fault gets the job another try.
        """
        collecting = asyncio.create_task(self._collect(job, task, requeue_on_fault))
        self._attempts[job.id] = _Attempt(task, collecting)

    def stop(self, job_id: str) -> None:
        """Stop its task, if it has one. Its row stays as it is."""
        if attempt := self._attempts.pop(job_id, None):
            attempt.collecting.cancel()
            self._station.cancel_if_unfinished(attempt.task)

    async def record_end(self, job: Job, error: JobError | None = None) -> None:
        ended = replace(
            job,
            status="failed" if error else "succeeded",
            error=error,
            ended=time.time(),
            expires=self._store.expiry_from_now(job.options),
        )
        await self._store.update(ended)

    async def _collect(self, job: Job, task: LiveTask, requeue_on_fault: bool) -> None:
        try:
            try:
                async for result in task.results():
                    job = replace(job, status="running", summary=task.summary())
                    if not await self._store.update(job, result):
                        return  # it was deleted just as it started
            except TaskError as error:
                job = replace(job, summary=task.summary())
                await self._requeue_or_fail(job, error, requeue_on_fault)
            else:
                await self.record_end(replace(job, summary=task.summary()))
        except Exception as error:
            logger.exception("a job failed")
            await self.record_end(job, internal_error(error))
        finally:
            self._attempts.pop(job.id, None)
            self._station.cancel_if_unfinished(task)

    async def _requeue_or_fail(self, job: Job, error: TaskError, requeue_on_fault: bool) -> None:
        # A job with no deadline of its own gets the service's for each try.
        is_only_this_try_late = error.outcome == "expired" and not job.spec.deadline_s
        if requeue_on_fault and (error.outcome == "unavailable" or is_only_this_try_late):
            self._on_requeued()
        elif requeue_on_fault and error.outcome == "failed" and not job.retried_after_failure:
            # Two unrelated faults can pass for a request that breaks pipelines.
            await self._store.update(replace(job, retried_after_failure=True))
            self._on_requeued()
        else:
            await self.record_end(job, JobError(error.outcome, str(error)))
