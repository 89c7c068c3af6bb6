"""A worker's queue. Batches run one at a time, in the order of their turns.

A turn is the time by which the queue is sorted: a task's arrival, plus a delay that grows with its
size. `batch_order` has the exceptions to that order.
"""

import bisect
import math
from collections.abc import Sequence
from typing import Literal, NamedTuple, get_args

from amco_ray.core.batch_order import next_index, protect_deadlines
from amco_ray.core.cost import CostModel, Shape
from amco_ray.core.memory import MemoryState, ModelInventory
from amco_ray.core.queued_batch import QueuedBatch

# fair:       small tasks first, but none waits for ever; with take-overs and admission
# arrival:    in order of arrival; with take-overs and admission
# first-come: in order of arrival, and nothing more
# shared:     images wait at the station, and go singly to free workers
Queueing = Literal["fair", "arrival", "first-come", "shared"]
QUEUEINGS: tuple[Queueing, ...] = get_args(Queueing)
QUEUEINGS_WITH_ADMISSION = ("fair", "arrival")
"""The kinds of queueing that have admission, take-overs and reordering."""

_UTILISATION_WINDOW_IMAGES = 40  # it is averaged over the time of about this many images


class Reading(NamedTuple):
    """A model or LoRAs that a worker is reading from its disk, before any batch needs them."""

    model: str
    loras: tuple[str, ...]
    ends_s: float
    """When it should end. In a report, this counts from the moment of the report."""


class WorkerReport(NamedTuple):
    """A snapshot of a worker's queue, which it sends to stations in every heartbeat and reply.

    The batches' times count from the moment of the report.
    """

    serial: int
    """A newer report never has a lower one."""
    cost: CostModel
    running: QueuedBatch | None
    """Its `turn_s` is when it started."""
    queued: tuple[QueuedBatch, ...]
    utilisation: float
    """The share of recent time for which it was busy, from 0 to 1."""
    busy_s: float
    """The time for which it has been busy, in all."""
    takes_no_work: bool
    """It is draining, has hung, or has lost its remote server."""
    memory: MemoryState
    """With the running batch's model, even while that is loading."""
    model_load_count: int
    """How many times it has put a model on the device, from the disk or from the cache."""
    reading: Reading | None = None
    """`memory` already counts what it reads."""
    cached_load_count: int = 0
    """How many of its model loads were from the cache."""


