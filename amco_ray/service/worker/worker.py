"""A worker: it owns its queue, and runs one batch at a time."""

import asyncio
import logging
import pickle
import time
from collections import deque
from collections.abc import Callable, Mapping
from concurrent.futures import ThreadPoolExecutor
from typing import Literal, NamedTuple

from amco_ray.core.cost import UNMEASURED
from amco_ray.core.queue import Report, Ticket, WorkerQueue
from amco_ray.service.messages import HEARTBEAT_S, Heartbeat, Node, Order, PastRun, Profile, Reply
from amco_ray.service.news import News
from amco_ray.service.wire import Call, Peer
from amco_ray.service.worker.asking import Asking
from amco_ray.service.worker.backends.protocol import Away, Backend, CannotLoad, Drawing, Mismatch
from amco_ray.service.worker.drawing import encode_all
from amco_ray.service.worker.easel import Aborted, Easel
from amco_ray.service.worker.helping import Helping
from amco_ray.service.worker.upkeep import Upkeep

logger = logging.getLogger("ray.serve")

_SETTLE_S = 0.01  # changes this close together share one heartbeat
_STALL_BATCHES = 3  # no step for this many times the whole batch's prediction is a stall
_STALL_LOADS, _STALL_LOAD_S = 10, 900  # and so is a load that outlasts both of these
_TIMELINE_RUNS = 200
_SERVER_S = 20.0  # the longest that a start waits for a remote server to be measured


class _Held(NamedTuple):
    order: Order
    helpers: Mapping[int, Node]
    received_at: float
    reply: "asyncio.Future[Reply]"


