"""The order in which a worker runs its batches. It follows it, and stations foresee it."""

from collections.abc import Iterator, Sequence

from amco_ray.core.cost import CostModel
from amco_ray.core.memory import MemoryState, ModelInventory
from amco_ray.core.queued_batch import QueuedBatch

_AHEAD_LOADS = 3.0  # a batch whose model is loaded may go this many load times ahead of its turn
_SAFE = 0.65  # of the time to a deadline


def next_up(
    queued: Sequence[QueuedBatch], memory: MemoryState, cost: CostModel, inventory: ModelInventory
) -> int:
    """The index of the batch to run now."""
    first = queued[0]
    if not first.max_yield_s or first.shape.model in memory.models:
        return 0
    latest_s = first.turn_s + min(
        first.max_yield_s, _AHEAD_LOADS * inventory.load_s(cost, first.shape.model)
    )
    for index, entry in enumerate(queued):
        if entry.turn_s > latest_s:
            break
        if entry.shape.model in memory.models:
            return index
    return 0


def foresee(
    queued: Sequence[QueuedBatch], memory: MemoryState, cost: CostModel, inventory: ModelInventory
) -> Iterator[tuple[QueuedBatch, float, MemoryState]]:
    """Each batch in the order that it would run, with its load time and the memory before it."""
    waiting = list(queued)
    while waiting:
        entry = waiting.pop(next_up(waiting, memory, cost, inventory))
        yield entry, memory.load_s(entry.shape, cost, inventory), memory
        memory = memory.after_loading(entry.shape, inventory, entry.by_use)


def rescue(queued: Sequence[QueuedBatch], left_s: Sequence[float], chosen: int) -> int:
    """`chosen`, or the most urgent batch if running `chosen` now could make any late."""
    urgent = sorted(range(len(queued)), key=left_s.__getitem__)
    busy_s = queued[chosen].cost_s
    for index in urgent[: urgent.index(chosen)]:
        busy_s += queued[index].cost_s
        if queued[index].by_use and busy_s > _SAFE * left_s[index]:
            return urgent[0]
    return chosen
