"""A worker: it owns its queue, and runs one batch at a time."""

import asyncio
import contextlib
import time
from collections import deque
from collections.abc import Callable, Mapping
from typing import Any

from amco_ray.core.cost import UNMEASURED, Shape
from amco_ray.core.queue import WorkerQueue
from amco_ray.core.queued_batch import QueuedBatch
from amco_ray.service.messages import (
    HEARTBEAT_S,
    BatchReply,
    DrawRequest,
    Heartbeat,
    Node,
    PastRun,
    PromptEvent,
    PromptRequest,
    WorkerApi,
)
from amco_ray.service.notifier import Notifier
from amco_ray.service.profiles import WorkerProfile
from amco_ray.service.worker.backends.protocol import Backend, SharedBackend
from amco_ray.service.worker.encoding import ImageEncoder
from amco_ray.service.worker.executor import BatchExecutor
from amco_ray.service.worker.health import WorkerHealth
from amco_ray.service.worker.helper_client import HelperClient
from amco_ray.service.worker.helper_server import HelperServer
from amco_ray.service.worker.model_runner import ModelRunner
from amco_ray.service.worker.pending import PendingBatches, RunBatch
from amco_ray.service.worker.profile_publisher import ProfilePublisher
from amco_ray.service.worker.reader import Reader
from amco_ray.service.worker.recalibrator import Recalibrator
from amco_ray.service.worker.reporter import Reporter
from amco_ray.service.worker.server_waiter import RemoteServerWaiter
from amco_ray.service.worker.watchdog import StallLimits

_TIMELINE_RUNS = 200  # how many past runs it remembers
_SERVER_START_S = 20.0  # the longest that a start waits for a remote server to be measured
_BEING_MEASURED = "it is being measured"


