"""One worker's work as a station believes it to be."""

import bisect
from typing import NamedTuple

from amco_ray.core.cost import UNMEASURED, Link
from amco_ray.core.memory import Memory, Shelf
from amco_ray.core.queue import Report
from amco_ray.core.turns import Entry, foresee


class Turn(NamedTuple):
    """A new batch's place in a line."""

    after_s: float
    """The queued work that would run first, with its loads."""
    memory: Memory
    """As it would find it."""


class Line:
    """Turns are on the station's clock."""

    def __init__(self) -> None:
        self.report: Report | None = None
        """None while the worker is down."""
        self.running: Entry | None = None
        self.queued: list[Entry] = []
        self.link, self.cost, self.shelf, self.memory = Link(), UNMEASURED, Shelf(), Memory()

    def take(self, report: Report, now: float) -> None:
        self.report, self.cost, self.memory = report, report.cost, report.memory
        self.running = report.running and _shifted(report.running, now)
        self.queued = [_shifted(entry, now) for entry in report.queued]

    def add(self, entry: Entry, now: float) -> None:
        if self.running:
            bisect.insort(self.queued, entry)
            return
        load_s = self.memory.load_s(entry.shape, self.cost, self.shelf)
        self.running = entry._replace(turn_s=now, cost_s=entry.cost_s + load_s)
        self.memory = self.memory.after(entry.shape, self.shelf, entry.by_use)

    def queued_s(self) -> float:
        if all(
            not each.shape.loras and each.shape.model in self.memory.models for each in self.queued
        ):
            return sum(entry.cost_s for entry in self.queued)
        order = foresee(self.queued, self.memory, self.cost, self.shelf)
        return sum(entry.cost_s + load_s for entry, load_s, _ in order)

    def turn_of(self, new: Entry) -> Turn:
        queued, after_s, memory = list(self.queued), 0.0, self.memory
        if queued:
            queued.insert(bisect.bisect(queued, new.turn_s, key=lambda each: each.turn_s), new)
            for entry, load_s, memory in foresee(queued, self.memory, self.cost, self.shelf):  # noqa: B007
                if entry is new:
                    break
                after_s += entry.cost_s + load_s
        return Turn(after_s, memory)

    def holds(self, model: str) -> bool:
        """In memory, or about to be."""
        return model in self.memory.models or any(e.shape.model == model for e in self.queued)


def _shifted(entry: Entry, now: float) -> Entry:
    return Entry(entry.turn_s + now, *entry[1:])
