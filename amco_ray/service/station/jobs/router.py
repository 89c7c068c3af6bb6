"""Every job of the service, at whichever station it is."""

import asyncio
import contextlib
import time
import weakref
from collections.abc import AsyncIterator, Awaitable, Callable, Coroutine
from dataclasses import replace
from typing import Any, NamedTuple, TypeVar

from amco_ray.errors import FieldError, NotFound, TaskError
from amco_ray.service.messages import SILENCE_S
from amco_ray.service.rpc.client import RemoteError, Unreachable
from amco_ray.service.station.jobs.api import JobPicture, JobsApi, KeyUse, ListPosition
from amco_ray.service.station.jobs.job import (
    Job,
    JobOptions,
    JobProgress,
    NewJob,
    created_of,
    station_of_job,
    station_of_link,
)
from amco_ray.service.station.jobs.local import LocalJobs
from amco_ray.service.station.results import ImageResult, TaskSummary
from amco_ray.service.station.station import Station

T = TypeVar("T")

_ANSWER_S = 2 * SILENCE_S  # for a station to answer
_PICTURE_S = 60.0  # for a station to send a picture
_KEY_ANSWER_S = 2.0  # a station that is slower is passed over, so a key may then get two jobs
_LONG_POLL_S = 1.0
_KEY_CONTEST_S = 5.0  # the longest that a request waits for another station's claim to end
_KEY_RETRY_S = 0.05
_MAX_INDEX = 2**31


class KeyReused(FieldError):
    """An Idempotency-Key that first came with another request."""


class KeyInUse(FieldError):
    """An Idempotency-Key whose first request is still being taken in, at another station."""


class JobPage(NamedTuple):
    """One page of the list of all stations' jobs."""

    jobs: list[Job]
    has_more: bool
    unavailable: list[str]
    """The stations that did not answer, whose jobs are missing."""


