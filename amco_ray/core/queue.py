"""A worker's queue. Batches run one at a time, in the order of their turns.

A turn is the time by which the queue is sorted: a task's arrival, plus a delay that grows with its
size. `batch_order` has the exceptions to that order.
"""

import bisect
import math
from collections.abc import Sequence
from typing import Literal, NamedTuple, get_args

from amco_ray.core.batch_order import forecast_order, next_index, protect_deadlines
from amco_ray.core.cost import CostModel, Shape
from amco_ray.core.memory import MemoryState, ModelInventory
from amco_ray.core.queued_batch import QueuedBatch
from amco_ray.core.read_ahead import possible_reads
from amco_ray.core.reading import HeadStart, Reading

# fair:       small tasks first, but none waits for ever; with take-overs and admission
# arrival:    in order of arrival; with take-overs and admission
# first-come: in order of arrival, and nothing more
# shared:     images wait at the station, and go singly to free workers
Queueing = Literal["fair", "arrival", "first-come", "shared"]
QUEUEINGS: tuple[Queueing, ...] = get_args(Queueing)
QUEUEINGS_WITH_ADMISSION = ("fair", "arrival")
"""The kinds of queueing that have admission, take-overs and reordering."""

_UTILISATION_WINDOW_IMAGES = 40  # it is averaged over the time of about this many images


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
    loading_ends_s: float = 0.0
    """When the running batch's loads should end, and leave the disk free for reading ahead."""
    others_s: float = 0.0
    """The work that other people have queued on its remote server, which comes before ours."""
    share_drawn: float | None = None
    """Of the running batch, if its server tells of steps. It is 0 while the batch waits there."""


