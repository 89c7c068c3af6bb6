"""A station's connection to one worker: its calls and its heartbeats."""

import asyncio
import contextlib
import logging
import pickle
import time
from collections.abc import Callable, Coroutine
from typing import Any, Protocol

from amco_ray.core.open_task import SentBatch
from amco_ray.core.queue import WorkerReport
from amco_ray.service.messages import (
    SILENCE_S,
    BatchReply,
    DrawRequest,
    Heartbeat,
    Node,
    PastRun,
    WorkerProfile,
)
from amco_ray.service.wire import Call, Died

logger = logging.getLogger("ray.serve")

_RETRY_S = 0.25
_TIMELINE_S = 0.3


class WorkerObserver(Protocol):
    @property
    def listening(self) -> bool:
        """Whether reports are wanted at once. If not, it calls `catch_up` before it looks."""

    def on_report(self, worker: int, report: WorkerReport, at: float) -> None: ...

    def on_stalled(self, worker: int, report: WorkerReport, at: float) -> None: ...

    def on_profile(self, worker: int, profile: WorkerProfile) -> None: ...

    def on_reply(self, batch: SentBatch, reply: BatchReply) -> None: ...

    def on_lost(self, worker: int, blame: bool) -> None: ...


class WorkerClient:
    """A worker that is frozen or cut off gives no error, so silence is what counts."""

    def __init__(
        self, index: int, name: str, connect: Callable[[str], Call], owner: WorkerObserver
    ) -> None:
        self.index, self.name = index, name
        self.profile: WorkerProfile | None = None
        # Heartbeats have a connection to themselves, so that they never wait behind pictures.
        self._call, self._beats = connect(name), connect(name)
        self._owner, self._profile_version = owner, 0
        self._unread: bytes | None = None
        self._heard_at = 0.0
        self._describing: asyncio.Task[None] | None = None
        self._tasks: set[asyncio.Task[Any]] = set()
        self._batches: dict[str, asyncio.Task[None]] = {}
        self._spawn(self._watch())

    def send(self, batch: SentBatch, order: DrawRequest, helpers: dict[int, Node]) -> None:
        self._batches[batch.id] = self._spawn(self._run(batch, order, helpers))

    def recall(self, batch: SentBatch) -> None:
        self._spawn(self._ask("recall", batch.id))

    def cancel(self, batch: SentBatch) -> None:
        if task := self._batches.pop(batch.id, None):
            task.cancel()

    async def rescan(self) -> None:
        await self._take_profile("rescan")

    async def runs(self) -> list[PastRun]:
        return await self._ask("runs", timeout_s=_TIMELINE_S) or []

    def catch_up(self) -> None:
        if not (data := self._unread):
            return
        beat: Heartbeat = pickle.loads(data)
        if beat.profile_version > self._profile_version:
            if not self._describing or self._describing.done():
                self._describing = self._spawn(self._take_profile("describe"))
            if not self.profile:
                return
        self._unread = None
        if beat.stalled:
            self._owner.on_stalled(self.index, beat.report, self._heard_at)
        else:
            self._owner.on_report(self.index, beat.report, self._heard_at)

    def close(self) -> None:
        for task in self._tasks:
            task.cancel()

    def _spawn(self, work: Coroutine[Any, Any, Any]) -> "asyncio.Task[Any]":
        task = asyncio.create_task(work)
        self._tasks.add(task)
        task.add_done_callback(self._tasks.discard)
        return task

    async def _run(self, batch: SentBatch, order: DrawRequest, helpers: dict[int, Node]) -> None:
        try:
            reply = await self._call("run", batch.as_message(time.monotonic()), order, helpers)
        except Exception as error:
            if self._batches.pop(batch.id, None):
                logger.warning("request %s: lost %s: %r", batch.task.id, self.name, error)
                self._lose(error)
        else:
            if self._batches.pop(batch.id, None):
                self._owner.on_reply(batch, reply)

    async def _ask(self, method: str, *arguments: Any, timeout_s: float = SILENCE_S) -> Any:
        with contextlib.suppress(Exception):  # the heartbeat deals with a worker that is gone
            async with asyncio.timeout(timeout_s):
                return await self._call(method, *arguments)
        return None

    async def _take_profile(self, method: str) -> None:
        if (answer := await self._ask(method)) and answer[0] > self._profile_version:
            self._profile_version, self.profile = answer
            self._owner.on_profile(self.index, answer[1])
            self.catch_up()

    def _hear(self, heartbeat: bytes) -> None:
        self._unread, self._heard_at = heartbeat, time.monotonic()
        if self._owner.listening or not self._profile_version:
            self.catch_up()

    def _lose(self, error: BaseException | None) -> None:
        self._unread = None
        self._owner.on_lost(self.index, blame=isinstance(error, Died))

    async def _watch(self) -> None:
        while True:
            self._profile_version, self._heard_at = 0, time.monotonic()
            following = self._spawn(self._follow())
            while not following.done():
                if (left_s := self._heard_at + SILENCE_S - time.monotonic()) < 0:
                    # If this process was the one that stood still, heartbeats wait unread.
                    await asyncio.sleep(_RETRY_S / 10)
                    if time.monotonic() > self._heard_at + SILENCE_S:
                        break
                await asyncio.wait([following], timeout=max(left_s, 0))
            self._lose(following.exception() if following.done() else None)
            following.cancel()
            await asyncio.sleep(_RETRY_S)

    async def _follow(self) -> None:
        await self._beats("follow", self._hear)
