"""A station's connection to one worker: its calls and its heartbeats."""

import asyncio
import contextlib
import logging
import time
from collections.abc import Awaitable, Callable, Coroutine
from typing import Any, Protocol, TypeVar

from amco_ray.core.cost import Shape
from amco_ray.core.open_task import SentBatch
from amco_ray.service.messages import (
    SILENCE_S,
    BatchReply,
    DrawRequest,
    Heartbeat,
    Node,
    PastRun,
    PromptEvent,
    PromptRequest,
    WorkerApi,
)
from amco_ray.service.profiles import WorkerProfile
from amco_ray.service.rpc.client import Died

logger = logging.getLogger("ray.serve")
T = TypeVar("T")

_RECONNECT_S = 0.25
_TIMELINE_S = 0.3  # the longest that the console waits for a worker's past runs


class WorkerObserver(Protocol):
    """Whoever is told what a WorkerClient hears. That is the BatchRouter."""

    @property
    def busy(self) -> bool:
        """True if heartbeats must be passed on at once. Else the latest waits for `catch_up`."""

    def on_heartbeat(self, worker: int, heartbeat: Heartbeat, at: float) -> None: ...

    def on_profile(self, worker: int, profile: WorkerProfile) -> None: ...

    def on_reply(self, batch: SentBatch, reply: BatchReply) -> None: ...

    def on_lost(self, worker: int, blame: bool) -> None:
        """The worker is gone.

        With `blame`, the batch that it was running may have been the cause.
        """


