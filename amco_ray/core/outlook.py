"""A station's picture of the workers: their last reports, plus what it has sent since."""

import bisect
from collections.abc import Iterable

import numpy as np

from amco_ray.core.cost import Cost, Link, Shape
from amco_ray.core.queue import Entry, Report
from amco_ray.core.task import View

_PRICED_SHAPES = 32
# The rows of the totals, in the order that `_total` gives them.
_LATENCY, _DUE_AT, _QUEUED, _LAST_TURN_AT, _IMAGES, _TASKS, _PER_MBIT, _SPEED, _LOAD = range(9)
_UNKNOWN = Cost(0.0, 1.0, Shape(1, 1), 1)


class Line:
    """One worker's work as the station believes it to be. Turns are on the station's clock."""

    def __init__(self) -> None:
        self.report: Report | None = None
        """None while the worker is down."""
        self.running: Entry | None = None
        self.queued: list[Entry] = []
        self.link = Link()

    def add(self, entry: Entry, now: float) -> None:
        if self.running:
            bisect.insort(self.queued, entry)
        else:
            self.running = entry._replace(turn_s=now)


class Outlook:
    """Totals are kept in arrays, so that a view of hundreds of workers takes microseconds."""

    def __init__(self, nodes: int, rng: np.random.Generator) -> None:
        self.lines: list[Line] = []
        self._rng = rng
        self._totals = np.empty((9, 0))
        self._costs: list[Cost] = []
        self._prices: dict[Shape, tuple[np.ndarray, set[int]]] = {}
        self.grow(nodes)

    def grow(self, nodes: int) -> None:
        """New workers count as down until they report."""
        known = len(self.lines)
        if nodes <= known:
            return
        self.lines += [Line() for _ in range(nodes - known)]
        self._costs += [_UNKNOWN] * (nodes - known)
        self._totals = np.pad(self._totals, ((0, 0), (0, nodes - known)))
        self._prices.clear()
        for worker in range(known, nodes):
            self._total(worker)

    def heard(self, worker: int, report: Report, sent: Iterable[Entry], now: float) -> None:
        """Take in a report. `sent` is this station's unanswered batches there."""
        line = self.lines[worker]
        if line.report and report.serial < line.report.serial:
            return
        if report.closing:
            self.lost(worker)
            return
        line.report = report
        line.running = report.running and _shifted(report.running, now)
        line.queued = [_shifted(entry, now) for entry in report.queued]
        seen = {entry.id for entry in (report.running, *report.queued) if entry}
        for entry in sent:
            if entry.id not in seen:
                line.add(entry, now)
        if report.cost is not self._costs[worker]:
            self._costs[worker] = report.cost
            for _, stale in self._prices.values():
                stale.add(worker)
        self._total(worker)

    def sent(self, worker: int, entry: Entry, now: float) -> None:
        self.lines[worker].add(entry, now)
        self._total(worker)

    def lost(self, worker: int) -> None:
        line = self.lines[worker]
        line.report, line.running, line.queued = None, None, []
        self._total(worker)

    def up(self) -> np.ndarray:
        return np.flatnonzero(self._totals[_LATENCY] < np.inf)

    def idle(self) -> list[int]:
        return [j for j, line in enumerate(self.lines) if line.report and not line.running]

    def queued_images(self) -> int:
        return int(self._totals[_IMAGES].sum())

    def backlog_s(self, now: float) -> np.ndarray:
        due_at, queued_s = self._totals[_DUE_AT], self._totals[_QUEUED]
        # An overdue batch is taken to need as long again as it has overrun.
        return np.where(due_at > -np.inf, np.abs(due_at - now), 0.0) + queued_s

    def prices(self, shape: Shape) -> np.ndarray:
        """Rows of set-up time, per-image time and batch size."""
        if shape not in self._prices:
            if len(self._prices) >= _PRICED_SHAPES:
                del self._prices[next(iter(self._prices))]
            self._prices[shape] = (np.empty((3, len(self.lines))), set(range(len(self.lines))))
        prices, stale = self._prices[shape]
        while stale:
            worker = stale.pop()
            prices[:, worker] = self._costs[worker].price(shape)
        return prices

    def view(self, shape: Shape, images: int, size_mbit: float, turn_at: float, now: float) -> View:
        """The view for a task that would queue with the given turn."""
        latency_s, _, _, last_turn_at, backlog, tasks, per_mbit_s, speed, load = self._totals
        setup_s, per_image_s, batch = self.prices(shape)
        backlog_s = self.backlog_s(now)
        wait_s = backlog_s + latency_s
        for worker in np.flatnonzero(last_turn_at > turn_at).tolist():
            for entry in reversed(self.lines[worker].queued):
                if entry.turn_s <= turn_at:
                    break
                wait_s[worker] -= entry.cost_s
        return View(
            wait_s=wait_s,
            whole_s=images * per_image_s + size_mbit * per_mbit_s,
            setup_s=setup_s.copy(),
            batch=batch.astype(np.int64),
            backlog_s=backlog_s,
            backlog=backlog.copy(),
            tasks=tasks.copy(),
            load=float(speed @ load / (speed.sum() or 1.0)),
            rng=self._rng,
        )

    def _total(self, worker: int) -> None:
        line = self.lines[worker]
        report, running, queued = line.report, line.running, line.queued
        entries = [running, *queued] if running else queued
        self._totals[:, worker] = (
            line.link.latency_s if report else np.inf,
            running.turn_s + running.cost_s if running else -np.inf,
            sum(entry.cost_s for entry in queued),
            queued[-1].turn_s if queued else -np.inf,
            sum(entry.images for entry in entries),
            len({entry.task for entry in entries}),
            line.link.per_mbit_s,
            1 / report.cost.per_image_s if report else 0.0,
            report.load if report else 0.0,
        )


def _shifted(entry: Entry, now: float) -> Entry:
    return Entry(entry.turn_s + now, *entry[1:])
