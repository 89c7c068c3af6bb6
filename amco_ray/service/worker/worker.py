"""A worker: it owns its queue, and runs one batch at a time."""

import asyncio
import contextlib
import logging
import pickle
import threading
import time
from collections import deque
from collections.abc import Callable, Mapping
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from typing import Any, Literal, NamedTuple, TypeVar

from amco_ray.core.cost import Cost, Shape
from amco_ray.core.memory import Memory
from amco_ray.core.queue import Report, Ticket, WorkerQueue
from amco_ray.service.messages import HEARTBEAT_S, Heartbeat, Node, Order, PastRun, Profile, Reply
from amco_ray.service.wire import Call
from amco_ray.service.worker import rechecks
from amco_ray.service.worker.asking import Asking
from amco_ray.service.worker.backends.protocol import Away, Backend, CannotLoad, Drawing, Mismatch
from amco_ray.service.worker.calibration import calibrate, plain_order
from amco_ray.service.worker.drawing import draw_in_parts, encode_all
from amco_ray.service.worker.helping import Helping

logger = logging.getLogger("ray.serve")
_SETTLE_S = 0.01  # changes this close together share one heartbeat
_STALL_BATCHES = 3  # no step for this many times the whole batch's prediction is a stall
_STALL_LOADS, _STALL_LOAD_S = 10, 900  # and so is a load that outlasts both of these
_RESCAN_S = 5.0
_TIMELINE_RUNS = 200
_RETURN_S, _FIRST_RETURN_S = 1.0, 20.0  # how often, and at start how long, a server is waited for
_UNMEASURED = Cost(0.0, 1.0, Shape(1, 1), 1)
T = TypeVar("T")


