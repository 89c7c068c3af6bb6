"""A worker's queue. Batches run in the order of their turns, one at a time."""

import bisect
import math
from collections.abc import Sequence
from typing import Literal, NamedTuple, get_args

from amco_ray.core.cost import Cost, Link, Shape
from amco_ray.core.memory import Memory, Shelf
from amco_ray.core.turns import Entry, next_up, rescue

# fair:       small tasks first, with ageing; take-overs; admission
# arrival:    the same, but in order of arrival
# first-come: in order of arrival, and nothing more
# shared:     images wait at the station, and go singly to free workers
Queueing = Literal["fair", "arrival", "first-come", "shared"]
QUEUEINGS: tuple[Queueing, ...] = get_args(Queueing)
MANAGED = ("fair", "arrival")
_LOAD_MEMORY_IMAGES = 40  # load is averaged over about this many image-times


class Helper(NamedTuple):
    """A worker that may be asked for help with a batch."""

    worker: int
    ratio: float
    """Its time over that of the batch's own worker."""
    link: Link


class Ticket(NamedTuple):
    """One batch, as a station hands it in. Times count from now, since clocks differ."""

    id: str
    task: str
    images: int
    shape: Shape
    turn_s: float
    """Batches with an earlier turn go first. A turn stays fixed, so waiting is ageing."""
    expires_s: float
    lend_s: float | None = None
    """As in an Entry."""
    user: str = ""
    helpers: tuple[Helper, ...] = ()


class Report(NamedTuple):
    """What a worker tells the stations, in every heartbeat and reply."""

    serial: int
    cost: Cost
    running: Entry | None
    """Its turn is when it started."""
    queued: tuple[Entry, ...]
    load: float
    busy_s: float
    closing: bool
    """It will finish what it has, and wants no more."""
    memory: Memory
    """With the running batch's model, even while that is loading."""
    loads: int
    """Of models, so far."""


class _Waiting(NamedTuple):
    turn_at: float
    serial: int
    expires_at: float
    ticket: Ticket


class WorkerQueue:
    def __init__(self, cost: Cost, now: float, shelf: Shelf | None = None) -> None:
        self.cost, self.shelf = cost, shelf or Shelf()
        self.memory = Memory((cost.shape.model,))
        self.load_s = 0.0
        """What the running batch is expected to spend on loads, or has spent."""
        self.serial = 0
        """Rises with every change."""
        self.closing = False
        self.running: Ticket | None = None
        self._waiting: list[_Waiting] = []
        self._started_at = self._counted_at = now
        self._load = self._busy_s = 0.0
        self._loads = 0

    @property
    def idle(self) -> bool:
        return not (self.running or self._waiting)

    def can_help(self, shape: Shape) -> bool:
        ready = shape.model in self.memory.models and not self.memory.missing_loras(shape)
        return ready and self.idle and not self.closing

    def push(self, ticket: Ticket, now: float) -> None:
        self.serial += 1
        turn_at, expires_at = now + ticket.turn_s, now + ticket.expires_s
        bisect.insort(self._waiting, _Waiting(turn_at, self.serial, expires_at, ticket))

    def withdraw(self, ticket_id: str) -> bool:
        """Take a batch out, unless it has started."""
        for index, waiting in enumerate(self._waiting):
            if waiting.ticket.id == ticket_id:
                del self._waiting[index]
                self.serial += 1
                return True
        return False

    def drop_expired(self, now: float) -> list[Ticket]:
        expired = [waiting.ticket for waiting in self._waiting if waiting.expires_at <= now]
        for ticket in expired:
            self.withdraw(ticket.id)
        return expired

    def start_next(self, now: float) -> Ticket | None:
        if self.running or not self._waiting:
            return None
        self._count_load(now)
        index = 0
        if len(self._waiting) > 1:
            entries, left_s = self._entries(now), [each.expires_at - now for each in self._waiting]
            index = rescue(entries, left_s, next_up(entries, self.memory, self.cost, self.shelf))
        self.running, self._started_at = self._waiting.pop(index).ticket, now
        shape, by_use = self.running.shape, self.running.lend_s is not None
        self._loads += shape.model not in self.memory.models
        self.load_s = self.memory.load_s(shape, self.cost, self.shelf)
        self.memory = self.memory.after(shape, self.shelf, by_use).counting(shape.model)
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
            guess = self.shelf.guess(self.cost, shape.model)
            self.cost = self.cost.after(shape, images, measured_s + saved_s - self.load_s, guess)
        self.running = None
        self.serial += 1
        return measured_s

    def batch_s(self, ticket: Ticket) -> float:
        guess = self.shelf.guess(self.cost, ticket.shape.model)
        return self.cost.batch_s(ticket.shape, ticket.images, guess)

    def report(self, now: float) -> Report:
        self._count_load(now)
        running = self.running and self._entry(self.running, self._started_at - now, self.load_s)
        state = (self._load, self._busy_s, self.closing, self.memory, self._loads)
        return Report(self.serial, self.cost, running, self._entries(now), *state)

    def _entries(self, now: float) -> tuple[Entry, ...]:
        return tuple(self._entry(each.ticket, each.turn_at - now) for each in self._waiting)

    def _entry(self, ticket: Ticket, turn_s: float, load_s: float = 0.0) -> Entry:
        cost_s = self.batch_s(ticket) + load_s
        return Entry(
            turn_s,
            ticket.id,
            ticket.task,
            ticket.images,
            cost_s,
            ticket.shape,
            ticket.lend_s,
            ticket.user,
        )

    def _count_load(self, now: float) -> None:
        elapsed_s, self._counted_at = now - self._counted_at, now
        busy = float(self.running is not None)
        kept = math.exp(-elapsed_s / (_LOAD_MEMORY_IMAGES * self.cost.per_image_s))
        self._load = busy + (self._load - busy) * kept
        self._busy_s += busy * elapsed_s
