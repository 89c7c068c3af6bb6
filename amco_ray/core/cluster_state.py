"""What a station knows of the workers: their last reports, plus what it has sent since."""

from collections.abc import Collection
from dataclasses import dataclass, field, fields
from typing import NamedTuple

import numpy as np

from amco_ray.core.cost import Shape
from amco_ray.core.estimates import loads_of, prices_of
from amco_ray.core.memory import ModelInventory
from amco_ray.core.queue import WorkerReport
from amco_ray.core.queued_batch import QueuedBatch
from amco_ray.core.task import Loads, View
from amco_ray.core.worker_state import QueuePosition, WorkerState

_MAX_CACHED_SHAPES = 32  # whose prices are kept


class Prices(NamedTuple):
    """One shape's `Price` on every worker, as arrays with one entry a worker."""

    setup_s: np.ndarray
    per_image_s: np.ndarray
    max_batch: np.ndarray


class _CachedPrices(NamedTuple):
    """A shape's prices, and the workers whose entries must be worked out again before use."""

    prices: Prices
    stale_workers: set[int]


def _empty_array() -> np.ndarray:
    return np.empty(0)


@dataclass(slots=True)
class _WorkerArrays:
    """A summary of every `WorkerState`, as arrays with one entry a worker.

    With these, a view of hundreds of workers takes microseconds.
    """

    latency_s: np.ndarray = field(default_factory=_empty_array)
    """Of its link. Infinite while it is down."""
    per_mbit_s: np.ndarray = field(default_factory=_empty_array)
    running_ends_at: np.ndarray = field(default_factory=_empty_array)
    """When its running batch should end. Minus infinity if it has none."""
    queued_s: np.ndarray = field(default_factory=_empty_array)
    """The work that waits behind the running batch, with its loads."""
    others_s: np.ndarray = field(default_factory=_empty_array)
    """The work that other people have on its remote server. No batch of ours overtakes that."""
    last_turn_at: np.ndarray = field(default_factory=_empty_array)
    """The turn of its last queued batch. Minus infinity if it has none."""
    images: np.ndarray = field(default_factory=_empty_array)
    """Running or queued, as are `tasks`."""
    tasks: np.ndarray = field(default_factory=_empty_array)
    images_per_s: np.ndarray = field(default_factory=_empty_array)
    utilisation: np.ndarray = field(default_factory=_empty_array)

    def extend(self, new_workers: int) -> None:
        for array in fields(self):
            setattr(self, array.name, np.pad(getattr(self, array.name), (0, new_workers)))

    def update(self, worker: int, state: WorkerState, now: float = 0.0) -> None:
        """`now` matters only if the worker has work."""
        report = state.report
        running = state.running
        batches = state.batches()
        self.latency_s[worker] = state.link_cost.latency_s if report else np.inf
        self.per_mbit_s[worker] = state.link_cost.per_mbit_s
        self.running_ends_at[worker] = running.turn_s + running.cost_s if running else -np.inf
        self.queued_s[worker] = state.queued_s(now)
        self.others_s[worker] = report.others_s if report else 0.0
        self.last_turn_at[worker] = state.queued[-1].turn_s if state.queued else -np.inf
        self.images[worker] = sum(batch.images for batch in batches)
        self.tasks[worker] = len({batch.task_id for batch in batches})
        self.images_per_s[worker] = 1 / report.cost.per_image_s if report else 0.0
        self.utilisation[worker] = report.utilisation if report else 0.0

    def cluster_utilisation(self) -> float:
        """The mean of the workers', weighted by their speeds."""
        return float(self.images_per_s @ self.utilisation / (self.images_per_s.sum() or 1.0))


