"""A station's picture of the workers: their last reports, plus what it has sent since."""

from collections.abc import Collection, Iterable

import numpy as np

from amco_ray.core.cost import Shape
from amco_ray.core.estimates import loads_of, prices_of
from amco_ray.core.memory import MemoryState, ModelInventory
from amco_ray.core.queue import WorkerReport
from amco_ray.core.queued_batch import QueuedBatch
from amco_ray.core.task import Loads, View
from amco_ray.core.worker_state import WorkerState

_PRICED_SHAPES = 32
# The rows of the totals, in the order that `_total` gives them.
_LATENCY, _DUE_AT, _QUEUED, _LAST_TURN_AT, _IMAGES, _TASKS, _PER_MBIT, _SPEED, _LOAD = range(9)


class ClusterState:
    """Totals are kept in arrays, so that a view of hundreds of workers takes microseconds."""

    def __init__(self, nodes: int, rng: np.random.Generator) -> None:
        self.workers: list[WorkerState] = []
        self._rng = rng
        self._totals = np.empty((9, 0))
        self._models = {""}  # all that any shelf has ever had, or "" before any is known
        self._prices: dict[Shape, tuple[np.ndarray, set[int]]] = {}
        self.grow(nodes)

    def grow(self, nodes: int) -> None:
        """New workers count as down until they report."""
        known = len(self.workers)
        if nodes <= known:
            return
        self.workers += [WorkerState() for _ in range(nodes - known)]
        self._totals = np.pad(self._totals, ((0, 0), (0, nodes - known)))
        self._prices.clear()
        for worker in range(known, nodes):
            self._total(worker)

    def set_inventory(self, worker: int, inventory: ModelInventory) -> None:
        self.workers[worker].inventory = inventory
        self._models = self._models - {""} | inventory.sizes.keys()
        self._prices.clear()

    def apply_report(
        self, worker: int, report: WorkerReport, sent: Iterable[QueuedBatch], now: float
    ) -> None:
        """Take in a report. `sent` is this station's unanswered batches there."""
        line = self.workers[worker]
        if line.report and report.serial < line.report.serial:
            return
        if report.draining:
            self.mark_down(worker)
            return
        if report.cost is not line.cost:
            for _, stale in self._prices.values():
                stale.add(worker)
        line.take(report, now)
        seen = {entry.id for entry in (report.running, *report.queued) if entry}
        for entry in sent:
            if entry.id not in seen:
                line.add(entry, now)
        self._total(worker)

    def add_batch(self, worker: int, entry: QueuedBatch, now: float) -> None:
        self.workers[worker].add(entry, now)
        self._total(worker)

    def mark_down(self, worker: int) -> None:
        line = self.workers[worker]
        line.report, line.running, line.queued = None, None, []
        self._total(worker)

    def up_workers(self) -> np.ndarray:
        return np.flatnonzero(self._totals[_LATENCY] < np.inf)

    def able_workers(self, shape: Shape, unable: Collection[int] = ()) -> list[int]:
        """The workers that are up and have what the shape needs."""
        workers = enumerate(self.workers)
        return [
            j
            for j, line in workers
            if line.report and j not in unable and line.inventory.has(shape)
        ]

    def idle_workers(self) -> list[int]:
        return [j for j, line in enumerate(self.workers) if line.report and not line.running]

    def queued_images(self) -> int:
        return int(self._totals[_IMAGES].sum())

    def backlog_s(self, now: float) -> np.ndarray:
        due_at, queued_s = self._totals[_DUE_AT], self._totals[_QUEUED]
        # An overdue batch is taken to need as long again as it has overrun.
        return np.where(due_at > -np.inf, np.abs(due_at - now), 0.0) + queued_s

    def prices(self, shape: Shape) -> np.ndarray:
        """Rows of set-up time, per-image time and batch size."""
        shape = shape._replace(loras=()) if shape.loras else shape
        if shape not in self._prices:
            if len(self._prices) >= _PRICED_SHAPES:
                del self._prices[next(iter(self._prices))]
            self._prices[shape] = (np.empty((3, len(self.workers))), set(range(len(self.workers))))
        prices, stale = self._prices[shape]
        if stale:
            workers = list(stale)
            prices[:, workers] = np.array(prices_of(shape, workers, self.workers)).T
            stale.clear()
        return prices

    def view(
        self, new: QueuedBatch, size_mbit: float, now: float, unable: Collection[int] = ()
    ) -> View:
        """The view for a task that would queue as that entry."""
        latency_s, _, queued_s, last_turn_at, backlog, tasks, per_mbit_s, speed, load = self._totals
        shape, images = new.shape, new.images
        setup_s, per_image_s, batch = self.prices(shape)
        backlog_s = self.backlog_s(now)
        wait_s = backlog_s + latency_s
        if self._models == {shape.model} and not (shape.loras or unable):
            loads = Loads.none(len(self.workers), shape.model)
            for worker in np.flatnonzero(last_turn_at > new.turn_s).tolist():
                for entry in reversed(self.workers[worker].queued):
                    if entry.turn_s <= new.turn_s:
                        break
                    wait_s[worker] -= entry.cost_s
        else:
            found: list[MemoryState | None] = [None] * len(self.workers)
            after_s = np.full(len(self.workers), np.inf)
            for worker in self.able_workers(shape, unable):
                after_s[worker], found[worker] = self.workers[worker].position_of(new)
            loads = loads_of(shape, self.workers, found, new.by_use)
            wait_s += after_s - queued_s + loads.load_s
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
            loads=loads,
        )

    def _total(self, worker: int) -> None:
        line = self.workers[worker]
        report, running, queued = line.report, line.running, line.queued
        entries = [running, *queued] if running else queued
        self._totals[:, worker] = (
            line.link_cost.latency_s if report else np.inf,
            running.turn_s + running.cost_s if running else -np.inf,
            line.queued_s(),
            queued[-1].turn_s if queued else -np.inf,
            sum(entry.images for entry in entries),
            len({entry.task for entry in entries}),
            line.link_cost.per_mbit_s,
            1 / report.cost.per_image_s if report else 0.0,
            report.load if report else 0.0,
        )