class JobRouter:
    """The way to every station's jobs.

    It makes new ones here, and asks a job's station about it.
    """

    def __init__(self, station: Station, connect: Callable[[str], JobsApi]) -> None:
        self.local = LocalJobs(station)
        self._station = station
        self._connect = connect
        self._stations: dict[str, JobsApi] = {}
        self._key_locks = weakref.WeakValueDictionary[str, asyncio.Lock]()
        self._background: set[asyncio.Task[Any]] = set()

    # New jobs.

    async def create(self, new_job: NewJob) -> Job:
        """A new job, or the earlier one that has its key. Raises UserError or TaskError."""
        key = new_job.options.idempotency_hash
        creating = self._create_once(key, new_job) if key else self.local.create(new_job)
        if key or new_job.queue_if_busy:
            # Its caller can find it again, so a disconnect does not stop it.
            return await asyncio.shield(self._spawn(creating))
        return await creating

    async def _create_once(self, key: str, new_job: NewJob) -> Job:
        """Make the job for this key, unless any station has made it.

        No station is in charge of keys. So each claims the key before it asks the others, and goes
        on only if they have neither a job nor a claim. Of two that see each other's claims, the
        later by name withdraws.
        """
        async with self._key_locks.setdefault(key, asyncio.Lock()):
            give_up_at = time.monotonic() + _KEY_CONTEST_S
            while time.monotonic() < give_up_at:
                with self.local.claiming(key):
                    job, rivals = await self._find_key(key)
                    if not job and not rivals:
                        job = await self.local.create(new_job)
                    if job:
                        _check_same_request(job, new_job.options)
                        return job
                    if self._station.name < min(rivals):
                        await asyncio.sleep(_KEY_RETRY_S)
                        continue  # with no pause in the claim
                await asyncio.sleep(2 * _KEY_RETRY_S)
        message = "a request with this Idempotency-Key is still being taken in; ask again shortly"
        raise KeyInUse(message, "Idempotency-Key")

    async def _find_key(self, key: str) -> tuple[Job | None, list[str]]:
        """The job that has this key, if any, and the other stations that claim the key."""
        uses: dict[str, KeyUse]
        uses, _ = await self._ask_all(lambda owner: owner.find_key(key), _KEY_ANSWER_S)
        job = next((use.job for use in uses.values() if use.job), None)
        rivals = [name for name, use in uses.items() if use.claimed and name != self._station.name]
        return job, rivals

    def delete_unless_succeeded(self, job_id: str) -> None:
        """Clean up after a request for links. Only a job that has succeeded is of any use then."""

        async def delete() -> None:
            with contextlib.suppress(NotFound, TaskError):
                if (await self.get(job_id)).job.status != "succeeded":
                    await self.delete(job_id)

        self._spawn(delete())

    # Questions. Each raises NotFound, or TaskError if the job's station is down.

    async def get(self, job_id: str, skip_results: int = 0, wait_s: float = 0) -> JobProgress:
        station = station_of_job(job_id)
        return await self._ask_owner(
            "job", station, lambda owner: owner.get(job_id, skip_results, wait_s)
        )

    async def check_exists(self, job_id: str) -> None:
        await self.get(job_id, skip_results=_MAX_INDEX)

    async def stream_results(self, job_id: str) -> AsyncIterator[tuple[ImageResult, TaskSummary]]:
        """Each result as it is stored, with its job's summary at that moment.

        Results that go by links have no data. Raises TaskError if the job fails.
        """
        skip_results = 0
        while True:
            job, results = await self.get(job_id, skip_results, _LONG_POLL_S)
            for result in results:
                assert job.summary
                yield await self.fetch_data_unless_linked(job, result), job.summary
            skip_results += len(results)
            if job.error:
                raise TaskError(*job.error)
            if not job.unfinished:
                return

    async def fetch_data_unless_linked(self, job: Job, result: ImageResult) -> ImageResult:
        """The result with its picture's data, unless the job hands out links."""
        if job.options.as_links:
            return result
        return replace(result, data=(await self.picture(job.id, result.index)).data)

    async def picture(self, job_id: str, index: int) -> JobPicture:
        station = station_of_job(job_id) if 0 <= index < _MAX_INDEX else None
        return await self._ask_owner(
            "picture", station, lambda owner: owner.picture(job_id, index), _PICTURE_S
        )

    async def picture_by_link(self, token: str) -> JobPicture:
        return await self._ask_owner(
            "picture",
            station_of_link(token),
            lambda owner: owner.picture_by_link(token),
            _PICTURE_S,
        )

    async def delete(self, job_id: str) -> JobProgress:
        return await self._ask_owner(
            "job", station_of_job(job_id), lambda owner: owner.delete(job_id)
        )

    async def page(self, limit: int, after: str | None) -> JobPage:
        """The stored jobs, newest first, that come after the one with that id."""
        before: ListPosition | None = None
        if after:
            before = (created_of(after) or (await self.get(after)).job.created, after)
        lists, unavailable = await self._ask_all(
            lambda owner: owner.newest(limit + 1, before), _ANSWER_S
        )
        jobs = [job for listed in lists.values() for job in listed]
        jobs.sort(key=lambda job: (job.created, job.id), reverse=True)
        return JobPage(jobs[:limit], len(jobs) > limit, unavailable)

    # Calls to stations.

    async def _ask_owner(
        self,
        kind: str,
        station: str | None,
        ask: Callable[[JobsApi], Awaitable[T | None]],
        timeout_s: float = _ANSWER_S,
    ) -> T:
        found = await self._ask(station, ask, timeout_s) if station else None
        if not found:
            raise NotFound(f"there is no such {kind}; it may have expired or been deleted", kind)
        return found

    async def _ask_all(
        self, ask: Callable[[JobsApi], Awaitable[T]], timeout_s: float
    ) -> tuple[dict[str, T], list[str]]:
        """The stations' answers by their names, and the names of those that gave none."""
        answers: dict[str, T] = {}

        async def ask_one(name: str) -> None:
            with contextlib.suppress(TaskError):
                answers[name] = await self._ask(name, ask, timeout_s)

        nodes = self._station.membership.nodes
        names = [node.name for node in nodes if node.station or node.name == self._station.name]
        await asyncio.gather(*map(ask_one, names))
        return answers, [name for name in names if name not in answers]

    async def _ask(self, name: str, ask: Callable[[JobsApi], Awaitable[T]], timeout_s: float) -> T:
        if name == self._station.name:
            return await ask(self.local)
        down = f"this is kept on {name}, which is down; it goes on when that is back"
        if not self._station.node(name):  # after a restart, a node is unknown until it rejoins
            raise TaskError("unavailable", down)
        if name not in self._stations:
            self._stations[name] = self._connect(name)
        try:
            async with asyncio.timeout(timeout_s):
                return await ask(self._stations[name])
        except (Unreachable, TimeoutError):
            raise TaskError("unavailable", down) from None
        except RemoteError as error:
            raise TaskError("unavailable", f"this is kept on {name}, where {error}") from None

    def _spawn(self, work: Coroutine[Any, Any, T]) -> "asyncio.Task[T]":
        task = asyncio.create_task(work)
        self._background.add(task)
        task.add_done_callback(self._background.discard)
        return task


def _check_same_request(job: Job, options: JobOptions) -> None:
    if job.options.fingerprint != options.fingerprint:
        raise KeyReused("this Idempotency-Key came with another request", "Idempotency-Key")
