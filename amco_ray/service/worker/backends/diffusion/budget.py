"""How much of the device's memory and of the host's RAM a worker plans to fill with weights."""

import math
from collections.abc import Iterable
from typing import NamedTuple

WEIGHTS_SHARE = 0.7  # of a memory; the rest is for drawing
_CACHE_SHARE = 0.5  # of the free RAM, unless `max_cached` is set


class Rooms(NamedTuple):
    """What the models' sizes may add up to, on the device and in the cache."""

    device_bytes: float
    cache_bytes: float


class MemoryBudget(NamedTuple):
    """A worker's settings, and its share of the memory that was free as it started.

    It is not measured again, since every change of a room is sent to all stations.
    """

    max_loaded: int | None
    max_cached: int | None
    device_bytes: float
    host_bytes: float
    is_one_memory: bool
    """The device's memory is the host's RAM, as on a CPU."""

    def rooms(self, model_sizes: Iterable[float]) -> Rooms:
        weights_room = WEIGHTS_SHARE * self.device_bytes
        device_room = math.inf if self.max_loaded else weights_room
        if self.max_cached == 0:
            return Rooms(device_room, 0.0)
        share = _CACHE_SHARE if self.max_cached is None else WEIGHTS_SHARE
        cache_room = share * self.host_bytes
        if not self.is_one_memory:
            return Rooms(device_room, cache_room)

        # The two rooms divide one memory, unless it holds every model at once.
        sizes = sorted((size for size in model_sizes if size <= self.device_bytes), reverse=True)
        if sum(sizes) <= weights_room:
            return Rooms(device_room, cache_room)
        if self.max_loaded:
            left_over = weights_room - sum(sizes[: self.max_loaded])
            return Rooms(device_room, min(cache_room, max(left_over, 0.0)))
        read_ahead_room = sizes[0] if 2 * sizes[0] <= weights_room else 0.0
        return Rooms(weights_room - read_ahead_room, read_ahead_room)
