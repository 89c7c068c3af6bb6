"""Starting jobs, in the order of their turns."""

import asyncio
import enum
import functools
import logging
import time
from collections import deque
from collections.abc import Callable
from dataclasses import replace

from amco_ray.errors import NotFound, TaskError, UserError
from amco_ray.service.notifier import wait_for
from amco_ray.service.station.image_task import ImageTask
from amco_ray.service.station.jobs.collector import JobCollector
from amco_ray.service.station.jobs.database import WaitingJob
from amco_ray.service.station.jobs.job import Job, JobError, JobProgress, internal_error
from amco_ray.service.station.jobs.store import JobStore
from amco_ray.service.station.live_task import LiveTask, new_task_id
from amco_ray.service.station.preparation import PreparedRequest
from amco_ray.service.station.station import QueueFull, Station

logger = logging.getLogger("ray.serve")

_RETRY_S = 1.0  # other stations' tasks and returning workers make room too, and give no signal
_MAX_CACHED_REQUESTS = 4
_REST_S = 0.02  # between rounds, so that tasks which end together share one


class _Verdict(enum.Enum):
    """What came of trying to start one waiting job."""

    NO_LONGER_WAITS = enum.auto()
    """It has started, or has ended, or was deleted."""
    LACKS_WORKERS = enum.auto()
    """No worker that is up has its files. It holds up no other job."""
    WOULD_BE_LATE = enum.auto()
    """It would miss a deadline of its own. It holds up no other job."""
    WORKERS_BUSY = enum.auto()
    QUEUE_FULL = enum.auto()


