"""A worker: it owns its queue, and runs one batch at a time."""

import asyncio
import contextlib
import logging
import math
import threading
import time
from collections import deque
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace
from typing import Literal, NamedTuple

from amco_ray.core.cost import Cost
from amco_ray.core.queue import Ticket, WorkerQueue
from amco_ray.service.messages import HEARTBEAT_S, Heartbeat, Order, PastRun, Reply
from amco_ray.service.worker.backends.protocol import Backend, Drawing
from amco_ray.service.worker.calibration import calibrate, plain_order
from amco_ray.service.worker.drawing import draw_in_parts, encode_all

logger = logging.getLogger("ray.serve")
_SETTLE_S = 0.01  # changes this close together share one heartbeat
_STALL_BATCHES = 3  # no step for this many times the whole batch's prediction is a stall
_RECHECK_S = (5.0, 600.0)  # the first and the longest idle time before calibrating again
_SLOWED = 1.5


class _Aborted(Exception):
    pass


class _Held(NamedTuple):
    order: Order
    received_at: float
    reply: "asyncio.Future[Reply]"


class Worker:
    """All methods run on one event loop. Drawing and encoding have a thread each."""

    def __init__(self, backend: Backend, steps: int, max_batch: int, stall_s: float) -> None:
        self._backend, self._steps, self._stall_s = backend, steps, stall_s
        self._max_batch = max_batch
        self._thread = ThreadPoolExecutor(1, "draw")
        self._encoder = ThreadPoolExecutor(1, "encode")
        self._deliveries: set[asyncio.Task[None]] = set()
        self._abort = threading.Event()
        self._held: dict[str, _Held] = {}
        self._unwanted: deque[tuple[str, Literal["recalled", "dropped"]]] = deque(maxlen=256)
        self._runs: deque[PastRun] = deque(maxlen=64)
        self._news = asyncio.Event()
        self._stepped_at = time.monotonic()
        self._calibrating = asyncio.Lock()
        self._fastest_s = 0.0
        self._fault: Exception | None = None

    async def start(self) -> None:
        self._queue = WorkerQueue(await self._calibrate(), time.monotonic())
        self._queue.serial = time.time_ns()  # so that a restarted worker's reports count as newer
        self._loop = asyncio.create_task(self._work())

    async def run(self, ticket: Ticket, order: Order) -> Reply:
        now = time.monotonic()
        # Serve does not keep calls in order, so a batch can arrive after its own recall.
        for ticket_id, outcome in self._unwanted:
            if ticket_id == ticket.id:
                return Reply(outcome, self._queue.report(now))
        held = self._held[ticket.id] = _Held(order, now, asyncio.Future())
        self._queue.push(ticket, now)
        if self._calibrating.locked():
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

    async def watch(self, serial: int) -> Heartbeat:
        """Answer as soon as anything is newer than `serial`, and within a heartbeat anyway."""
        if serial == self._queue.serial:
            await self._wait_for_news(HEARTBEAT_S)
        await asyncio.sleep(_SETTLE_S)
        now = time.monotonic()
        runs = tuple(
            run._replace(started_s=run.started_s - now, ended_s=run.ended_s - now)
            for run in self._runs
            if run.serial > serial
        )
        return Heartbeat(self._queue.report(now), self._backend.profile, self._stalled(), runs)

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
        if self._loop.done():
            self._loop.result()
        if self._fault:
            raise self._fault
        if self._stalled(patience=2):  # stations hear of it first, and note what was running
            raise RuntimeError("the pipeline makes no progress")

    def _stalled(self, patience: float = 1) -> bool:
        if not (ticket := self._queue.running):
            return False
        expected_s = self._queue.cost.batch_s(ticket.shape, ticket.images)
        limit_s = max(self._stall_s, _STALL_BATCHES * expected_s)
        return time.monotonic() - self._stepped_at > patience * limit_s

    def _withdraw(self, ticket_id: str, outcome: Literal["recalled", "dropped"]) -> None:
        if self._queue.withdraw(ticket_id):
            self._answer(ticket_id, Reply(outcome, self._queue.report(time.monotonic())))
        elif ticket_id not in self._held:
            self._unwanted.append((ticket_id, outcome))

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

    async def _work(self) -> None:
        idle_s = _RECHECK_S[0]
        while True:
            async with self._calibrating:
                ticket = self._queue.running or self._start_next()
            if ticket:
                await self._run_batch(ticket)
            elif not await self._wait_for_news(idle_s) and not self._held:
                idle_s = await self._recheck(idle_s)

    def _start_next(self) -> Ticket | None:
        now = self._stepped_at = time.monotonic()
        for ticket in self._queue.drop_expired(now):
            self._answer(ticket.id, Reply("dropped", self._queue.report(now)))
        self._abort.clear()
        return self._queue.start_next(now)

    async def _run_batch(self, ticket: Ticket) -> None:
        reply = Reply("done", self._queue.report(time.monotonic()))
        order = self._held[ticket.id].order
        drawn: list[Drawing] = []
        try:
            drawing = self._thread.submit(draw_in_parts, self._backend, order, self._on_step)
            drawn, fitted = await asyncio.wrap_future(drawing)
        except _Aborted:
            reply, fitted = reply._replace(outcome="dropped"), ticket.images
        except Exception as error:
            logger.exception("request %s: the pipeline raised", ticket.task)
            problem = f"{type(error).__name__}: {error}"
            reply, fitted = reply._replace(outcome="broke", error=problem), ticket.images
            await self._examine()
        now = time.monotonic()
        compute_s = self._queue.finish(now, reply.outcome == "done" and fitted == ticket.images)
        if fitted < ticket.images:
            self._queue.cost = self._queue.cost.out_of_memory(ticket.shape, 2 * fitted)
        self._runs.append(
            PastRun(self._queue.serial, ticket.task, ticket.images, now - compute_s, now)
        )
        summary = (ticket.task, ticket.images, reply.outcome, compute_s)
        logger.info("request %s: batch of %d %s in %.3f s", *summary)
        self._start_next()  # before reporting, so that no station takes this worker for idle
        delivery = self._deliver(ticket.id, reply._replace(compute_s=compute_s), order, drawn)
        self._deliveries.add(task := asyncio.create_task(delivery))
        task.add_done_callback(self._deliveries.discard)

    async def _deliver(
        self, ticket_id: str, reply: Reply, order: Order, drawn: list[Drawing]
    ) -> None:
        """The next batch is being drawn meanwhile."""
        try:
            images = await asyncio.wrap_future(self._encoder.submit(encode_all, order, drawn))
            reply = reply._replace(images=images)
        except Exception as error:
            reply = reply._replace(outcome="broke", error=f"{type(error).__name__}: {error}")
        self._answer(ticket_id, reply._replace(report=self._queue.report(time.monotonic())))

    async def _examine(self) -> None:
        """If the simplest order fails too, as after a GPU fault, the worker is at fault."""
        order = plain_order(self._backend, steps=1)
        try:
            await asyncio.wrap_future(self._thread.submit(self._backend.draw, order, lambda: None))
        except Exception as error:
            self._fault, self._queue.closing = error, True

    def _on_step(self) -> None:
        self._stepped_at = time.monotonic()
        if self._abort.is_set():
            raise _Aborted

    async def _recheck(self, idle_s: float) -> float:
        """Doubt slow times after `idle_s` without work, and return how long to wait next.

        A worker that was measured in a slow moment gets no work, so nothing else would clear its
        name.
        """
        first_s, longest_s = _RECHECK_S
        cost = self._queue.cost
        if cost.corrections and time.monotonic() - self._runs[-1].ended_s > longest_s:
            self._believe(replace(cost, corrections={}))  # calibration times only one shape
        if cost.one_image_s <= _SLOWED * self._fastest_s:
            return first_s
        return min(2 * idle_s, longest_s) if await self.recalibrate() else idle_s

    async def recalibrate(self) -> bool:
        """False if real work cut it short, which that does at the next step."""
        async with self._calibrating:
            if self._held:
                return False
            self._abort.clear()
            try:
                cost = await self._calibrate()
            except _Aborted:
                return False
        self._fastest_s = min(self._fastest_s or math.inf, cost.one_image_s)
        known = self._queue.cost
        # Only real batches may raise the times. One slow probe would keep all work away, and with
        # it every chance to learn better.
        if cost.one_image_s < known.one_image_s:
            self._believe(replace(known, setup_s=cost.setup_s, per_image_s=cost.per_image_s))
        return True

    def _believe(self, cost: Cost) -> None:
        self._queue.cost = cost
        self._queue.serial += 1
        self._changed()

    async def _calibrate(self) -> Cost:
        arguments = (self._backend, self._steps, self._max_batch, self._on_step)
        return await asyncio.wrap_future(self._thread.submit(calibrate, *arguments))
