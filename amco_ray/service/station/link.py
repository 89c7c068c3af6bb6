"""A station's connection to one worker: its calls and its heartbeats."""

import asyncio
import contextlib
import logging
import time
from collections import deque
from collections.abc import Awaitable, Callable, Coroutine
from typing import Any, Protocol

from amco_ray.core.open_task import Batch
from amco_ray.core.queue import Report
from amco_ray.service.messages import SILENCE_S, Heartbeat, Order, PastRun, Profile, Reply

logger = logging.getLogger("ray.serve")
_RETRY_S = 0.25
_TIMELINE_RUNS = 200

Call = Callable[..., Awaitable[Any]]
"""`call(method, *arguments)` reaches the worker. It raises WorkerDied if its process did."""


class WorkerDied(Exception):
    pass


class LinkOwner(Protocol):
    def on_report(self, worker: int, report: Report) -> None: ...

    def on_profile(self, worker: int, profile: Profile) -> None: ...

    def on_reply(self, batch: Batch, reply: Reply) -> None: ...

    def on_lost(self, worker: int, blame: bool) -> None: ...

    async def doze(self) -> None:
        """Return when the next heartbeat is wanted."""


class WorkerLink:
    """A call to a worker that is gone waits without any error, so silence is what counts."""

    def __init__(self, index: int, name: str, call: Call, owner: LinkOwner) -> None:
        self.index, self.name = index, name
        self.profile: Profile | None = None
        self.runs: deque[PastRun] = deque(maxlen=_TIMELINE_RUNS)
        """With times on this station's clock."""
        self._call, self._owner, self._edition = call, owner, 0
        self._tasks: set[asyncio.Task[None]] = set()
        self._batches: dict[str, asyncio.Task[None]] = {}
        self._spawn(self._watch())

    def send(self, batch: Batch, order: Order) -> None:
        self._batches[batch.id] = self._spawn(self._run(batch, order))

    def recall(self, batch: Batch) -> None:
        self._spawn(self._tell("recall", batch.id))

    def cancel(self, batch: Batch) -> None:
        if task := self._batches.pop(batch.id, None):
            task.cancel()
        self._spawn(self._tell("cancel", batch.id))

    async def rescan(self) -> None:
        with contextlib.suppress(Exception):  # then its last word stands
            async with asyncio.timeout(SILENCE_S):
                self._note_profile(await self._call("rescan", self._edition))

    def _note_profile(self, beat: Heartbeat) -> None:
        if beat.profile:
            self.profile, self._edition = beat.profile, beat.edition
            self._owner.on_profile(self.index, beat.profile)

    def close(self) -> None:
        for task in self._tasks:
            task.cancel()

    def _spawn(self, work: Coroutine[Any, Any, None]) -> "asyncio.Task[None]":
        task = asyncio.create_task(work)
        self._tasks.add(task)
        task.add_done_callback(self._tasks.discard)
        return task

    async def _run(self, batch: Batch, order: Order) -> None:
        try:
            reply = await self._call("run", batch.ticket(time.monotonic()), order)
        except Exception as error:
            if self._batches.pop(batch.id, None):
                logger.warning("request %s: lost %s: %r", batch.task.id, self.name, error)
                self._owner.on_lost(self.index, blame=isinstance(error, WorkerDied))
        else:
            if self._batches.pop(batch.id, None):
                self._owner.on_reply(batch, reply)

    async def _tell(self, method: str, batch_id: str) -> None:
        with contextlib.suppress(Exception):  # the heartbeat deals with a worker that is gone
            async with asyncio.timeout(SILENCE_S):
                await self._call(method, batch_id)

    async def _watch(self) -> None:
        serial = 0
        while True:
            try:
                async with asyncio.timeout(SILENCE_S):
                    beat: Heartbeat = await self._call("watch", serial, self._edition)
            except Exception as error:
                self._owner.on_lost(self.index, blame=isinstance(error, WorkerDied))
                await asyncio.sleep(_RETRY_S)
                continue
            self._note_profile(beat)
            serial, now = beat.report.serial, time.monotonic()
            self.runs.extend(
                run._replace(started_s=run.started_s + now, ended_s=run.ended_s + now)
                for run in beat.runs
            )
            if beat.stalled:
                self._owner.on_lost(self.index, blame=True)
            else:
                self._owner.on_report(self.index, beat.report)
                await self._owner.doze()
