"""Starting jobs, in the order of their turns."""

import asyncio
import logging
import time
from dataclasses import replace

from amco_ray.errors import NotFound, TaskError, UserError
from amco_ray.service.notifier import wait_for
from amco_ray.service.station.jobs.database import WaitingJob
from amco_ray.service.station.jobs.job import Job, JobError
from amco_ray.service.station.jobs.runner import JobRunner
from amco_ray.service.station.jobs.store import JobStore
from amco_ray.service.station.live_task import new_task_id
from amco_ray.service.station.preparation import PreparedRequest
from amco_ray.service.station.station import QueueFull, Station

logger = logging.getLogger("ray.serve")

_RETRY_S = 1.0  # other stations' tasks and returning workers make room too, and give no signal
_REST_S = 0.02  # between rounds, so that tasks which end together share one


class JobDispatcher:
    """The one place where jobs are started. Those that must wait stay in the store until then.

    The next to start is of the user who has the fewest images under way, and of that user's jobs
    the one with the earliest turn. While it is refused, no later job may use its workers.
    """

    def __init__(self, station: Station, store: JobStore) -> None:
        self.runner = JobRunner(station, store, self.wake)
        self._station = station
        self._store = store
        self._being_added: set[str] = set()
        self._woken = asyncio.Event()
        self._jobs_wait = False
        # Decoding is slow, so the request of the job that was last refused is kept.
        self._last_refused: dict[str, PreparedRequest] = {}
        self._dispatching = asyncio.create_task(self._keep_dispatching())

    def wake(self) -> None:
        """There may be a job in the store that has not been started."""
        self._jobs_wait = True
        self._woken.set()

    def close(self) -> None:
        """What is unfinished goes on at the next start."""
        self._dispatching.cancel()
        for job_id in self.runner.job_ids:
            self.runner.stop(job_id)

    async def submit(
        self, job: Job, task_id: str, prepared: PreparedRequest, arrived_at: float, may_wait: bool
    ) -> Job:
        """Store a new job, and start it now unless it must wait. Raises TaskError.

        One that may not wait is like any other request: it starts now, or is refused.
        """
        self._store.check_room(job)
        task = None
        if not (may_wait and self._jobs_wait):
            try:
                task = self._station.start(task_id, prepared, arrived_at, log_refusal=not may_wait)
                job = replace(job, summary=task.summary())
            except TaskError:
                if not may_wait:
                    raise
        self._being_added.add(job.id)
        try:
            job = await self._store.add(job)
        except BaseException:
            if task:
                self._station.end(task, "cancelled")
            await self._store.remove(job.id)  # a write that has begun goes on after a disconnect
            raise
        finally:
            self._being_added.remove(job.id)
        if task:
            self.runner.follow(job, task, may_wait)
        else:
            self.wake()
        return job

    async def _keep_dispatching(self) -> None:
        while await self._woken.wait():
            self._woken.clear()
            self._station.task_ended.clear()
            try:
                some_wait = await self._start_all_that_fit()
            except Exception:
                logger.exception("cannot start the waiting jobs")
                some_wait = True
            if some_wait:
                await wait_for(self._station.task_ended, _RETRY_S)
                await asyncio.sleep(_REST_S)
                self._woken.set()
            self._jobs_wait = self._woken.is_set()

    async def _start_all_that_fit(self) -> bool:
        """True if some jobs still wait."""
        taken_workers: set[int] = set()  # by earlier jobs, which wait for them
        while waiting := await self._store.oldest_waiting(self._started_ids()):
            try:
                if not await self._start_first(waiting, taken_workers):
                    return True
            except QueueFull:
                return True
        return False

    async def _start_first(self, waiting: list[WaitingJob], taken_workers: set[int]) -> bool:
        """Start, or end, the first of these that can be. False if none can."""
        under_way = self.runner.images_by_user()
        waiting.sort(key=lambda job: (under_way[job.user], self._turn_of(job)))
        for job in waiting:
            workers = set(self._station.workers.cluster.able_workers(job.shape))
            if workers and workers <= taken_workers:
                continue
            try:
                await self._start(job.id, has_workers=bool(workers))
                return True
            except QueueFull:
                raise
            except TaskError as error:
                if error.outcome == "refused":
                    taken_workers |= workers
        return False

    async def _start(self, job_id: str, has_workers: bool) -> None:
        """Send a job's missing pictures to the workers, or end it. Raises TaskError if it waits."""
        progress = await self._store.get(job_id)
        if not progress or not progress.job.unfinished or job_id in self._started_ids():
            return  # it has changed since it was listed
        job, results = progress
        if job.done == job.spec.count:  # its station stopped just before it could say so
            return await self.runner.finish(job)
        # Only a deadline of its own counts the time that it has waited.
        waited_s = time.time() - job.created if job.spec.deadline_s else 0.0
        if job.spec.deadline_s and waited_s >= job.spec.deadline_s:
            late = f"the deadline of {job.spec.deadline_s:.3g} s passed"
            return await self.runner.finish(job, JobError("expired", late))
        if not has_workers:
            raise TaskError("unavailable", "the nodes that have its files are not up")

        self._station.check_room(job.spec.count - job.done)
        arrived_at = time.monotonic() - waited_s
        try:
            prepared = self._last_refused.get(job_id) or await self._prepare(job, arrived_at)
        except UserError as error:
            return await self.runner.finish(job, JobError("invalid", str(error)))
        except OSError as error:
            lost = f"its uploads cannot be read: {error.strerror}"
            return await self.runner.finish(job, JobError("failed", lost))
        self._last_refused = {job_id: prepared}
        done = {result.index for result in results}
        task = self._station.start(new_task_id(), prepared, arrived_at, done, log_refusal=False)
        self._last_refused = {}
        self.runner.follow(job, task, may_wait=True)

    async def _prepare(self, job: Job, arrived_at: float) -> PreparedRequest:
        spec = await self._store.spec_with_uploads(job)
        try:
            prepared = await self._station.prepare(spec, arrived_at)
        except NotFound as error:
            raise TaskError("unavailable", str(error)) from None
        if prepared.spec.model != spec.model:  # a service with one model takes any name for it
            raise TaskError("unavailable", f"there is no model {spec.model!r}")
        return prepared

    def _turn_of(self, job: WaitingJob) -> float:
        return job.created + self._station.turn_delay_s(job.shape, job.images)

    def _started_ids(self) -> set[str]:
        return self.runner.job_ids | self._being_added