class JobDispatcher:
    """The one place where jobs are started. Those that must wait stay in the store until then.

    The user with the fewest images in progress goes first, and ties go to the earliest turn. A job
    that is refused reserves its workers: a later job that has no other worker is skipped.
    """

    def __init__(self, station: Station, store: JobStore) -> None:
        self.collector = JobCollector(station, store, self.wake)
        self.new_prompt_task: Callable[[Job, str, float], LiveTask] | None = None
        """Makes a prompt's task from its job, a task id and an arrival time.

        Prompts wait until a ComfyUI front sets it.
        """
        self._station = station
        self._store = store
        self._being_added: set[str] = set()
        self._woken = asyncio.Event()
        # Whether jobs are waiting for busy workers. If so, a new job queues behind those jobs.
        self._jobs_are_waiting = False
        station.on_task_end = self._on_task_end
        # Decoding is slow, so the last few jobs that were refused keep their prepared requests.
        self._prepared_cache: dict[str, PreparedRequest] = {}
        self._dispatching = asyncio.create_task(self._keep_dispatching())

    def wake(self) -> None:
        """Look for waiting jobs, since the store may have one that has not been started."""
        self._jobs_are_waiting = True
        self._woken.set()

    def close(self) -> None:
        """Stop all work. Unfinished jobs go on when the station next starts."""
        self._dispatching.cancel()
        for job_id in self.collector.job_ids:
            self.collector.stop(job_id)

    async def submit(self, job: Job, new_task: LiveTask, queue_if_busy: bool) -> Job:
        """Start a new job's task unless it must wait, and then store it. Raises TaskError.

        In that order, a job that is refused is never written.
        """
        self._store.check_quota(job)
        task = None
        must_wait = queue_if_busy and self._jobs_are_waiting and not new_task.demand.goes_first
        if not must_wait:
            try:
                self._station.start(new_task, record_refusal=not queue_if_busy)
                task = new_task
                job = replace(job, summary=task.summary())
            except TaskError:
                if not queue_if_busy:
                    raise
        self._being_added.add(job.id)
        try:
            job = await self._store.add(job)
        except BaseException:
            if task:
                self._station.cancel_if_unfinished(task)
            await self._store.remove(job.id)  # a write that has begun goes on after a disconnect
            raise
        finally:
            self._being_added.remove(job.id)
        if task:
            self.collector.start_collecting(
                job, task, requeue_on_fault=queue_if_busy or job.is_prompt
            )
        else:
            self.wake()
        return job

    def _on_task_end(self) -> None:
        if self._jobs_are_waiting:
            self._woken.set()

    async def _keep_dispatching(self) -> None:
        verdicts: set[_Verdict] = set()
        while True:
            await wait_for(self._woken, _RETRY_S if verdicts else None)
            self._woken.clear()
            try:
                verdicts = await self._dispatch()
            except Exception:
                logger.exception("cannot start the waiting jobs")
                verdicts = {_Verdict.LACKS_WORKERS}  # so that there is another try shortly
            if not verdicts:
                self._prepared_cache.clear()
            held_by_overload = bool(verdicts & {_Verdict.WORKERS_BUSY, _Verdict.QUEUE_FULL})
            self._jobs_are_waiting = held_by_overload or self._woken.is_set()
            await asyncio.sleep(_REST_S)

    async def _dispatch(self) -> set[_Verdict]:
        """Start waiting jobs, in order, until no more fit. Returns why the others still wait."""
        verdicts: set[_Verdict] = set()
        reserved_workers: set[int] = set()
        late_jobs: set[str] = set()
        candidates = await self._next_candidates(late_jobs)
        while candidates and _Verdict.QUEUE_FULL not in verdicts:
            job = candidates.popleft()
            workers = set(self._station.workers.cluster.able_workers(job.shape))
            if workers and workers <= reserved_workers:
                continue
            verdict = await self._try_to_start(job.id)
            if verdict == _Verdict.NO_LONGER_WAITS:
                candidates = await self._next_candidates(late_jobs)  # the order may have changed
                continue
            verdicts.add(verdict)
            if verdict == _Verdict.WORKERS_BUSY:
                reserved_workers |= workers
            elif verdict == _Verdict.WOULD_BE_LATE:  # the next of its kind may have no deadline
                late_jobs.add(job.id)
                candidates = await self._next_candidates(late_jobs)
        return verdicts

    async def _next_candidates(self, late_jobs: set[str]) -> deque[WaitingJob]:
        """The jobs that could be next, in the order in which they should start."""
        jobs = await self._store.oldest_waiting_of_each_kind(
            excluding=self._started_ids() | late_jobs
        )
        in_progress = self.collector.images_by_user()
        turn_delay_s = functools.cache(self._station.turn_delay_s)

        def order(job: WaitingJob) -> tuple[int, float]:
            return in_progress[job.user], job.created + turn_delay_s(job.shape, job.images)

        return deque(sorted(jobs, key=order))

    async def _try_to_start(self, job_id: str) -> _Verdict:
        progress = await self._store.get(job_id)
        if not progress or job_id in self._started_ids() or await self._end_if_over(progress.job):
            return _Verdict.NO_LONGER_WAITS
        job = progress.job
        try:
            await self._start(progress)
        except QueueFull:
            return _Verdict.QUEUE_FULL
        except TaskError as error:
            if error.outcome in ("refused", "expired"):
                return _Verdict.WOULD_BE_LATE if job.spec.deadline_s else _Verdict.WORKERS_BUSY
            if error.outcome == "unavailable":
                return _Verdict.LACKS_WORKERS
            await self.collector.record_end(job, JobError("failed", str(error)))
        except UserError as error:
            await self.collector.record_end(job, JobError("invalid", str(error)))
        except Exception as error:  # such as uploads that are gone; it must not hold up the rest
            logger.exception("cannot start a job")
            await self.collector.record_end(job, internal_error(error))
        return _Verdict.NO_LONGER_WAITS

    async def _end_if_over(self, job: Job) -> bool:
        """Returns whether it is over, so that there is nothing to start."""
        if not job.unfinished:
            return True
        if job.pictures_done == job.spec.count:  # its station stopped just before it could say so
            await self.collector.record_end(job)
            return True
        if error := job.missed_deadline():
            await self.collector.record_end(job, error)
            return True
        return False

    async def _start(self, progress: JobProgress) -> None:
        """Send its missing pictures to the workers. Raises as Station.submit does."""
        job, results = progress
        workers = self._station.workers
        if not workers.cluster.able_workers(job.shape):
            if not job.is_prompt:
                workers.catalogue.check_loadable(job.shape.model, job.shape.loras, can_wait=True)
            raise TaskError("unavailable", "the nodes that have its files are not up")
        self._station.check_queue_room(job.spec.count - job.pictures_done)
        # Only a deadline of its own counts the time that it has waited.
        waited_s = time.time() - job.created if job.spec.deadline_s else 0.0
        arrived_at = time.monotonic() - waited_s
        task: LiveTask
        if job.is_prompt:
            assert self.new_prompt_task  # without a front, no worker is able
            task = self.new_prompt_task(job, new_task_id(), arrived_at)
        else:
            prepared = self._prepared_cache.get(job.id) or await self._prepare(job, arrived_at)
            finished = {result.index for result in results}
            task = ImageTask(new_task_id(), prepared, arrived_at, finished)
        self._station.start(task, record_refusal=False)
        self._prepared_cache.pop(job.id, None)
        self.collector.start_collecting(job, task, requeue_on_fault=True)

    async def _prepare(self, job: Job, arrived_at: float) -> PreparedRequest:
        spec = await self._store.spec_with_uploads(job)
        try:
            prepared = await self._station.prepare(spec, arrived_at, is_stored=True)
        except NotFound as error:
            raise TaskError("unavailable", str(error)) from None
        self._prepared_cache[job.id] = prepared
        if len(self._prepared_cache) > _MAX_CACHED_REQUESTS:
            del self._prepared_cache[next(iter(self._prepared_cache))]
        return prepared

    def _started_ids(self) -> set[str]:
        return self.collector.job_ids | self._being_added