class Worker:
    """All methods run on one event loop. Drawing and encoding have a thread each."""

    def __init__(
        self,
        backend: Backend,
        max_batch: int,
        stall_s: float,
        connect: Callable[[Node], Call] = lambda node: Peer(lambda: None, b""),
    ) -> None:
        """`connect` reaches the workers that may help."""
        self._easel, self._stall_s, self._news = Easel(backend, max_batch), stall_s, News()
        self._queue = WorkerQueue(UNMEASURED, time.monotonic(), backend.profile.shelf)
        self._queue.serial = time.time_ns()  # so that a restarted worker's reports count as newer
        self.upkeep = Upkeep(self._easel, self._queue, self._news.tell)
        self._runs: deque[PastRun] = deque(maxlen=_TIMELINE_RUNS)
        self._asking = Asking(connect)
        backend.run_step = self._asking.run
        self._helping = helping = Helping(self._queue, self._easel, self._runs.append)
        self.offer, self.help, self.release = helping.offer, helping.help, helping.release
        self._encoder = ThreadPoolExecutor(1, "encode")
        self._deliveries: set[asyncio.Task[None]] = set()
        self._held: dict[str, _Held] = {}
        self._followers: set[Callable[[bytes], None]] = set()
        self._fault: Exception | None = None

    async def start(self) -> None:
        if self.upkeep.profile.remote:
            self.upkeep.publish("it is being measured")
        else:
            await self.upkeep.measure()
        loops = (self._work(), self._keep_reporting(), self.upkeep.keep_scanning())
        self._loops = [asyncio.create_task(each) for each in loops]
        if self.upkeep.away:
            await self._news.wait(_SERVER_S)

    # What stations call.

    async def run(self, ticket: Ticket, order: Order, helpers: Mapping[int, Node] = {}) -> Reply:
        """Cancelling this call gives the batch up, started or not."""
        if self.upkeep.away:
            return Reply("away", self._report())
        held = self._held[ticket.id] = _Held(order, helpers, time.monotonic(), asyncio.Future())
        self._queue.push(ticket, held.received_at)
        if self._easel.aside.locked():
            self._easel.abort()
        self._news.tell()
        try:
            return await held.reply
        except asyncio.CancelledError:
            self._withdraw(ticket.id, "dropped")
            if self._queue.running is ticket:
                self._easel.abort()
            raise

    async def recall(self, ticket_id: str) -> None:
        self._withdraw(ticket_id, "recalled")

    async def follow(self, send: Callable[[bytes], None]) -> None:
        """Send a heartbeat now, after every change, and once a second anyway."""
        self._followers.add(send)
        try:
            send(self._heartbeat())
            await asyncio.Future()
        finally:
            self._followers.remove(send)

    async def describe(self) -> tuple[int, Profile]:
        return self.upkeep.edition, self.upkeep.profile

    async def rescan(self) -> tuple[int, Profile]:
        await self.upkeep.rescan()
        return await self.describe()

    async def runs(self) -> list[PastRun]:
        """With times counted from now."""
        now = time.monotonic()
        return [
            run._replace(started_s=run.started_s - now, ended_s=run.ended_s - now)
            for run in filter(None, (self._helping.run, *self._runs))
        ]

    # What the roster and Serve call.

    async def drain(self) -> None:
        """Take no new work, and return once the queue is empty."""
        self._queue.closing = True
        self._queue.serial += 1
        self._news.tell()
        await asyncio.sleep(HEARTBEAT_S)  # for batches that were already on their way
        while self._held:
            await self._news.wait(HEARTBEAT_S)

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
        if not (ticket := self._queue.running):
            return False
        limit_s = max(self._stall_s, _STALL_BATCHES * self._queue.batch_s(ticket))
        if self._easel.loading:
            limit_s = max(_STALL_LOAD_S, _STALL_LOADS * self._queue.load_s)
        return self._easel.quiet_s > patience * limit_s

    def _report(self) -> Report:
        report = self._queue.report(time.monotonic())
        return report._replace(closing=True) if self.upkeep.away else report

    def _heartbeat(self) -> bytes:
        return pickle.dumps(Heartbeat(self._report(), self.upkeep.edition, self._stalled()))

    async def _keep_reporting(self) -> None:
        while True:
            await self._news.wait(HEARTBEAT_S)
            await asyncio.sleep(_SETTLE_S)
            heartbeat = self._heartbeat()
            for send in list(self._followers):
                send(heartbeat)

    # Batches.

    async def _work(self) -> None:
        while True:
            if self.upkeep.away and not self._queue.running:
                for ticket_id in list(self._held):
                    self._withdraw(ticket_id, "away")
                await self.upkeep.try_server()
                continue
            async with self._easel.aside:
                ticket = self._queue.running or self._start_next()
            if ticket:
                await self._run_batch(ticket)
            elif not (await self._news.wait(self.upkeep.rechecks.wait_s) or self._helping.active):
                await self.upkeep.recheck(
                    time.monotonic() - self._runs[-1].ended_s if self._runs else 0
                )

    def _start_next(self) -> Ticket | None:
        for ticket in self._queue.drop_expired(now := time.monotonic()):
            self._answer(ticket.id, Reply("dropped", self._report()))
        self._easel.begin()
        return None if self.upkeep.away else self._queue.start_next(now)

    async def _run_batch(self, ticket: Ticket) -> None:
        order, helpers, _, answer = self._held[ticket.id]
        reply, drawn, fitted = Reply("done", self._report()), list[Drawing](), ticket.images
        self._asking.begin(ticket, order, helpers)
        try:
            self._queue.loaded(*(loaded := await self._easel.load(order, self._queue.memory)))
            if loaded.model_s and answer.cancelled():
                raise Aborted
            drawn, fitted = await self._easel.draw(order)
        except Exception as error:
            reply = self._failure(reply, ticket, error)
        helped, saved_s = self._asking.end()
        if reply.outcome == "broke":
            await self._examine()

        self.upkeep.note_memory()
        now, whole = time.monotonic(), reply.outcome == "done" and fitted == ticket.images
        compute_s = self._queue.finish(now, whole, saved_s)
        if fitted < ticket.images:
            self._queue.cost = self._queue.cost.out_of_memory(ticket.shape, 2 * fitted)
        self._runs.append(PastRun(ticket.task, ticket.images, now - compute_s, now))
        summary = (ticket.task, ticket.images, reply.outcome, compute_s)
        logger.info("request %s: batch of %d %s in %.3f s", *summary)

        self._start_next()  # before reporting, so that no station takes this worker for idle
        reply = reply._replace(compute_s=compute_s, helpers=helped)
        self._deliveries.add(
            task := asyncio.create_task(self._deliver(ticket, reply, order, drawn))
        )
        task.add_done_callback(self._deliveries.discard)

    def _failure(self, reply: Reply, ticket: Ticket, error: Exception) -> Reply:
        if isinstance(error, Aborted):
            return reply._replace(outcome="dropped")
        if isinstance(error, Away):
            self.upkeep.publish(str(error))
            return reply._replace(outcome="away")
        if isinstance(error, CannotLoad):
            logger.warning("request %s: %s", ticket.task, error)
            self.upkeep.publish()
            mismatched = isinstance(error, Mismatch)
            return reply._replace(
                outcome="mismatched" if mismatched else "unable", error=str(error)
            )
        logger.error("request %s: the pipeline raised", ticket.task, exc_info=error)
        return reply._replace(outcome="broke", error=f"{type(error).__name__}: {error}")

    async def _examine(self) -> None:
        """If the simplest order fails too, as after a GPU fault, the worker is at fault."""
        try:
            await self._easel.probe()
        except (Away, CannotLoad):
            pass
        except Exception as error:
            self._fault, self._queue.closing = error, True

    async def _deliver(
        self, ticket: Ticket, reply: Reply, order: Order, drawn: list[Drawing]
    ) -> None:
        """The next batch is being drawn meanwhile."""
        try:
            images = await asyncio.wrap_future(self._encoder.submit(encode_all, order, drawn))
            reply = reply._replace(images=images)
        except Exception as error:
            reply = self._failure(reply, ticket, error)
        self._answer(ticket.id, reply._replace(report=self._report()))

    def _withdraw(self, ticket_id: str, outcome: Literal["recalled", "dropped", "away"]) -> None:
        if self._queue.withdraw(ticket_id):
            self._answer(ticket_id, Reply(outcome, self._report()))

    def _answer(self, ticket_id: str, reply: Reply) -> None:
        held = self._held.pop(ticket_id)
        if not held.reply.done():
            held.reply.set_result(reply._replace(held_s=time.monotonic() - held.received_at))
        self._news.tell()