class WorkerQueue:
    """One worker's batches, with what it has in memory and what it has learned of its costs.

    It decides and keeps count, but runs nothing: its owner calls `start_next` and `finish`.
    """

    def __init__(
        self, cost: CostModel, now: float, inventory: ModelInventory | None = None
    ) -> None:
        self.cost = cost
        self.inventory = inventory or ModelInventory()
        self.memory = MemoryState((cost.shape.model,))
        self.load_s = 0.0
        """What the running batch is expected to spend on loads, or has spent."""
        self.serial = 0
        """Rises with every change."""
        self.takes_no_work = False
        self.running: QueuedBatch | None = None
        self._waiting: list[QueuedBatch] = []  # sorted by turn, on the worker's clock
        self._started_at = now
        self._busy_counted_at = now
        self._busy_share = 0.0
        self._busy_s = 0.0
        self._model_loads = 0

    @property
    def idle(self) -> bool:
        return not (self.running or self._waiting)

    def can_help(self, shape: Shape) -> bool:
        """Whether it could be a helper for that shape right now, without loading anything."""
        ready = shape.model in self.memory.models and not self.memory.missing_loras(shape)
        return ready and self.idle and not self.takes_no_work

    def push(self, batch: QueuedBatch, now: float) -> None:
        """Queue a batch whose times count from now, as they do in a message."""
        self.serial += 1
        bisect.insort(self._waiting, batch.shifted(now), key=lambda waiting: waiting.turn_s)

    def withdraw(self, batch_id: str) -> bool:
        """Take a batch out. False if it has started, or is not here."""
        for index, batch in enumerate(self._waiting):
            if batch.id == batch_id:
                del self._waiting[index]
                self.serial += 1
                return True
        return False

    def drop_expired(self, now: float) -> list[QueuedBatch]:
        """Take out and return the waiting batches whose deadline has passed."""
        expired = [batch for batch in self._waiting if batch.expires_s <= now]
        for batch in expired:
            self.withdraw(batch.id)
        return expired

    def start_next(self, now: float) -> QueuedBatch | None:
        """Mark the next batch as running and return it. None if one runs, or none waits."""
        if self.running or not self._waiting:
            return None
        self._count_busy_time(now)
        batch = self._waiting.pop(self._choose_index(now))
        self.running = batch
        self._started_at = now
        if batch.shape.model not in self.memory.models:
            self._model_loads += 1
        self.load_s = self.memory.load_s(batch.shape, self.cost, self.inventory)
        memory = self.memory.after_loading(
            batch.shape, self.inventory, evict_least_used=batch.uses_service_rules
        )
        self.memory = memory.after_use(batch.shape.model)
        self.serial += 1
        return batch

    def record_load_times(self, model_s: float | None, loras_s: Sequence[float]) -> None:
        """Learn what the running batch's loads took. `model_s` is None if no model was loaded."""
        assert self.running
        if model_s is not None:
            self.cost = self.cost.after_load(self.running.shape.model, model_s)
        for lora_s in loras_s:
            self.cost = self.cost.after_lora_load(lora_s)
        self.load_s = (model_s or 0.0) + sum(loras_s)

    def finish(self, now: float, learn: bool, saved_s: float = 0.0) -> float:
        """End the running batch and return its time. Do not `learn` from one that was cut short.

        `saved_s` is what helpers saved. It is added back, so that the cost stays that of this
        worker alone.
        """
        batch = self.running
        assert batch
        self._count_busy_time(now)
        measured_s = now - self._started_at
        if learn:
            alone_s = measured_s + saved_s - self.load_s
            guessed_ratio = self.inventory.time_ratio_by_size(self.cost, batch.shape.model)
            self.cost = self.cost.after_batch(batch.shape, batch.images, alone_s, guessed_ratio)
        self.running = None
        self.serial += 1
        return measured_s

    def batch_s(self, batch: QueuedBatch) -> float:
        """A batch's predicted time here, without loads."""
        guessed_ratio = self.inventory.time_ratio_by_size(self.cost, batch.shape.model)
        return self.cost.batch_s(batch.shape, batch.images, guessed_ratio)

    def report(self, now: float) -> WorkerReport:
        self._count_busy_time(now)
        running = None
        if self.running:
            started = self.running._replace(turn_s=self._started_at)
            running = started.shifted(-now, self.batch_s(started) + self.load_s)
        return WorkerReport(
            serial=self.serial,
            cost=self.cost,
            running=running,
            queued=self._priced_waiting(now),
            utilisation=self._busy_share,
            busy_s=self._busy_s,
            takes_no_work=self.takes_no_work,
            memory=self.memory,
            model_load_count=self._model_loads,
        )

    def _choose_index(self, now: float) -> int:
        """Which of the waiting batches to run now."""
        if len(self._waiting) == 1:
            return 0
        waiting = self._priced_waiting(now)
        chosen = next_index(waiting, self.memory, self.cost, self.inventory)
        return protect_deadlines(waiting, chosen)

    def _priced_waiting(self, now: float) -> tuple[QueuedBatch, ...]:
        """The waiting batches with their present costs, and their times counted from now."""
        return tuple(batch.shifted(-now, self.batch_s(batch)) for batch in self._waiting)

    def _count_busy_time(self, now: float) -> None:
        """Bring the busy time and its moving average up to now. Call before `running` changes."""
        elapsed_s = now - self._busy_counted_at
        self._busy_counted_at = now
        busy = 1.0 if self.running else 0.0
        decay = math.exp(-elapsed_s / (_UTILISATION_WINDOW_IMAGES * self.cost.per_image_s))
        self._busy_share = busy + (self._busy_share - busy) * decay
        self._busy_s += busy * elapsed_s
