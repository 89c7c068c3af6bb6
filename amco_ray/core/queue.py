"""A worker's queue. Batches run in the order of their turns, one at a time."""

import bisect
import math
from typing import Literal, NamedTuple, get_args

from amco_ray.core.cost import Cost, Shape

# fair:       small tasks first, with ageing; take-overs; admission
# arrival:    the same, but in order of arrival
# first-come: in order of arrival, and nothing more
# shared:     images wait at the station, and go singly to free workers
Queueing = Literal["fair", "arrival", "first-come", "shared"]
QUEUEINGS: tuple[Queueing, ...] = get_args(Queueing)
_LOAD_MEMORY_IMAGES = 40  # load is averaged over about this many image-times


class Ticket(NamedTuple):
    """One batch, as a station hands it in. Times count from now, since clocks differ."""

    id: str
    task: str
    images: int
    shape: Shape
    turn_s: float
    """Batches with an earlier turn go first. A turn stays fixed, so waiting is ageing."""
    expires_s: float


class Entry(NamedTuple):
    """One batch in a report. Sorts by turn."""

    turn_s: float
    id: str
    task: str
    images: int
    cost_s: float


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


class _Waiting(NamedTuple):
    turn_at: float
    serial: int
    expires_at: float
    ticket: Ticket


class WorkerQueue:
    def __init__(self, cost: Cost, now: float) -> None:
        self.cost = cost
        self.serial = 0
        """Rises with every change."""
        self.closing = False
        self.running: Ticket | None = None
        self._waiting: list[_Waiting] = []
        self._started_at = self._counted_at = now
        self._load = self._busy_s = 0.0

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
        self.running, self._started_at = self._waiting.pop(0).ticket, now
        self.serial += 1
        return self.running

    def finish(self, now: float, learn: bool) -> float:
        """End the running batch and return its time. A batch cut short teaches nothing."""
        assert self.running
        self._count_load(now)
        measured_s = now - self._started_at
        if learn:
            self.cost = self.cost.after(self.running.shape, self.running.images, measured_s)
        self.running = None
        self.serial += 1
        return measured_s

    def report(self, now: float) -> Report:
        self._count_load(now)
        running = self.running and self._entry(self.running, self._started_at - now)
        queued = tuple(self._entry(each.ticket, each.turn_at - now) for each in self._waiting)
        return Report(
            self.serial, self.cost, running, queued, self._load, self._busy_s, self.closing
        )

    def _entry(self, ticket: Ticket, turn_s: float) -> Entry:
        cost_s = self.cost.batch_s(ticket.shape, ticket.images)
        return Entry(turn_s, ticket.id, ticket.task, ticket.images, cost_s)

    def _count_load(self, now: float) -> None:
        elapsed_s, self._counted_at = now - self._counted_at, now
        busy = float(self.running is not None)
        kept = math.exp(-elapsed_s / (_LOAD_MEMORY_IMAGES * self.cost.per_image_s))
        self._load = busy + (self._load - busy) * kept
        self._busy_s += busy * elapsed_s