class _Aborted(Exception):
    pass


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
        connect: Callable[[Node], Call] | None = None,
    ) -> None:
        """Without `connect`, it asks nobody for help."""
        self._connect = connect
        self._backend, self._max_batch, self._stall_s = backend, max_batch, stall_s
        self._profile, self._edition = backend.profile, time.time_ns()
        self._thread = ThreadPoolExecutor(1, "draw")
        self._encoder = ThreadPoolExecutor(1, "encode")
        self._deliveries: set[asyncio.Task[None]] = set()
        self._abort = threading.Event()
        self._held: dict[str, _Held] = {}
        self._followers: set[Callable[[bytes], None]] = set()
        self._runs: deque[PastRun] = deque(maxlen=_TIMELINE_RUNS)
        self._news = asyncio.Event()
        self._stepped_at = time.monotonic()
        self._aside = asyncio.Lock()  # held to calibrate or to help
        self._loading = False
        self._fault: Exception | None = None
        self._away = ""
        """Why a remote server cannot be used."""

    async def start(self) -> None:
        self._queue = WorkerQueue(_UNMEASURED, time.monotonic(), self._profile.shelf)
        self._queue.serial = time.time_ns()  # so that a restarted worker's reports count as newer
        if self._profile.remote:
            self._note_away("it is being measured")
        else:
            await self._measure()
        self._asking = Asking(self._connect) if self._connect else None
        if self._asking:
            self._backend.run_step = self._asking.run
        run_pass = partial(self._on_thread, self._backend.help)
        self._helping = helping = Helping(self._queue, self._aside, run_pass, self._runs.append)
        self.offer, self.help, self.release = helping.offer, helping.help, helping.release
        loops = (self._work(), self._keep_reporting(), self._keep_scanning())
        self._loops = [asyncio.create_task(each) for each in loops]
        if self._away:
            await self._wait_for_news(_FIRST_RETURN_S)

    async def run(self, ticket: Ticket, order: Order, helpers: Mapping[int, Node] = {}) -> Reply:
        now = time.monotonic()
        if self._away:
            return Reply("away", self._report())
        held = self._held[ticket.id] = _Held(order, helpers, now, asyncio.Future())
        self._queue.push(ticket, now)
        if self._aside.locked():
            self._abort.set()
        self._changed()
        try:
            return await held.reply
        except asyncio.CancelledError:
            await self.cancel(ticket.id)
            raise

    async def recall(self, ticket_id: str) -> None:
        self._withdraw(ticket_id, "recalled")

    async def cancel(self, ticket_id: str) -> None:
        self._withdraw(ticket_id, "dropped")
        if self._queue.running and self._queue.running.id == ticket_id:
            self._abort.set()

    async def follow(self, send: Callable[[bytes], None]) -> None:
        """Send a heartbeat now, after every change, and once a second anyway."""
        self._followers.add(send)
        try:
            send(self._heartbeat())
            await asyncio.Future()
        finally:
            self._followers.remove(send)

    async def describe(self) -> tuple[int, Profile]:
        return self._edition, self._profile

    async def rescan(self) -> tuple[int, Profile]:
        try:
            await asyncio.to_thread(self._backend.rescan)
        except Away as error:
            if not self._queue.running:  # a busy server may be slow to answer
                self._note_away(str(error))
        self._publish_profile()
        return await self.describe()

    async def runs(self) -> list[PastRun]:
        """With times counted from now."""
        now = time.monotonic()
        return [
            run._replace(started_s=run.started_s - now, ended_s=run.ended_s - now)
            for run in filter(None, (self._helping.run, *self._runs))
        ]

    async def drain(self) -> None:
        """Take no new work, and return once the queue is empty."""
        self._queue.closing = True
        self._queue.serial += 1
        self._changed()
        await asyncio.sleep(HEARTBEAT_S)  # for batches that were already on their way
        while self._held:
            await self._wait_for_news(HEARTBEAT_S)

    async def check_health(self) -> None:
        """Serve replaces a worker that raises here."""
        for loop in self._loops:
            if loop.done():
                loop.result()
        if self._fault:
            raise self._fault
        # Stations hear of it first, and note what was running. No restart would mend a server.
        if self._stalled(patience=2) and not self._profile.remote:
            raise RuntimeError("the pipeline makes no progress")

    def _stalled(self, patience: float = 1) -> bool:
        if not (ticket := self._queue.running):
            return False
        limit_s = max(self._stall_s, _STALL_BATCHES * self._queue.batch_s(ticket))
        if self._loading:
            limit_s = max(_STALL_LOAD_S, _STALL_LOADS * self._queue.load_s)
        return time.monotonic() - self._stepped_at > patience * limit_s

    def _withdraw(self, ticket_id: str, outcome: Literal["recalled", "dropped", "away"]) -> None:
        if self._queue.withdraw(ticket_id):
            self._answer(ticket_id, Reply(outcome, self._report()))

    def _answer(self, ticket_id: str, reply: Reply) -> None:
        held = self._held.pop(ticket_id)
        if not held.reply.done():
            held.reply.set_result(reply._replace(held_s=time.monotonic() - held.received_at))
        self._changed()

    def _changed(self) -> None:
        self._news.set()
        self._news = asyncio.Event()

    async def _wait_for_news(self, timeout_s: float) -> bool:
        with contextlib.suppress(TimeoutError):
            async with asyncio.timeout(timeout_s):
                return await self._news.wait()
        return False

    def _report(self) -> Report:
        report = self._queue.report(time.monotonic())
        return report._replace(closing=True) if self._away else report

    def _heartbeat(self) -> bytes:
        report = self._report()
        return pickle.dumps(Heartbeat(report, self._edition, self._stalled()))

    async def _keep_reporting(self) -> None:
        while True:
            await self._wait_for_news(HEARTBEAT_S)
            await asyncio.sleep(_SETTLE_S)
            heartbeat = self._heartbeat()
            for send in list(self._followers):
                send(heartbeat)

    async def _keep_scanning(self) -> None:
        while True:
            await asyncio.sleep(_RESCAN_S)
            try:
                await self.rescan()
            except Exception:
                logger.exception("cannot look for new models")

    def _publish_profile(self) -> None:
        if (profile := self._backend.profile._replace(problem=self._away)) != self._profile:
            self._profile, self._queue.shelf = profile, profile.shelf
            self._edition += 1
            self._queue.serial += 1
            self._changed()

    def _note_away(self, why: str) -> None:
        self._away = why
        for ticket_id in list(self._held):
            self._withdraw(ticket_id, "away")
        self._publish_profile()

    async def _await_return(self) -> None:
        """A server is back once it has drawn something."""
        try:
            await asyncio.to_thread(self._backend.rescan)
            self._abort.clear()
            if self._queue.cost is _UNMEASURED:
                await self._measure()
            else:
                probe = plain_order(self._backend, steps=1)
                await self._on_thread(self._backend.draw, probe, lambda: None)
            self._queue.memory = self._backend.held()._replace(use=self._queue.memory.use)
            self._note_away("")
        except (Away, CannotLoad) as error:
            self._note_away(str(error))
            await asyncio.sleep(_RETURN_S)

    async def _measure(self) -> None:
        started = time.monotonic()
        self._queue.cost = self._first = await self._calibrate()
        self._queue.memory = Memory((self._first.shape.model,))
        self._rechecks = rechecks.Rechecks(self._first, time.monotonic() - started)

    async def _work(self) -> None:
        while True:
            if self._away and not self._queue.running:
                await self._await_return()
                continue
            async with self._aside:
                ticket = self._queue.running or self._start_next()
            if ticket:
                await self._run_batch(ticket)
            elif not await self._wait_for_news(self._rechecks.wait_s) and not (
                self._held or self._away
            ):
                await self._recheck()

    async def _on_thread(self, function: Callable[..., T], *arguments: Any) -> T:
        return await asyncio.wrap_future(self._thread.submit(function, *arguments))

    def _start_next(self) -> Ticket | None:
        now = self._stepped_at = time.monotonic()
        for ticket in self._queue.drop_expired(now):
            self._answer(ticket.id, Reply("dropped", self._queue.report(now)))
        self._abort.clear()
        return self._queue.start_next(now)

    async def _run_batch(self, ticket: Ticket) -> None:
        reply = Reply("done", self._report())
        order, helpers, *_ = self._held[ticket.id]
        if self._asking:
            self._asking.begin(ticket, order, helpers)
        drawn: list[Drawing] = []
        fitted = ticket.images
        try:
            await self._load(order)
            drawn, fitted = await self._on_thread(
                draw_in_parts, self._backend, order, self._on_step
            )
        except _Aborted:
            reply = reply._replace(outcome="dropped")
        except Away as error:
            reply = reply._replace(outcome="away")
            self._note_away(str(error))
        except CannotLoad as error:
            logger.warning("request %s: %s", ticket.task, error)
            mismatched = isinstance(error, Mismatch)
            reply = reply._replace(
                outcome="mismatched" if mismatched else "unable", error=str(error)
            )
            self._publish_profile()
        except Exception as error:
            logger.exception("request %s: the pipeline raised", ticket.task)
            reply = reply._replace(outcome="broke", error=f"{type(error).__name__}: {error}")
        helped, saved_s = self._asking.end() if self._asking else ((), 0.0)
        if reply.outcome == "broke":
            await self._examine()
        self._queue.memory = self._backend.held()._replace(use=self._queue.memory.use)
        now = time.monotonic()
        compute_s = self._queue.finish(
            now, reply.outcome == "done" and fitted == ticket.images, saved_s
        )
        if fitted < ticket.images:
            self._queue.cost = self._queue.cost.out_of_memory(ticket.shape, 2 * fitted)
        self._runs.append(PastRun(ticket.task, ticket.images, now - compute_s, now))
        summary = (ticket.task, ticket.images, reply.outcome, compute_s)
        logger.info("request %s: batch of %d %s in %.3f s", *summary)
        self._start_next()  # before reporting, so that no station takes this worker for idle
        delivery = self._deliver(
            ticket.id, reply._replace(compute_s=compute_s, helpers=helped), order, drawn
        )
        self._deliveries.add(task := asyncio.create_task(delivery))
        task.add_done_callback(self._deliveries.discard)

    async def _load(self, order: Order) -> None:
        self._loading = True
        try:
            loaded = await self._on_thread(self._backend.hold, order, self._queue.memory)
        finally:
            self._loading = False
        self._queue.loaded(*loaded)
        self._stepped_at = time.monotonic()
        if loaded.model_s:  # the batch may have been given up meanwhile
            self._on_step()

    async def _deliver(
        self, ticket_id: str, reply: Reply, order: Order, drawn: list[Drawing]
    ) -> None:
        """The next batch is being drawn meanwhile."""
        try:
            images = await asyncio.wrap_future(self._encoder.submit(encode_all, order, drawn))
            reply = reply._replace(images=images)
        except Exception as error:
            reply = reply._replace(outcome="broke", error=f"{type(error).__name__}: {error}")
        self._answer(ticket_id, reply._replace(report=self._report()))

    async def _examine(self) -> None:
        """If the simplest order fails too, as after a GPU fault, the worker is at fault."""
        order = plain_order(self._backend, steps=1)
        try:
            await self._on_thread(self._backend.hold, order, self._backend.held())
            await self._on_thread(self._backend.draw, order, lambda: None)
        except (Away, CannotLoad):
            pass
        except Exception as error:
            self._fault, self._queue.closing = error, True

    def _on_step(self) -> None:
        self._stepped_at = time.monotonic()
        if self._abort.is_set():
            raise _Aborted

    async def _recheck(self) -> None:
        rested = self._runs and time.monotonic() - self._runs[-1].ended_s > rechecks.LONGEST_WAIT_S
        if rested:
            self._believe(rechecks.forgetting(self._queue.cost, self._first))
        if self._rechecks.due(self._queue.cost):
            await self.recalibrate()

    async def recalibrate(self) -> bool:
        """False if real work cut it short, which that does at the next step."""
        async with self._aside:
            if self._held or self._helping.active or not self._queue.memory.models:
                return False
            self._abort.clear()
            try:
                probe = await self._calibrate()
            except (_Aborted, Away, CannotLoad, MemoryError):
                return False
        self._believe(self._rechecks.after(self._queue.cost, probe))
        return True

    def _believe(self, cost: Cost) -> None:
        if cost != self._queue.cost:
            self._queue.cost = cost
            self._queue.serial += 1
            self._changed()

    async def _calibrate(self) -> Cost:
        return await self._on_thread(calibrate, self._backend, self._max_batch, self._on_step)
