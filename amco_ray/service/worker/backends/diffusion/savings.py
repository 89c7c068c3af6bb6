"""The ways to draw in less memory, and remembering which of them worked."""

import math
from typing import NamedTuple

from amco_ray.pictures.picture import Size
from amco_ray.service.profiles import MemorySaving, Offload
from amco_ray.service.worker.library.finding import FileStamp

_KEPT_SIZES = 16  # for each model
_MUCH_MORE_MEMORY = 1.2  # with this many times the memory, the plain way gets another try


class Saving(NamedTuple):
    """What is done to draw one image in less memory. By default, nothing is."""

    alone: bool = False
    """No other model is on the device."""
    tiled: bool = False
    offload: Offload = "none"


PLAIN = Saving()


class _KnownSaving(NamedTuple):
    """A saving that worked, and how much memory the worker had on the device at the time."""

    saving: Saving
    capacity_bytes: float


class LearnedSavings:
    """What worked for each model's file at each size. Any thread may call `for_profile`."""

    def __init__(self) -> None:
        self._by_model: dict[FileStamp, dict[Size, _KnownSaving]] = {}

    def for_size(self, model: FileStamp, size: Size) -> Saving:
        """A new size starts from the next smaller one's saving, since it needs no less."""
        by_size = self._by_model.get(model, {})
        if size in by_size:
            return by_size[size].saving
        smaller = [other for other in by_size if math.prod(other) <= math.prod(size)]
        return by_size[max(smaller, key=math.prod)].saving if smaller else PLAIN

    def remember(self, model: FileStamp, size: Size, saving: Saving, capacity_bytes: float) -> None:
        by_size = self._by_model.get(model, {})
        if size not in by_size or by_size[size].saving != saving:
            by_size = by_size | {size: _KnownSaving(saving, capacity_bytes)}
            self._by_model[model] = dict(list(by_size.items())[-_KEPT_SIZES:])

    def forget_outgrown(self, model: FileStamp, capacity_bytes: float) -> None:
        """Forget what was learned in much less memory, as while another program had the card."""
        self._by_model[model] = {
            size: known
            for size, known in self._by_model.get(model, {}).items()
            if capacity_bytes < _MUCH_MORE_MEMORY * known.capacity_bytes
        }

    def for_profile(self, model: FileStamp) -> tuple[MemorySaving, ...]:
        return tuple(
            MemorySaving(size, saving.tiled, saving.offload)
            for size, (saving, _) in sorted(self._by_model.get(model, {}).items())
            if saving.tiled or saving.offload != "none"
        )
