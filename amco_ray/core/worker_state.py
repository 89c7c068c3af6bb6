"""One worker's work as a station believes it to be."""

import bisect
from typing import NamedTuple

from amco_ray.core.batch_order import foresee
from amco_ray.core.cost import UNMEASURED, LinkCost
from amco_ray.core.memory import MemoryState, ModelInventory
from amco_ray.core.queue import WorkerReport
from amco_ray.core.queued_batch import QueuedBatch, by_turn


class QueuePosition(NamedTuple):
    """A new batch's place in a line."""

    after_s: float
    """The queued work that would run first, with its loads."""
    memory: MemoryState
    """As it would find it."""


class WorkerState:
    """Turns are on the station's clock."""

    def __init__(self) -> None:
        self.report: WorkerReport | None = None
        """None while the worker is down."""
        self.running: QueuedBatch | None = None
        self.queued: list[QueuedBatch] = []
        self.link_cost, self.cost, self.inventory, self.memory = (
            LinkCost(),
            UNMEASURED,
            ModelInventory(),
            MemoryState(),
        )

    def take(self, report: WorkerReport, now: float) -> None:
        self.report, self.cost, self.memory = report, report.cost, report.memory
        self.running = report.running and report.running.shifted(now)
        self.queued = [entry.shifted(now) for entry in report.queued]

    def add(self, entry: QueuedBatch, now: float) -> None:
        if self.running:
            bisect.insort(self.queued, entry, key=by_turn)
            return
        load_s = self.memory.load_s(entry.shape, self.cost, self.inventory)
        self.running = entry._replace(turn_s=now, cost_s=entry.cost_s + load_s)
        self.memory = self.memory.after_loading(entry.shape, self.inventory, entry.by_use)

    def queued_s(self) -> float:
        if all(
            not each.shape.loras and each.shape.model in self.memory.models for each in self.queued
        ):
            return sum(entry.cost_s for entry in self.queued)
        order = foresee(self.queued, self.memory, self.cost, self.inventory)
        return sum(entry.cost_s + load_s for entry, load_s, _ in order)

    def position_of(self, new: QueuedBatch) -> QueuePosition:
        queued, after_s, memory = list(self.queued), 0.0, self.memory
        if queued:
            queued.insert(bisect.bisect(queued, new.turn_s, key=lambda each: each.turn_s), new)
            for entry, load_s, memory in foresee(queued, self.memory, self.cost, self.inventory):  # noqa: B007
                if entry is new:
                    break
                after_s += entry.cost_s + load_s
        return QueuePosition(after_s, memory)

    def holds(self, model: str) -> bool:
        """In memory, or about to be."""
        return model in self.memory.models or any(e.shape.model == model for e in self.queued)
