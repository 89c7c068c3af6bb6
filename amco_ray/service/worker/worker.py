"""A worker: it owns its queue, and runs one batch at a time."""

import asyncio
import logging
import time
from collections import deque
from collections.abc import Callable, Mapping
from concurrent.futures import ThreadPoolExecutor
from typing import Literal, NamedTuple

from amco_ray.core.cost import UNMEASURED
from amco_ray.core.queue import WorkerQueue, WorkerReport
from amco_ray.core.queued_batch import QueuedBatch
from amco_ray.service.messages import (
    HEARTBEAT_S,
    BatchReply,
    DrawRequest,
    Heartbeat,
    Node,
    PastRun,
    WorkerApi,
    WorkerProfile,
)
from amco_ray.service.notifier import Notifier
from amco_ray.service.worker.backends.protocol import (
    Backend,
    CannotLoad,
    Drawing,
    LoraMismatch,
    ServerUnavailable,
)
from amco_ray.service.worker.drawing import encode_all
from amco_ray.service.worker.helper_client import HelperClient
from amco_ray.service.worker.helper_server import HelperServer
from amco_ray.service.worker.model_runner import Aborted, ModelRunner
from amco_ray.service.worker.upkeep import Upkeep

logger = logging.getLogger("ray.serve")

_SETTLE_S = 0.01  # changes this close together share one heartbeat
_STALL_BATCHES = 3  # no step for this many times the whole batch's prediction is a stall
_STALL_LOADS, _STALL_LOAD_S = 10, 900  # and so is a load that outlasts both of these
_TIMELINE_RUNS = 200
_SERVER_S = 20.0  # the longest that a start waits for a remote server to be measured


class _Held(NamedTuple):
    request: DrawRequest
    helpers: Mapping[int, Node]
    received_at: float
    reply: "asyncio.Future[BatchReply]"