class ClusterState:
    """One station's knowledge of all the workers, from which it makes a `View` for each task."""

    def __init__(self, nodes: int, rng: np.random.Generator) -> None:
        self.workers: list[WorkerState] = []
        self._rng = rng
        self._arrays = _WorkerArrays()
        self._models = {""}  # all that any inventory has ever listed, or "" before any is known
        self._price_cache: dict[Shape, _CachedPrices] = {}
        self.grow(nodes)

    def grow(self, nodes: int) -> None:
        """Make room for `nodes` workers in all. New ones count as down until they report."""
        known = len(self.workers)
        if nodes <= known:
            return
        self.workers += [WorkerState() for _ in range(nodes - known)]
        self._arrays.extend(nodes - known)
        self._price_cache.clear()
        for worker in range(known, nodes):
            self._arrays.update(worker, self.workers[worker])

    def set_inventory(self, worker: int, inventory: ModelInventory) -> None:
        self.workers[worker].inventory = inventory
        self._models.discard("")
        self._models.update(inventory.sizes)
        self._price_cache.clear()

    def apply_report(
        self, worker: int, report: WorkerReport, sent: Collection[QueuedBatch], now: float
    ) -> None:
        """Take in a worker's report, unless a newer one is known.

        `sent` is this station's unanswered batches there. Those that the report lacks may still
        be on their way, so they are added to it.
        """
        state = self.workers[worker]
        if state.report and report.serial < state.report.serial:
            return
        if report.takes_no_work:
            self.mark_down(worker)
            return
        # Not `!=`: a price that was guessed from other workers' timings must follow those too.
        if report.cost is not state.cost:
            for cached in self._price_cache.values():
                cached.stale_workers.add(worker)
        state.apply_report(report, now)
        state.restore_turns(sent)
        reported_ids = {batch.id for batch in state.batches()}
        for batch in sent:
            if batch.id not in reported_ids:
                state.add_batch(batch, now)
        self._arrays.update(worker, state, now)

    def add_batch(self, worker: int, batch: QueuedBatch, now: float) -> None:
        """Count a batch that has just been sent, before any report shows it."""
        self.workers[worker].add_batch(batch, now)
        self._arrays.update(worker, self.workers[worker], now)

    def mark_down(self, worker: int) -> None:
        self.workers[worker].mark_down()
        self._arrays.update(worker, self.workers[worker])

    def up_workers(self) -> np.ndarray:
        return np.flatnonzero(self._arrays.latency_s < np.inf)

    def able_workers(self, shape: Shape, unable: Collection[int] = ()) -> list[int]:
        """The workers that are up and have all of the shape's files, except those `unable`."""
        return [
            worker
            for worker, state in enumerate(self.workers)
            if state.report and worker not in unable and state.inventory.has(shape)
        ]

    def idle_workers(self) -> list[int]:
        return [
            worker
            for worker, state in enumerate(self.workers)
            if state.report and not state.running
        ]

    def queued_images(self) -> int:
        """The images that wait or are being drawn, on all workers."""
        return int(self._arrays.images.sum())

    def backlog_s(self, now: float) -> np.ndarray:
        """The time that each worker needs to finish all that it has."""
        ends_at = self._arrays.running_ends_at
        # An overdue batch is taken to need as long again as it has overrun.
        running_s = np.where(ends_at > -np.inf, np.abs(ends_at - now), 0.0)
        return running_s + self._arrays.queued_s + self._arrays.others_s

    def prices(self, shape: Shape) -> Prices:
        """What a shape costs on each worker. The arrays are the cache's own: do not change them."""
        if shape.loras or shape.other_files:
            shape = shape._replace(loras=(), other_files=())  # neither adds to the price
        if shape not in self._price_cache:
            self._add_to_price_cache(shape)
        prices, stale_workers = self._price_cache[shape]
        if stale_workers:
            workers = list(stale_workers)
            for worker, price in zip(workers, prices_of(shape, workers, self.workers), strict=True):
                prices.setup_s[worker] = price.setup_s
                prices.per_image_s[worker] = price.per_image_s
                prices.max_batch[worker] = price.max_batch
            stale_workers.clear()
        return prices

    def view(
        self, new: QueuedBatch, size_mbit: float, now: float, unable: Collection[int] = ()
    ) -> View:
        """The view for planning a task. `new` is the whole task, as if it were one batch."""
        arrays = self._arrays
        prices = self.prices(new.shape)
        backlog_s = self.backlog_s(now)
        wait_s = backlog_s + arrays.latency_s
        needs_only_model = not (new.shape.loras or new.shape.other_files)
        if self._models == {new.shape.model} and needs_only_model and not unable:
            # Nothing is ever loaded, so batches run by turn and no order need be forecast.
            loads = Loads.none(len(self.workers), new.shape.model)
            overtaken = self._subtract_overtaken_work(wait_s, new.turn_s)
        else:
            ahead_s, overtaken, loads = self._forecast_queues(new, unable, now)
            wait_s += ahead_s - arrays.queued_s + loads.load_s
        # A View takes its `max_batch` as `batch`, and its `utilisation` as `load`.
        return View(
            wait_s=wait_s,
            whole_s=new.images * prices.per_image_s + size_mbit * arrays.per_mbit_s,
            setup_s=prices.setup_s.copy(),
            batch=prices.max_batch.copy(),
            backlog_s=backlog_s,
            backlog=arrays.images.copy(),
            tasks=arrays.tasks.copy(),
            load=arrays.cluster_utilisation(),
            rng=self._rng,
            loads=loads,
            overtaken=overtaken,
        )

    def _subtract_overtaken_work(self, wait_s: np.ndarray, turn_at: float) -> np.ndarray:
        """Take out of each worker's wait, in place, the batches with a turn after `turn_at`.

        Returns how many those are on each worker.
        """
        overtaken = np.zeros(len(wait_s))
        for worker in (self._arrays.last_turn_at > turn_at).nonzero()[0].tolist():
            overtaken_batches = 0
            for batch in reversed(self.workers[worker].queued):
                if batch.turn_s <= turn_at:
                    break
                wait_s[worker] -= batch.cost_s
                overtaken_batches += 1
            overtaken[worker] = overtaken_batches
        return overtaken

    def _forecast_queues(
        self, new: QueuedBatch, unable: Collection[int], now: float
    ) -> tuple[np.ndarray, np.ndarray, Loads]:
        """On each worker: the queued work before `new`, the batches after it, and its loads.

        The work is infinite on a worker that cannot take it.
        """
        ahead_s = np.full(len(self.workers), np.inf)
        overtaken = np.zeros(len(self.workers))
        positions: list[QueuePosition | None] = [None] * len(self.workers)
        for worker in self.able_workers(new.shape, unable):
            position = self.workers[worker].position_of(new, now)
            ahead_s[worker] = position.ahead_s
            overtaken[worker] = position.overtaken
            positions[worker] = position
        loads = loads_of(
            new.shape, self.workers, positions, evict_least_used=new.uses_service_rules
        )
        return ahead_s, overtaken, loads

    def _add_to_price_cache(self, shape: Shape) -> None:
        if len(self._price_cache) >= _MAX_CACHED_SHAPES:
            oldest = next(iter(self._price_cache))
            del self._price_cache[oldest]
        nodes = len(self.workers)
        prices = Prices(
            setup_s=np.empty(nodes),
            per_image_s=np.empty(nodes),
            max_batch=np.empty(nodes, np.int64),
        )
        self._price_cache[shape] = _CachedPrices(prices, stale_workers=set(range(nodes)))
