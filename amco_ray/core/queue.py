"""A worker's queue. Batches run in the order of their turns, one at a time."""

import bisect
import math
from collections.abc import Sequence
from typing import Literal, NamedTuple, get_args

from amco_ray.core.batch_order import next_up, rescue
from amco_ray.core.cost import CostModel, Shape
from amco_ray.core.memory import MemoryState, ModelInventory
from amco_ray.core.queued_batch import QueuedBatch

# fair:       small tasks first, with ageing; take-overs; admission
# arrival:    the same, but in order of arrival
# first-come: in order of arrival, and nothing more
# shared:     images wait at the station, and go singly to free workers
Queueing = Literal["fair", "arrival", "first-come", "shared"]
QUEUEINGS: tuple[Queueing, ...] = get_args(Queueing)
MANAGED = ("fair", "arrival")
_LOAD_MEMORY_IMAGES = 40  # load is averaged over about this many image-times


class WorkerReport(NamedTuple):
    """What a worker tells the stations, in every heartbeat and reply."""

    serial: int
    cost: CostModel
    running: QueuedBatch | None
    """Its turn is when it started."""
    queued: tuple[QueuedBatch, ...]
    load: float
    busy_s: float
    draining: bool
    """It will finish what it has, and wants no more."""
    memory: MemoryState
    """With the running batch's model, even while that is loading."""
    loads: int
    """Of models, so far."""


class WorkerQueue:
    def __init__(
        self, cost: CostModel, now: float, inventory: ModelInventory | None = None
    ) -> None:
        self.cost, self.inventory = cost, inventory or ModelInventory()
        self.memory = MemoryState((cost.shape.model,))
        self.load_s = 0.0
        """What the running batch is expected to spend on loads, or has spent."""
        self.serial = 0
        """Rises with every change."""
        self.draining = False
        self.running: QueuedBatch | None = None
        self._waiting: list[QueuedBatch] = []
        self._started_at = self._counted_at = now
        self._load = self._busy_s = 0.0
        self._loads = 0

    @property
    def idle(self) -> bool:
        return not (self.running or self._waiting)

    def can_help(self, shape: Shape) -> bool:
        ready = shape.model in self.memory.models and not self.memory.missing_loras(shape)
        return ready and self.idle and not self.draining

    def push(self, ticket: QueuedBatch, now: float) -> None:
        self.serial += 1
        bisect.insort(self._waiting, ticket.shifted(now), key=lambda waiting: waiting.turn_s)

    def withdraw(self, ticket_id: str) -> bool:
        """Take a batch out, unless it has started."""
        for index, waiting in enumerate(self._waiting):
            if waiting.id == ticket_id:
                del self._waiting[index]
                self.serial += 1
                return True
        return False

    def drop_expired(self, now: float) -> list[QueuedBatch]:
        expired = [waiting for waiting in self._waiting if waiting.expires_s <= now]
        for ticket in expired:
            self.withdraw(ticket.id)
        return expired

    def start_next(self, now: float) -> QueuedBatch | None:
        if self.running or not self._waiting:
            return None
        self._count_load(now)
        index = 0
        if len(self._waiting) > 1:
            entries, left_s = self._entries(now), [each.expires_s - now for each in self._waiting]
            index = rescue(
                entries, left_s, next_up(entries, self.memory, self.cost, self.inventory)
            )
        self.running, self._started_at = self._waiting.pop(index), now
        shape, by_use = self.running.shape, self.running.max_yield_s is not None
        self._loads += shape.model not in self.memory.models
        self.load_s = self.memory.load_s(shape, self.cost, self.inventory)
        self.memory = self.memory.after_loading(shape, self.inventory, by_use).counting(shape.model)
        self.serial += 1
        return self.running

    def loaded(self, model_s: float | None, loras_s: Sequence[float]) -> None:
        """What the running batch's loads took. None if its model was in memory."""
        assert self.running
        if model_s is not None:
            self.cost = self.cost.after_load(self.running.shape.model, model_s)
        for lora_s in loras_s:
            self.cost = self.cost.after_lora_load(lora_s)
        self.load_s = (model_s or 0.0) + sum(loras_s)

    def finish(self, now: float, learn: bool, saved_s: float = 0.0) -> float:
        """End the running batch and return its time. A batch cut short teaches nothing.

        What helpers saved is added back, so that the cost stays that of this worker alone.
        """
        assert self.running
        self._count_load(now)
        measured_s, (_, _, images, shape, *_) = now - self._started_at, self.running
        if learn:
            guess = self.inventory.guess(self.cost, shape.model)
            self.cost = self.cost.after_batch(
                shape, images, measured_s + saved_s - self.load_s, guess
            )
        self.running = None
        self.serial += 1
        return measured_s

    def batch_s(self, ticket: QueuedBatch) -> float:
        guess = self.inventory.guess(self.cost, ticket.shape.model)
        return self.cost.batch_s(ticket.shape, ticket.images, guess)

    def report(self, now: float) -> WorkerReport:
        self._count_load(now)
        running = None
        if self.running:
            started = self.running._replace(turn_s=self._started_at)
            running = started.shifted(-now, self.batch_s(started) + self.load_s)
        state = (self._load, self._busy_s, self.draining, self.memory, self._loads)
        return WorkerReport(self.serial, self.cost, running, self._entries(now), *state)

    def _entries(self, now: float) -> tuple[QueuedBatch, ...]:
        return tuple(batch.shifted(-now, self.batch_s(batch)) for batch in self._waiting)

    def _count_load(self, now: float) -> None:
        elapsed_s, self._counted_at = now - self._counted_at, now
        busy = float(self.running is not None)
        kept = math.exp(-elapsed_s / (_LOAD_MEMORY_IMAGES * self.cost.per_image_s))
        self._load = busy + (self._load - busy) * kept
        self._busy_s += busy * elapsed_s