class Worker:
    """A node's worker, which queues the stations' batches, draws them, and reports its state.

    All methods run on one event loop. Drawing, reading, encoding and scanning have a thread each.
    """

    def __init__(
        self,
        backend: Backend,
        max_batch: int,
        stall_s: float,
        connect: Callable[[Node], WorkerApi],
    ) -> None:
        """`connect` reaches the workers that may help."""
        self._changed = Notifier()
        self._queue = WorkerQueue(UNMEASURED, time.monotonic(), backend.profile.inventory)
        self._queue.serial = time.time_ns()  # so that a restarted worker's reports count as newer
        self._past_runs: deque[PastRun] = deque(maxlen=_TIMELINE_RUNS)
        self._loops: list[asyncio.Task[None]] = []

        self._shared_backend = backend if isinstance(backend, SharedBackend) else None
        stall_limits = StallLimits(stall_s, self._queue)
        self._runner = ModelRunner(backend, self._queue, stall_limits, max_batch)
        encoder = ImageEncoder(stall_limits)
        self._health = WorkerHealth(self._runner, encoder, self._queue, backend.profile.remote)
        self._publisher = ProfilePublisher(backend, self._queue, self._announce_change)
        self._reporter = Reporter(self._queue, self._health, self._publisher, self._shared_backend)
        self._pending = PendingBatches(self._queue, self._reporter, self._changed)
        self._reader = Reader(backend, self._queue, self._is_loading, self._announce_change)
        self._recalibrator = Recalibrator(self._runner, self._queue, self._announce_change)
        self._remote_server_waiter = RemoteServerWaiter(
            self._shared_backend, self._runner, self._publisher, self._recalibrator
        )
        self._helper_server = HelperServer(
            self._queue, self._runner, self._health.is_stalled, self._past_runs.append
        )
        helper_client = HelperClient(connect)
        backend.run_step = helper_client.run_step
        self._executor = BatchExecutor(
            queue=self._queue,
            pending=self._pending,
            runner=self._runner,
            encoder=encoder,
            reader=self._reader,
            helper_client=helper_client,
            health=self._health,
            publisher=self._publisher,
            record_run=self._past_runs.append,
        )

    async def start(self) -> None:
        """Time the backend, and begin to work. A remote server that is off is measured later."""
        if self._shared_backend:
            self._shared_backend.on_activity = self._change_announcer()
        if self._publisher.profile.remote:
            self._publisher.set_server_problem(_BEING_MEASURED)
        else:
            await self._health.run_unless_hung(self._recalibrator.calibrate_first())
        self._loops = [
            asyncio.create_task(self._keep_working()),
            asyncio.create_task(self._reporter.keep_reporting(self._changed)),
            asyncio.create_task(self._reader.keep_reading()),
            asyncio.create_task(self._publisher.keep_scanning()),
        ]
        wait_until = time.monotonic() + _SERVER_START_S
        while self._publisher.profile.problem == _BEING_MEASURED and time.monotonic() < wait_until:
            await self._changed.wait(HEARTBEAT_S)

    # What stations call.

    async def run(
        self, batch: QueuedBatch, request: DrawRequest, helpers: Mapping[int, Node] = {}
    ) -> BatchReply:
        """Queue a batch, and draw it. Cancelling this call gives it up, started or not."""
        return await self._queue_and_wait(
            batch, lambda running: self._executor.draw(running, request, helpers)
        )

    async def run_prompt(
        self, batch: QueuedBatch, request: PromptRequest, send: Callable[[PromptEvent], None]
    ) -> BatchReply:
        """Queue a ComfyUI prompt, and run it. It is given up in the same way."""
        return await self._queue_and_wait(
            batch, lambda running: self._executor.run_prompt(running, request, send)
        )

    async def _queue_and_wait(self, batch: QueuedBatch, run: RunBatch) -> BatchReply:
        if self._publisher.remote_server_is_down:
            return BatchReply("server_unavailable", self._reporter.report())
        reply = self._pending.add(batch, run)
        if self._runner.device_lock.locked():  # a recalibration gives way to real work
            self._runner.abort()
        self._changed.notify()
        self._reader.wake()
        try:
            return await reply
        except asyncio.CancelledError:
            self._pending.withdraw(batch.id, "cancelled")
            if self._queue.running and self._queue.running.id == batch.id:
                self._runner.abort()
            raise

    async def recall(self, batch_id: str) -> None:
        self._pending.withdraw(batch_id, "recalled")

    async def suggest(self, shape: Shape) -> None:
        self._queue.suggest(shape)
        self._reader.wake()

    async def stream_heartbeats(self, send: Callable[[Heartbeat], None]) -> None:
        """Send a heartbeat now, after every change, and once a second anyway."""
        await self._reporter.stream_to(send)

    async def describe(self) -> tuple[int, WorkerProfile]:
        return self._publisher.version, self._publisher.profile

    async def rescan(self) -> tuple[int, WorkerProfile]:
        await self._publisher.scan_and_publish()
        return await self.describe()

    async def past_runs(self) -> list[PastRun]:
        """The latest batches that it ran or helped with. Their times count from now."""
        now = time.monotonic()
        helping_run = self._helper_server.current_run()
        runs = [helping_run, *self._past_runs] if helping_run else self._past_runs
        return [
            run._replace(started_s=run.started_s - now, ended_s=run.ended_s - now) for run in runs
        ]

    # What other workers call.

    async def start_helping(self, lease_id: str, batch: QueuedBatch, lasts_s: float) -> bool:
        return await self._helper_server.start_helping(lease_id, batch, lasts_s)

    async def run_pass(
        self, lease_id: str, request: DrawRequest, changed: dict[str, Any]
    ) -> tuple[bytes, float] | None:
        return await self._helper_server.run_pass(lease_id, request, changed)

    async def stop_helping(self, lease_id: str) -> None:
        await self._helper_server.stop_helping(lease_id)

    # What the roster and Serve call.

    async def drain(self) -> None:
        """Take no new work, and return once the queue is empty."""
        self._queue.takes_no_work = True
        self._announce_change()
        await asyncio.sleep(HEARTBEAT_S)  # for batches that were already on their way
        while not self._pending.is_empty:
            await self._changed.wait(HEARTBEAT_S)

    async def check_health(self) -> None:
        """Serve replaces a worker that raises here."""
        for loop in self._loops:
            if loop.done():
                loop.result()
        self._health.raise_if_restart_needed()

    # What its parts call.

    def _is_loading(self) -> bool:
        return self._executor.is_loading()

    def _announce_change(self) -> None:
        """Have a change reported that the queue's own methods have not counted."""
        self._queue.serial += 1
        self._changed.notify()

    def _change_announcer(self) -> Callable[[], None]:
        """A form of `_announce_change` that any thread may call."""
        loop = asyncio.get_running_loop()

        def announce() -> None:
            with contextlib.suppress(RuntimeError):  # the loop has closed
                loop.call_soon_threadsafe(self._announce_change)

        return announce

    # The draw loop.

    async def _keep_working(self) -> None:
        while True:
            if self._publisher.remote_server_is_down and not self._queue.running:
                self._pending.withdraw_all("server_unavailable")
                await self._remote_server_waiter.try_server()
                continue
            async with self._runner.device_lock:
                batch = self._queue.running or self._executor.advance_queue()
            if batch:
                await self._pending.run(batch)
            else:
                await self._wait_for_work()

    async def _wait_for_work(self) -> None:
        """Return at the next change. If none comes for a while, the worker may time itself."""
        self._reader.wake()
        changed = await self._changed.wait(self._recalibrator.wait_s)
        if changed or self._helper_server.is_helping():
            return
        idle_s = time.monotonic() - self._past_runs[-1].ended_s if self._past_runs else 0.0
        await self._recalibrator.on_idle(idle_s)