class WorkerClient:
    """A station's connection to one worker, which carries batches and watches its heartbeats.

    A worker that is frozen or cut off gives no error, so it counts as lost when it goes silent.
    """

    def __init__(
        self, index: int, name: str, connect: Callable[[str], WorkerApi], observer: WorkerObserver
    ) -> None:
        self.index = index
        self.name = name
        self.profile: WorkerProfile | None = None
        self._profile_version = 0
        self._observer = observer
        self._worker = connect(name)
        # Heartbeats have a connection to themselves, so that they never wait behind pictures.
        self._heartbeat_source = connect(name)
        self._unread: Heartbeat | None = None
        self._heard_at = 0.0
        self._fetching_profile: asyncio.Task[None] | None = None
        self._background: set[asyncio.Task[Any]] = set()
        self._batch_calls: dict[str, asyncio.Task[None]] = {}
        self._staging: dict[str, asyncio.Event] = {}  # set once a prompt's files have gone ahead
        self._spawn(self._watch_heartbeats())

    @property
    def server_problem(self) -> str:
        """Why the worker's remote server cannot be used now. Usually it is empty."""
        return self.profile.problem if self.profile else ""

    def send(self, batch: SentBatch, request: DrawRequest, helpers: dict[int, Node]) -> None:
        def call() -> Awaitable[BatchReply]:
            return self._worker.run(batch.as_message(time.monotonic()), request, helpers)

        self._batch_calls[batch.id] = self._spawn(self._run(batch, call))

    def send_prompt(
        self,
        batch: SentBatch,
        stage: Callable[[], Awaitable[PromptRequest]],
        on_event: Callable[[PromptEvent], None],
    ) -> "asyncio.Task[None]":
        """Send a batch of a ComfyUI prompt, once `stage` has sent its input files to the server.

        The returned task is done once the call has ended.
        """
        staged = asyncio.Event()
        self._staging[batch.id] = staged

        async def call() -> BatchReply:
            request = await stage()
            staged.set()
            now = time.monotonic()
            reply = await self._worker.run_prompt(batch.as_message(now), request, on_event)
            # Staging counts as time at the worker, so that it is not taken for a slow network.
            staging_s = now - batch.sent_at
            return reply._replace(held_s=reply.held_s + staging_s)

        running = self._spawn(self._run(batch, call))
        self._batch_calls[batch.id] = running
        running.add_done_callback(lambda _: self._staging.pop(batch.id).set())
        return running

    def recall(self, batch: SentBatch) -> None:
        async def recall_once_sent() -> None:
            if staged := self._staging.get(batch.id):
                await staged.wait()
            await _answer_to(lambda: self._worker.recall(batch.id))

        self._spawn(recall_once_sent())

    def cancel(self, batch: SentBatch) -> None:
        if call := self._batch_calls.pop(batch.id, None):
            call.cancel()

    def suggest(self, shape: Shape) -> None:
        self._spawn(_answer_to(lambda: self._worker.suggest(shape)))

    async def rescan(self) -> None:
        await self._fetch_profile(self._worker.rescan)

    async def past_runs(self) -> list[PastRun]:
        return await _answer_to(self._worker.past_runs, _TIMELINE_S) or []

    def catch_up(self) -> None:
        """Pass on the latest heartbeat, if it is still unread."""
        if not (heartbeat := self._unread):
            return
        if heartbeat.profile_version > self._profile_version:
            if not self._fetching_profile or self._fetching_profile.done():
                self._fetching_profile = self._spawn(self._fetch_profile(self._worker.describe))
            if not self.profile:
                return
        self._unread = None
        self._observer.on_heartbeat(self.index, heartbeat, self._heard_at)

    def close(self) -> None:
        for task in self._background:
            task.cancel()

    def _spawn(self, work: Coroutine[Any, Any, T]) -> "asyncio.Task[T]":
        task = asyncio.create_task(work)
        self._background.add(task)
        task.add_done_callback(self._background.discard)
        return task

    async def _run(self, batch: SentBatch, call: Callable[[], Awaitable[BatchReply]]) -> None:
        try:
            reply = await call()
        except Exception as error:
            if self._batch_calls.pop(batch.id, None):
                logger.warning("request %s: lost %s: %r", batch.task.id, self.name, error)
                self._lose(error)
        else:
            if self._batch_calls.pop(batch.id, None):
                self._observer.on_reply(batch, reply)

    async def _fetch_profile(self, ask: Callable[[], Awaitable[tuple[int, WorkerProfile]]]) -> None:
        if not (answer := await _answer_to(ask)):
            return
        version, profile = answer
        if version > self._profile_version:
            self._profile_version = version
            self.profile = profile
            self._observer.on_profile(self.index, profile)
            self.catch_up()

    def _on_heartbeat(self, heartbeat: Heartbeat) -> None:
        self._unread = heartbeat
        self._heard_at = time.monotonic()
        if self._observer.busy or heartbeat.profile_version > self._profile_version:
            self.catch_up()

    def _lose(self, error: BaseException | None) -> None:
        self._unread = None
        self._observer.on_lost(self.index, blame=isinstance(error, Died))

    async def _watch_heartbeats(self) -> None:
        while True:
            self._profile_version = 0
            self._heard_at = time.monotonic()
            stream = self._spawn(self._heartbeat_source.stream_heartbeats(self._on_heartbeat))
            await self._until_silent_or_ended(stream)
            self._lose(stream.exception() if stream.done() else None)
            stream.cancel()
            await asyncio.sleep(_RECONNECT_S)

    async def _until_silent_or_ended(self, stream: "asyncio.Task[None]") -> None:
        while not stream.done():
            left_s = self._heard_at + SILENCE_S - time.monotonic()
            if left_s < 0:
                # This process may itself have been paused. Let it read any waiting heartbeat.
                await asyncio.sleep(_RECONNECT_S / 10)
                if time.monotonic() > self._heard_at + SILENCE_S:
                    return
            await asyncio.wait([stream], timeout=max(left_s, 0))


async def _answer_to(call: Callable[[], Awaitable[T]], timeout_s: float = SILENCE_S) -> T | None:
    """The call's result, or None if it fails. The watch on heartbeats deals with a lost worker."""
    with contextlib.suppress(Exception):
        async with asyncio.timeout(timeout_s):
            return await call()
    return None
