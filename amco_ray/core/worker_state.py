"""One worker's work as a station believes it to be."""

import bisect
from collections.abc import Collection
from typing import NamedTuple

from amco_ray.core.batch_order import forecast_order
from amco_ray.core.cost import UNMEASURED, LinkCost
from amco_ray.core.memory import MemoryState, ModelInventory
from amco_ray.core.queue import WorkerReport
from amco_ray.core.queued_batch import QueuedBatch, by_turn
from amco_ray.core.reading import NO_HEAD_START, HeadStart, Reading


class QueuePosition(NamedTuple):
    """The place that a new batch would have in a worker's queue."""

    ahead_s: float
    """The queued work that would run first, with its loads."""
    memory: MemoryState
    """The worker's memory when the new batch would start."""
    head_start: HeadStart
    overtaken: int
    """How many queued batches would run after it."""


class WorkerState:
    """A station's record of one worker: its last report, plus the batches sent to it since.

    The times in `running`, `queued` and `reading` are on the station's clock.
    """

    def __init__(self) -> None:
        self.report: WorkerReport | None = None
        """None while the worker is down."""
        self.running: QueuedBatch | None = None
        self.queued: list[QueuedBatch] = []
        """Sorted by turn."""
        self.link_cost = LinkCost()
        self.cost = UNMEASURED
        self.inventory = ModelInventory()
        self.memory = MemoryState()
        self.reading: Reading | None = None
        self._loading_ends_at = 0.0  # of the running batch

    def apply_report(self, report: WorkerReport, now: float) -> None:
        self.report = report
        self.cost = report.cost
        self.memory = report.memory
        self.running = report.running.shifted(now) if report.running else None
        self.queued = [batch.shifted(now) for batch in report.queued]
        self.reading = report.reading.shifted(now) if report.reading else None
        self._loading_ends_at = now + report.loading_ends_s

    def restore_turns(self, sent: Collection[QueuedBatch]) -> None:
        """Give the station's own queued batches the turns with which it sent them.

        A turn comes back later by the time that the batch and the report spent on the link. More
        of a task would then seem to go ahead of that task's own batches, and of others just before.
        """
        if not sent or not self.queued:
            return
        turns = {batch.id: batch.turn_s for batch in sent}
        self.queued = [
            batch._replace(turn_s=turns[batch.id]) if batch.id in turns else batch
            for batch in self.queued
        ]
        self.queued.sort(key=lambda batch: batch.turn_s)

    def add_batch(self, batch: QueuedBatch, now: float) -> None:
        """Queue a batch as the worker will, or take it to start now if the worker is idle."""
        if self.running:
            bisect.insort(self.queued, batch, key=by_turn)
            return
        if self.reading and not self.memory.holds(batch.shape.model):
            self.memory = self.memory.without(self.reading.model, self.reading.loras)
            self.reading = None
        load = self.memory.load_time(batch.shape, self.cost, self.inventory)
        load_s = self._head_start(now).wait_s(batch.shape, load)
        self._loading_ends_at = now + load_s
        self.running = batch._replace(turn_s=now, cost_s=batch.cost_s + load_s)
        self.memory = self.memory.after_loading(
            batch.shape, self.inventory, evict_least_used=batch.uses_service_rules
        )

    def mark_down(self) -> None:
        """Forget its work. What was measured of it is kept."""
        self.report = None
        self.running = None
        self.queued = []
        self.reading = None

    def batches(self) -> list[QueuedBatch]:
        """The running batch, if there is one, and then the queued ones."""
        return [self.running, *self.queued] if self.running else list(self.queued)

    def share_drawn(self, now: float) -> float | None:
        """The share of the running batch that is done, by its reported steps or else by its time.

        None if it waits behind other people's work on a remote server.
        """
        assert self.running and self.report
        reported = self.report.running
        if reported and reported.id == self.running.id and self.report.share_drawn is not None:
            return self.report.share_drawn or None
        if self.report.others_s:
            return None
        return min((now - self.running.started_at) / self.running.cost_s, 1)

    def queued_s(self, now: float) -> float:
        """The time of the queued batches with their loads, without the running batch."""
        may_load = any(
            batch.shape.loras or batch.shape.model not in self.memory.models
            for batch in self.queued
        )
        if not may_load:
            return sum(batch.cost_s for batch in self.queued)
        order = forecast_order(
            self.queued, self.memory, self.cost, self.inventory, self._head_start(now)
        )
        return sum(forecast.batch.cost_s + forecast.load_s for forecast in order)

    def position_of(self, new: QueuedBatch, now: float) -> QueuePosition:
        """Where `new` would come if it were queued now."""
        head_start = self._head_start(now)
        if not self.queued:
            return QueuePosition(0.0, self.memory, head_start, overtaken=0)
        queued = list(self.queued)
        bisect.insort(queued, new, key=lambda batch: batch.turn_s)
        ahead_s = 0.0
        overtaken = len(self.queued)
        for forecast in forecast_order(queued, self.memory, self.cost, self.inventory, head_start):
            if forecast.batch is new:
                return QueuePosition(ahead_s, forecast.memory, forecast.head_start, overtaken)
            ahead_s += forecast.batch.cost_s + forecast.load_s
            overtaken -= 1
        raise AssertionError("the forecast left out a batch")

    def holds(self, model: str) -> bool:
        """Whether the model is on the device, or a queued batch will load it."""
        if model in self.memory.models:
            return True
        return any(batch.shape.model == model for batch in self.queued)

    def _head_start(self, now: float) -> HeadStart:
        """How far reading is ahead of the batch that starts next."""
        if not self.inventory.max_cached:
            return NO_HEAD_START
        if not self.running:
            return HeadStart.at(now, now, self.reading)
        starts_at = max(now, self.running.started_at + self.running.cost_s)
        return HeadStart.at(starts_at, max(now, self._loading_ends_at), self.reading)