class WorkerQueue:
    """One worker's batches, with what it has in memory and what it has learned of its costs.

    It decides and keeps count, but runs nothing: its owner calls `start_next` and `finish`, and
    beside them `start_read` and `finish_read`.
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
        self.reading: Reading | None = None
        """On the worker's clock. If this stops being the owner's read, that read is to stop."""
        self._tried_reads: set[Shape] = set()  # since the last batch started
        self._suggested: Shape | None = None
        self._waiting: list[QueuedBatch] = []  # sorted by turn, on the worker's clock
        self._started_at = now
        self._busy_counted_at = now
        self._busy_share = 0.0
        self._busy_s = 0.0
        self._model_loads = 0
        self._cached_loads = 0

    @property
    def idle(self) -> bool:
        return not (self.running or self._waiting)

    def can_help(self, shape: Shape) -> bool:
        """Whether it could be a helper for that shape right now, without loading anything."""
        if not self.idle or self.takes_no_work:
            return False
        if self.reading and self.reading.is_needed_by(shape):
            return False
        return shape.model in self.memory.models and not self.memory.missing_loras(shape)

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
        self._start_loading(batch, now)
        self.running = batch
        self._started_at = now
        self.serial += 1
        return batch

    def record_load_times(
        self,
        model_s: float | None,
        loras_s: Sequence[float],
        to_device_s: float | None = None,
        waited_s: float = 0.0,
    ) -> None:
        """Learn what the running batch's loads took.

        `model_s` is a whole load from the disk, and `to_device_s` the move from the host's RAM,
        which is part of it. Each is None if it did not happen. `waited_s` was spent on a read,
        or behind others' work on a remote server.
        """
        assert self.running
        model = self.running.shape.model
        if model_s is not None:
            self.cost = self.cost.after_load(model, model_s)
        if to_device_s is not None:
            self.cost = self.cost.after_cached_load(model, to_device_s)
        for lora_s in loras_s:
            self.cost = self.cost.after_lora_load(lora_s)
        self.load_s = waited_s + (model_s or to_device_s or 0.0) + sum(loras_s)

    def suggest(self, shape: Shape) -> None:
        """Note that a shape's model is in demand, to be read once the worker is idle."""
        self._suggested = shape._replace(loras=(), other_files=())

    def start_read(self, now: float) -> Shape | None:
        """Mark the next read as under way, and return what it reads. None if there is none.

        Do not call this while the running batch loads.
        """
        if self.reading or not self.inventory.max_cached:
            return None
        order = forecast_order(self._waiting, self.memory, self.cost, self.inventory)
        upcoming = [forecast.batch.shape for forecast in order]
        if self._suggested and self.idle and not self.takes_no_work:
            upcoming.append(self._suggested)
            self._tried_reads.discard(self._suggested)
            self._suggested = None
        running = self.running.shape if self.running else None
        for shape, memory in possible_reads(running, upcoming, self.memory, self.inventory):
            if shape not in self._tried_reads:  # one that failed is left to its batch
                self._tried_reads.add(shape)
                read_s = self.memory.load_time(shape, self.cost, self.inventory).read_s
                self.reading = Reading(shape.model, shape.loras, now + read_s)
                self.memory = memory
                self.serial += 1
                return shape
        return None

    def finish_read(self, model_s: float | None = None, loras_s: Sequence[float] = ()) -> None:
        """End the read, and learn from the times that are given. `model_s` is the reading alone."""
        assert self.reading
        model = self.reading.model
        if model_s is not None:
            to_device_s = self.inventory.cached_load_s(self.cost, model)
            self.cost = self.cost.after_load(model, model_s + to_device_s)
        for lora_s in loras_s:
            self.cost = self.cost.after_lora_load(lora_s)
        self.reading = None
        self.serial += 1

    def abandon_read(self) -> None:
        """End the read, and no longer count on it. The running batch loads what it needs of it."""
        assert self.reading
        self.memory = self.memory.without(self.reading.model, self.reading.loras)
        if (running := self.running) and self.memory.missing_loras(running.shape):
            self.memory = self.memory.after_loading(
                running.shape, self.inventory, running.uses_service_rules
            )
        self.finish_read()

    def correct_memory(self, actual: MemoryState) -> None:
        """Take the backend's word for what is in memory.

        What is being read still counts, and what it pushes out does not, even if it is still there.
        """
        memory = actual._replace(use=self.memory.use)
        if reading := self.reading:
            if reading.loras:
                shape = self.cost.shape._replace(model=reading.model, loras=reading.loras)
                memory = memory.after_reading_loras(shape, needed=self.memory.loras)
            elif not memory.holds(reading.model):
                needed = self.memory.cached
                memory = memory.after_reading_model(reading.model, self.inventory, needed)
        if memory != self.memory:
            self.memory = memory
            self.serial += 1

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
        if batch.shape.graph and not self.cost.correction(batch.shape):
            return batch.cost_s  # its station's guess, from what other workers have timed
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
            reading=self.reading.shifted(-now) if self.reading else None,
            cached_load_count=self._cached_loads,
            loading_ends_s=self._started_at + self.load_s - now if running else 0.0,
        )

    def _start_loading(self, batch: QueuedBatch, now: float) -> None:
        """Count the starting batch's loads, and decide what leaves the device and the cache."""
        shape = batch.shape
        if self.reading and not self.memory.holds(shape.model):
            self.abandon_read()  # the batch needs the disk, and the RAM
        self._tried_reads.clear()
        if shape.model not in self.memory.models and not shape.loads_nothing:
            self._model_loads += 1
        if shape.model in self.memory.cached:
            self._cached_loads += 1
        load = self.memory.load_time(shape, self.cost, self.inventory)
        self.load_s = HeadStart.at(now, now, self.reading).wait_s(shape, load)
        needed = {waiting.shape.model for waiting in self._waiting}
        if self.reading:
            needed.add(self.reading.model)
        memory = self.memory.after_loading(shape, self.inventory, batch.uses_service_rules, needed)
        self.memory = memory.after_use(shape.model)
        if self.reading and not self.memory.holds(self.reading.model):
            self.abandon_read()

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
