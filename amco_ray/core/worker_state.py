"""One worker's work as a station believes it to be."""

import bisect
from typing import NamedTuple

from amco_ray.core.batch_order import forecast_order
from amco_ray.core.cost import UNMEASURED, LinkCost
from amco_ray.core.memory import MemoryState, ModelInventory
from amco_ray.core.queue import WorkerReport
from amco_ray.core.queued_batch import QueuedBatch, by_turn


class QueuePosition(NamedTuple):
    """The place that a new batch would have in a worker's queue."""

    ahead_s: float
    """The queued work that would run first, with its loads."""
    memory: MemoryState
    """The worker's memory when the new batch would start."""


class WorkerState:
    """A station's record of one worker: its last report, plus the batches sent to it since.

    The times in `running` and `queued` are on the station's clock.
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

    def apply_report(self, report: WorkerReport, now: float) -> None:
        self.report = report
        self.cost = report.cost
        self.memory = report.memory
        self.running = report.running.shifted(now) if report.running else None
        self.queued = [batch.shifted(now) for batch in report.queued]

    def add_batch(self, batch: QueuedBatch, now: float) -> None:
        """Queue a batch as the worker will, or take it to start now if the worker is idle."""
        if self.running:
            bisect.insort(self.queued, batch, key=by_turn)
            return
        load_s = self.memory.load_s(batch.shape, self.cost, self.inventory)
        self.running = batch._replace(turn_s=now, cost_s=batch.cost_s + load_s)
        self.memory = self.memory.after_loading(
            batch.shape, self.inventory, evict_least_used=batch.uses_service_rules
        )

    def mark_down(self) -> None:
        """Forget its work. What was measured of it is kept."""
        self.report = None
        self.running = None
        self.queued = []

    def batches(self) -> list[QueuedBatch]:
        """The running batch, if there is one, and then the queued ones."""
        return [self.running, *self.queued] if self.running else list(self.queued)

    def queued_s(self) -> float:
        """The time of the queued batches with their loads, without the running batch."""
        may_load = any(
            batch.shape.loras or batch.shape.model not in self.memory.models
            for batch in self.queued
        )
        if not may_load:
            return sum(batch.cost_s for batch in self.queued)
        order = forecast_order(self.queued, self.memory, self.cost, self.inventory)
        return sum(batch.cost_s + load_s for batch, load_s, _ in order)

    def position_of(self, new: QueuedBatch) -> QueuePosition:
        """Where `new` would come if it were queued now."""
        if not self.queued:
            return QueuePosition(0.0, self.memory)
        queued = list(self.queued)
        bisect.insort(queued, new, key=lambda batch: batch.turn_s)
        ahead_s = 0.0
        for batch, load_s, memory in forecast_order(queued, self.memory, self.cost, self.inventory):
            if batch is new:
                return QueuePosition(ahead_s, memory)
            ahead_s += batch.cost_s + load_s
        raise AssertionError("the forecast left out a batch")

    def holds(self, model: str) -> bool:
        """Whether the model is in memory, or a queued batch will load it."""
        if model in self.memory.models:
            return True
        return any(batch.shape.model == model for batch in self.queued)
