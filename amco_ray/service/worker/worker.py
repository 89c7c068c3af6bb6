"""A worker: it owns its queue, and runs one batch at a time."""

import asyncio
import contextlib
import logging
import time
from collections import deque
from collections.abc import Awaitable, Callable, Mapping
from typing import Any, NamedTuple

from amco_ray.core.cost import UNMEASURED, Shape
from amco_ray.core.queue import WorkerQueue
from amco_ray.core.queued_batch import QueuedBatch
from amco_ray.service.comfy.timing import PromptTimes
from amco_ray.service.messages import (
    HEARTBEAT_S,
    BatchOutcome,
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
from amco_ray.service.worker.backends.protocol import (
    Backend,
    Drawing,
    PromptOutcome,
    SharedBackend,
)
from amco_ray.service.worker.drawing import DrawnBatch, encode_all, server_times_of
from amco_ray.service.worker.failures import note_failure
from amco_ray.service.worker.health import WorkerHealth
from amco_ray.service.worker.helper_client import HelperClient
from amco_ray.service.worker.helper_server import HelperServer
from amco_ray.service.worker.model_runner import ModelRunner
from amco_ray.service.worker.profile_publisher import ProfilePublisher
from amco_ray.service.worker.reader import Reader
from amco_ray.service.worker.recalibrator import Recalibrator
from amco_ray.service.worker.reporter import Reporter
from amco_ray.service.worker.server_waiter import RemoteServerWaiter
from amco_ray.service.worker.watchdog import Aborted, StallLimits, WatchedThread

logger = logging.getLogger("ray.serve")

_TIMELINE_RUNS = 200
_SERVER_START_S = 20.0  # the longest that a start waits for a remote server to be measured
_BEING_MEASURED = "it is being measured"


class _PendingBatch(NamedTuple):
    """What a worker keeps of a batch, from its arrival until it is answered."""

    run: Callable[[QueuedBatch], Awaitable[None]]
    """It runs the batch when its turn comes, and sees to its answer."""
    received_at: float
    reply: "asyncio.Future[BatchReply]"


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
        self._pending: dict[str, _PendingBatch] = {}
        self._past_runs: deque[PastRun] = deque(maxlen=_TIMELINE_RUNS)
        self._loops: list[asyncio.Task[None]] = []
        self._deliveries: set[asyncio.Task[None]] = set()
        self._last_loaded: QueuedBatch | None = None  # the latest batch whose loads have ended

        self._shared_backend = backend if isinstance(backend, SharedBackend) else None
        self._stall_limits = StallLimits(stall_s, self._queue)
        self._runner = ModelRunner(backend, self._queue, self._stall_limits, max_batch)
        self._encoder = WatchedThread("encode")
        self._health = WorkerHealth(
            self._runner, self._encoder, self._queue, backend.profile.remote
        )
        self._publisher = ProfilePublisher(backend, self._queue, self._announce_change)
        self._reporter = Reporter(self._queue, self._health, self._publisher, self._shared_backend)
        self._reader = Reader(backend, self._queue, self._is_loading, self._announce_change)
        self._recalibrator = Recalibrator(self._runner, self._queue, self._announce_change)
        self._remote_server_waiter = RemoteServerWaiter(
            self._shared_backend, self._runner, self._publisher, self._recalibrator
        )
        self._helper_server = HelperServer(
            self._queue, self._runner, self._health.is_stalled, self._past_runs.append
        )
        self._helper_client = HelperClient(connect)
        backend.run_step = self._helper_client.run_step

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
            batch, lambda running: self._draw_batch(running, request, helpers)
        )

    async def run_prompt(
        self, batch: QueuedBatch, request: PromptRequest, send: Callable[[PromptEvent], None]
    ) -> BatchReply:
        return await self._queue_and_wait(
            batch, lambda running: self._run_prompt(running, request, send)
        )

    async def _queue_and_wait(
        self, batch: QueuedBatch, run: Callable[[QueuedBatch], Awaitable[None]]
    ) -> BatchReply:
        if self._publisher.remote_server_is_down:
            return BatchReply("server_unavailable", self._reporter.report())
        pending = _PendingBatch(run=run, received_at=time.monotonic(), reply=asyncio.Future())
        self._pending[batch.id] = pending
        self._queue.push(batch, pending.received_at)
        if self._runner.device_lock.locked():  # a recalibration gives way to real work
            self._runner.abort()
        self._changed.notify()
        self._reader.wake()
        try:
            return await pending.reply
        except asyncio.CancelledError:
            self._withdraw(batch.id, "cancelled")
            if self._queue.running and self._queue.running.id == batch.id:
                self._runner.abort()
            raise

    async def recall(self, batch_id: str) -> None:
        self._withdraw(batch_id, "recalled")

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
        """With times counted from now."""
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
        while self._pending:
            await self._changed.wait(HEARTBEAT_S)

    async def check_health(self) -> None:
        """Serve replaces a worker that raises here."""
        for loop in self._loops:
            if loop.done():
                loop.result()
        self._health.raise_if_restart_needed()

    # Changes.

    def _announce_change(self) -> None:
        """For a change that the queue's own methods have not counted."""
        self._queue.serial += 1
        self._changed.notify()

    def _change_announcer(self) -> Callable[[], None]:
        """`_announce_change`, for other threads."""
        loop = asyncio.get_running_loop()

        def announce() -> None:
            with contextlib.suppress(RuntimeError):  # the loop has closed
                loop.call_soon_threadsafe(self._announce_change)

        return announce

    # The draw loop.

    async def _keep_working(self) -> None:
        while True:
            if self._publisher.remote_server_is_down and not self._queue.running:
                for batch_id in list(self._pending):
                    self._withdraw(batch_id, "server_unavailable")
                await self._remote_server_waiter.try_server()
                continue
            async with self._runner.device_lock:
                batch = self._queue.running or self._advance_queue()
            if batch:
                await self._pending[batch.id].run(batch)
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

    def _advance_queue(self) -> QueuedBatch | None:
        """Drop the batches that have expired, and mark the next one as running."""
        now = time.monotonic()
        for expired in self._queue.drop_expired(now):
            self._answer(expired.id, BatchReply("expired", self._reporter.report()))
        self._runner.clear_abort()
        if self._publisher.remote_server_is_down:
            return None
        return self._queue.start_next(now)

    async def _run_prompt(
        self, batch: QueuedBatch, request: PromptRequest, send: Callable[[PromptEvent], None]
    ) -> None:
        try:
            ran = await self._runner.run_prompt(request, send)
        except Exception as error:
            failure = note_failure(error, batch.task_id, self._publisher)
            ran = PromptOutcome(failure.outcome, error=failure.message)
        compute_s = self._finish_batch(batch, ran.outcome, bool(ran.server_times), ran.server_times)
        self._advance_queue()
        reply = BatchReply(
            outcome=ran.outcome,
            report=self._reporter.report(),
            compute_s=compute_s,
            error=ran.error,
            graph_results=ran.results,
        )
        self._answer(batch.id, reply)

    async def _draw_batch(
        self, batch: QueuedBatch, request: DrawRequest, helpers: Mapping[int, Node]
    ) -> None:
        self._helper_client.begin_batch(batch, request, helpers)
        try:
            drawn = await self._load_and_draw(batch, request)
            reply = BatchReply("done", self._reporter.report())
        except Exception as error:
            drawn = DrawnBatch(drawings=[], max_images=batch.images)
            failure = note_failure(error, batch.task_id, self._publisher)
            reply = BatchReply(failure.outcome, self._reporter.report(), error=failure.message)
        help_summary = self._helper_client.end_batch()
        if reply.outcome == "pipeline_error":
            await self._health.check_device()

        compute_s = self._finish_drawing(batch, reply.outcome, drawn, help_summary.saved_s)
        self._advance_queue()  # before reporting, so that no station takes this worker for idle
        reply = reply._replace(compute_s=compute_s, helpers=help_summary.shared_steps)
        if reply.outcome == "server_unavailable":  # before the queued batches are given back
            self._answer(batch.id, reply._replace(report=self._reporter.report()))
            return
        delivery = asyncio.create_task(self._deliver(batch, request, reply, drawn.drawings))
        self._deliveries.add(delivery)
        delivery.add_done_callback(self._deliveries.discard)

    async def _load_and_draw(self, batch: QueuedBatch, request: DrawRequest) -> DrawnBatch:
        waited_s = 0.0
        if read := self._reader.read_in_the_way_of(batch.shape):
            waited_s = await self._runner.wait_for_read(read, request)
        # The queue has decided which models stay in memory. The load evicts the others.
        times = await self._runner.load(request, keep=self._queue.memory)
        if not times.is_deferred:
            self._queue.record_load_times(times.model_s, times.loras_s, times.to_device_s, waited_s)
        self._last_loaded = batch
        self._reader.wake()
        if (times.model_s or waited_s) and self._pending[batch.id].reply.cancelled():
            raise Aborted  # it was given up during the load
        return await self._runner.draw(request)

    def _is_loading(self) -> bool:
        """Whether a batch has yet to load, or a calibration, which may load, has the device."""
        if running := self._queue.running:
            return running is not self._last_loaded
        return self._runner.device_lock.locked()

    def _finish_drawing(
        self, batch: QueuedBatch, outcome: BatchOutcome, drawn: DrawnBatch, saved_s: float
    ) -> float:
        """As `_finish_batch`, and it learns from any lack of memory too."""
        was_halved = drawn.max_images < batch.images
        was_redrawn = any(drawing.ran_out_of_memory for drawing in drawn.drawings)
        ran_normally = outcome == "done" and not (was_halved or was_redrawn)
        times = server_times_of(drawn.drawings)
        compute_s = self._finish_batch(batch, outcome, ran_normally, times, saved_s)
        if was_halved:
            self._queue.cost = self._queue.cost.with_batch_limit(batch.shape, drawn.max_images)
        if was_redrawn:
            self._publisher.publish()  # the profile says how it saves memory
        return compute_s

    def _finish_batch(
        self,
        batch: QueuedBatch,
        outcome: BatchOutcome,
        ran_normally: bool,
        times: PromptTimes | None,
        saved_s: float = 0.0,
    ) -> float:
        """Take the batch off the queue, learn from it, and return its time."""
        self._runner.sync_memory_state()
        now = time.monotonic()
        if times:
            self._queue.record_load_times(times.model_s, times.loras_s, waited_s=times.waited_s)
            ran_normally = ran_normally and times.is_typical
        compute_s = self._queue.finish(now, ran_normally, saved_s)
        self._past_runs.append(
            PastRun(task=batch.task_id, images=batch.images, started_s=now - compute_s, ended_s=now)
        )
        logger.info(
            "request %s: batch of %d %s in %.3f s", batch.task_id, batch.images, outcome, compute_s
        )
        return compute_s

    # Replies.

    async def _deliver(
        self, batch: QueuedBatch, request: DrawRequest, reply: BatchReply, drawings: list[Drawing]
    ) -> None:
        """Encode a batch's images and answer it, while the next batch is being drawn."""
        limit_s = self._stall_limits.for_encoding(request)
        try:
            images = await self._encoder.run(limit_s, encode_all, request, drawings)
            reply = reply._replace(images=images)
        except Exception as error:
            failure = note_failure(error, batch.task_id, self._publisher)
            reply = reply._replace(outcome=failure.outcome, error=failure.message)
        self._answer(batch.id, reply._replace(report=self._reporter.report()))

    def _withdraw(self, batch_id: str, outcome: BatchOutcome) -> None:
        """Answer a batch without drawing it, unless it has started."""
        if self._queue.withdraw(batch_id):
            self._answer(batch_id, BatchReply(outcome, self._reporter.report()))

    def _answer(self, batch_id: str, reply: BatchReply) -> None:
        pending = self._pending.pop(batch_id)
        if not pending.reply.done():
            held_s = time.monotonic() - pending.received_at
            pending.reply.set_result(reply._replace(held_s=held_s))
        self._changed.notify()
