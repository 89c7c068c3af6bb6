"""The order in which a worker runs its batches. Workers follow it, and stations forecast it.

A queue is sorted by turn. A batch may leave that order to spare a model load, or to be on time.
"""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

from amco_ray.core.cost import CostModel
from amco_ray.core.memory import MemoryState, ModelInventory
from amco_ray.core.queued_batch import QueuedBatch
from amco_ray.core.reading import NO_HEAD_START, HeadStart

# A batch whose model is loaded may run ahead of its turn by this many model load times.
_MAX_EARLY_LOAD_TIMES = 3.0
# A batch is at risk if it would end after this share of the time that is left to its deadline.
_SAFE_DEADLINE_SHARE = 0.65


class ForecastBatch(NamedTuple):
    """A queued batch, and how it would find its worker."""

    batch: QueuedBatch
    load_s: float
    """The time for which it would wait for its loads."""
    memory: MemoryState
    head_start: HeadStart


def next_index(
    queued: Sequence[QueuedBatch], memory: MemoryState, cost: CostModel, inventory: ModelInventory
) -> int:
    """The index of the batch to run now: the first, unless one close behind it needs no load."""
    first = queued[0]
    if not first.max_overtaken_s or first.shape.model in memory.models:
        return 0
    if first.shape.model in memory.cached:
        load_s = inventory.cached_load_s(cost, first.shape.model)
    else:
        load_s = inventory.load_s(cost, first.shape.model)
    latest_turn_s = first.turn_s + min(first.max_overtaken_s, _MAX_EARLY_LOAD_TIMES * load_s)
    for index, batch in enumerate(queued):
        if batch.turn_s > latest_turn_s:
            break
        if batch.shape.model in memory.models:
            return index
    return 0


def forecast_order(
    queued: Sequence[QueuedBatch],
    memory: MemoryState,
    cost: CostModel,
    inventory: ModelInventory,
    head_start: HeadStart = NO_HEAD_START,
) -> Iterator[ForecastBatch]:
    """Each batch in the order that it would run. `head_start` is that of the first."""
    waiting = list(queued)
    while waiting:
        batch = waiting.pop(next_index(waiting, memory, cost, inventory))
        load = memory.load_time(batch.shape, cost, inventory)
        yield ForecastBatch(batch, head_start.wait_s(batch.shape, load), memory, head_start)
        if inventory.max_cached:
            head_start = head_start.after(batch.shape, load, batch.cost_s)
        memory = memory.after_loading(
            batch.shape, inventory, evict_least_used=batch.uses_service_rules
        )


def protect_deadlines(queued: Sequence[QueuedBatch], chosen: int) -> int:
    """The index `chosen`, or that of the most urgent batch if `chosen` could make another late.

    The batches' times must count from now.
    """
    time_left_s = [batch.expires_s for batch in queued]
    by_urgency = sorted(range(len(queued)), key=lambda index: time_left_s[index])
    ends_in_s = queued[chosen].cost_s
    for index in by_urgency[: by_urgency.index(chosen)]:
        ends_in_s += queued[index].cost_s
        if (
            queued[index].uses_service_rules
            and ends_in_s > _SAFE_DEADLINE_SHARE * time_left_s[index]
        ):
            return by_urgency[0]
    return chosen