class Worker:
    """All methods run on one event loop. Drawing and encoding have a thread each."""

    def __init__(
        self,
        backend: Backend,
        max_batch: int,
        stall_s: float,
        connect: Callable[[Node], WorkerApi],
    ) -> None:
        """`connect` reaches the workers that may help."""
        self._runner, self._stall_s, self._changed = (
            ModelRunner(backend, max_batch),
            stall_s,
            Notifier(),
        )
        self._queue = WorkerQueue(UNMEASURED, time.monotonic(), backend.profile.inventory)
        self._queue.serial = time.time_ns()  # so that a restarted worker's reports count as newer
        self.upkeep = Upkeep(self._runner, self._queue, self._changed.notify)
        self._runs: deque[PastRun] = deque(maxlen=_TIMELINE_RUNS)
        self._helper_client = HelperClient(connect)
        backend.run_step = self._helper_client.run
        self._helping = helping = HelperServer(self._queue, self._runner, self._runs.append)
        self.start_helping = helping.offer
        self.run_pass = helping.help
        self.stop_helping = helping.release
        self._encoder = ThreadPoolExecutor(1, "encode")
        self._deliveries: set[asyncio.Task[None]] = set()
        self._held: dict[str, _Held] = {}
        self._followers: set[Callable[[Heartbeat], None]] = set()
        self._fault: Exception | None = None

    async def start(self) -> None:
        if self.upkeep.profile.remote:
            self.upkeep.publish("it is being measured")
        else:
            await self.upkeep.measure()
        loops = (self._work(), self._keep_reporting(), self.upkeep.keep_scanning())
        self._loops = [asyncio.create_task(each) for each in loops]
        if self.upkeep.away:
            await self._changed.wait(_SERVER_S)

    # What stations call.

    async def run(
        self, batch: QueuedBatch, request: DrawRequest, helpers: Mapping[int, Node] = {}
    ) -> BatchReply:
        """Cancelling this call gives the batch up, started or not."""
        if self.upkeep.away:
            return BatchReply("server_unavailable", self._report())
        held = self._held[batch.id] = _Held(request, helpers, time.monotonic(), asyncio.Future())
        self._queue.push(batch, held.received_at)
        if self._runner.device_lock.locked():
            self._runner.abort()
        self._changed.notify()
        try:
            return await held.reply
        except asyncio.CancelledError:
            self._withdraw(batch.id, "cancelled")
            if self._queue.running and self._queue.running.id == batch.id:
                self._runner.abort()
            raise

    async def recall(self, batch_id: str) -> None:
        self._withdraw(batch_id, "recalled")

    async def follow(self, send: Callable[[Heartbeat], None]) -> None:
        """Send a heartbeat now, after every change, and once a second anyway."""
        self._followers.add(send)
        try:
            send(self._heartbeat())
            await asyncio.Future()
        finally:
            self._followers.remove(send)

    async def describe(self) -> tuple[int, WorkerProfile]:
        return self.upkeep.profile_version, self.upkeep.profile

    async def rescan(self) -> tuple[int, WorkerProfile]:
        await self.upkeep.rescan()
        return await self.describe()

    async def past_runs(self) -> list[PastRun]:
        """With times counted from now."""
        now = time.monotonic()
        return [
            run._replace(started_s=run.started_s - now, ended_s=run.ended_s - now)
            for run in filter(None, (self._helping.run, *self._runs))
        ]

    # What the roster and Serve call.

    async def drain(self) -> None:
        """Take no new work, and return once the queue is empty."""
        self._queue.draining = True
        self._queue.serial += 1
        self._changed.notify()
        await asyncio.sleep(HEARTBEAT_S)  # for batches that were already on their way
        while self._held:
            await self._changed.wait(HEARTBEAT_S)

    async def check_health(self) -> None:
        """Serve replaces a worker that raises here."""
        for loop in self._loops:
            if loop.done():
                loop.result()
        if self._fault:
            raise self._fault
        # Stations hear of it first, and note what was running. No restart would mend a server.
        if self._stalled(patience=2) and not self.upkeep.profile.remote:
            raise RuntimeError("the pipeline makes no progress")

    # Reports.

    def _stalled(self, patience: float = 1) -> bool:
        if not (batch := self._queue.running):
            return False
        limit_s = max(self._stall_s, _STALL_BATCHES * self._queue.batch_s(batch))
        if self._runner.loading:
            limit_s = max(_STALL_LOAD_S, _STALL_LOADS * self._queue.load_s)
        return self._runner.quiet_s > patience * limit_s

    def _report(self) -> WorkerReport:
        report = self._queue.report(time.monotonic())
        return report._replace(draining=True) if self.upkeep.away else report

    def _heartbeat(self) -> Heartbeat:
        return Heartbeat(self._report(), self.upkeep.profile_version, self._stalled())

    async def _keep_reporting(self) -> None:
        while True:
            await self._changed.wait(HEARTBEAT_S)
            await asyncio.sleep(_SETTLE_S)
            heartbeat = self._heartbeat()
            for send in list(self._followers):
                send(heartbeat)

    # Batches.

    async def _work(self) -> None:
        while True:
            if self.upkeep.away and not self._queue.running:
                for batch_id in list(self._held):
                    self._withdraw(batch_id, "server_unavailable")
                await self.upkeep.try_server()
                continue
            async with self._runner.device_lock:
                batch = self._queue.running or self._start_next()
            if batch:
                await self._run_batch(batch)
            elif not (
                await self._changed.wait(self.upkeep.rechecks.wait_s) or self._helping.active
            ):
                await self.upkeep.recheck(
                    time.monotonic() - self._runs[-1].ended_s if self._runs else 0
                )

    def _start_next(self) -> QueuedBatch | None:
        for batch in self._queue.drop_expired(now := time.monotonic()):
            self._answer(batch.id, BatchReply("cancelled", self._report()))
        self._runner.begin()
        return None if self.upkeep.away else self._queue.start_next(now)

    async def _run_batch(self, batch: QueuedBatch) -> None:
        request, helpers, _, answer = self._held[batch.id]
        reply, drawn, fitted = BatchReply("done", self._report()), list[Drawing](), batch.images
        self._helper_client.begin(batch, request, helpers)
        try:
            self._queue.loaded(*(loaded := await self._runner.load(request, self._queue.memory)))
            if loaded.model_s and answer.cancelled():
                raise Aborted
            drawn, fitted = await self._runner.draw(request)
        except Exception as error:
            reply = self._failure(reply, batch, error)
        helped, saved_s = self._helper_client.end()
        if reply.outcome == "pipeline_error":
            await self._examine()

        self.upkeep.note_memory()
        now, whole = time.monotonic(), reply.outcome == "done" and fitted == batch.images
        compute_s = self._queue.finish(now, whole, saved_s)
        if fitted < batch.images:
            self._queue.cost = self._queue.cost.out_of_memory(batch.shape, 2 * fitted)
        self._runs.append(PastRun(batch.task, batch.images, now - compute_s, now))
        summary = (batch.task, batch.images, reply.outcome, compute_s)
        logger.info("request %s: batch of %d %s in %.3f s", *summary)

        self._start_next()  # before reporting, so that no station takes this worker for idle
        reply = reply._replace(compute_s=compute_s, helpers=helped)
        self._deliveries.add(
            task := asyncio.create_task(self._deliver(batch, reply, request, drawn))
        )
        task.add_done_callback(self._deliveries.discard)

    def _failure(self, reply: BatchReply, batch: QueuedBatch, error: Exception) -> BatchReply:
        if isinstance(error, Aborted):
            return reply._replace(outcome="cancelled")
        if isinstance(error, ServerUnavailable):
            self.upkeep.publish(str(error))
            return reply._replace(outcome="server_unavailable")
        if isinstance(error, CannotLoad):
            logger.warning("request %s: %s", batch.task, error)
            self.upkeep.publish()
            mismatched = isinstance(error, LoraMismatch)
            return reply._replace(
                outcome="lora_mismatch" if mismatched else "load_failed", error=str(error)
            )
        logger.error("request %s: the pipeline raised", batch.task, exc_info=error)
        return reply._replace(outcome="pipeline_error", error=f"{type(error).__name__}: {error}")

    async def _examine(self) -> None:
        """If the simplest order fails too, as after a GPU fault, the worker is at fault."""
        try:
            await self._runner.probe()
        except (ServerUnavailable, CannotLoad):
            pass
        except Exception as error:
            self._fault, self._queue.draining = error, True

    async def _deliver(
        self, batch: QueuedBatch, reply: BatchReply, request: DrawRequest, drawn: list[Drawing]
    ) -> None:
        """The next batch is being drawn meanwhile."""
        try:
            images = await asyncio.wrap_future(self._encoder.submit(encode_all, request, drawn))
            reply = reply._replace(images=images)
        except Exception as error:
            reply = self._failure(reply, batch, error)
        self._answer(batch.id, reply._replace(report=self._report()))

    def _withdraw(
        self, batch_id: str, outcome: Literal["recalled", "cancelled", "server_unavailable"]
    ) -> None:
        if self._queue.withdraw(batch_id):
            self._answer(batch_id, BatchReply(outcome, self._report()))

    def _answer(self, batch_id: str, reply: BatchReply) -> None:
        held = self._held.pop(batch_id)
        if not held.reply.done():
            held.reply.set_result(reply._replace(held_s=time.monotonic() - held.received_at))
        self._changed.notify()
