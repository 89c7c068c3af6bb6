"""The order in which a worker runs its batches. It follows it, and stations foresee it."""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

from amco_ray.core.cost import Cost, Shape
from amco_ray.core.memory import Memory, Shelf

_AHEAD_LOADS = 3.0  # a batch whose model is loaded may go this many load times ahead of its turn
_SAFE = 0.65  # of the time to a deadline


class Entry(NamedTuple):
    """One batch in a queue. Sorts by turn."""

    turn_s: float
    id: str
    task: str
    images: int
    cost_s: float
    """Without its loads, until it is running."""
    shape: Shape
    lend_s: float | None = None
    """The most that it gives way to spare a load. None keeps to other services' plain rules."""
    user: str = ""

    @property
    def by_use(self) -> bool:
        return self.lend_s is not None


def next_up(queued: Sequence[Entry], memory: Memory, cost: Cost, shelf: Shelf) -> int:
    """The index of the batch to run now."""
    first = queued[0]
    if not first.lend_s or first.shape.model in memory.models:
        return 0
    latest_s = first.turn_s + min(
        first.lend_s, _AHEAD_LOADS * shelf.load_s(cost, first.shape.model)
    )
    for index, entry in enumerate(queued):
        if entry.turn_s > latest_s:
            break
        if entry.shape.model in memory.models:
            return index
    return 0


def foresee(
    queued: Sequence[Entry], memory: Memory, cost: Cost, shelf: Shelf
) -> Iterator[tuple[Entry, float, Memory]]:
    """Each batch in the order that it would run, with its load time and the memory before it."""
    waiting = list(queued)
    while waiting:
        entry = waiting.pop(next_up(waiting, memory, cost, shelf))
        yield entry, memory.load_s(entry.shape, cost, shelf), memory
        memory = memory.after(entry.shape, shelf, entry.by_use)


def rescue(queued: Sequence[Entry], left_s: Sequence[float], chosen: int) -> int:
    """`chosen`, or the most urgent batch if running `chosen` now could make any late."""
    urgent = sorted(range(len(queued)), key=left_s.__getitem__)
    busy_s = queued[chosen].cost_s
    for index in urgent[: urgent.index(chosen)]:
        busy_s += queued[index].cost_s
        if queued[index].by_use and busy_s > _SAFE * left_s[index]:
            return urgent[0]
    return chosen
