"""Which models a worker can load, where each of them is, and which it would evict.

A model is on the device, in the cache (the host's RAM), or only on the disk.
"""

import math
from collections.abc import Collection, Container, Mapping, Sequence
from typing import NamedTuple

from amco_ray.core.cost import CostModel, Shape

KEPT_LORAS = 8  # in one worker's memory, unless a single batch needs more
_USE_DECAY = 0.98  # every model's count of batches is multiplied by this at each batch
_MIN_USE = 0.02  # a count of batches that has decayed to this is dropped


class LoadTime(NamedTuple):
    """The time of a batch's loads, in two parts."""

    read_s: float
    """What the worker can do ahead, while it draws another batch."""
    device_s: float
    """What it can do only when the batch starts. With no cache, this is all of it."""


NO_LOAD = LoadTime(0.0, 0.0)


class ModelInventory(NamedTuple):
    """The models and LoRAs on a worker's disk, and how many of them fit in its memory."""

    sizes: Mapping[str, float] = {"": 1.0}
    """Of each model, in memory. Any unit will do, if `room` has the same."""
    loras: frozenset[str] | None = None
    """None stands for any."""
    max_loaded: float = math.inf
    """The most models on the device at once."""
    room: float = math.inf
    """The most that their sizes may add up to."""
    helper_group: str | None = None
    """Workers with the same group can be each other's helpers. With None, it takes no part."""
    other_files: frozenset[str] = frozenset()
    """Its VAEs and embeddings."""
    max_cached: float = 0
    """The most models in its cache, off the device. With none, it never reads ahead."""
    cache_room: float = math.inf
    """The most that the cached models' sizes may add up to."""
    graph_needs: Container[str] = ()
    """The graphs' needs that its server meets, as they are named in `Shape.other_files`."""

    def has(self, shape: Shape) -> bool:
        """Whether it has the shape's model, and all of its LoRAs and other files."""
        if shape.graph:
            return all(needs in self.graph_needs for needs in shape.other_files)
        if shape.model not in self.sizes:
            return False
        if shape.other_files and not self.other_files.issuperset(shape.other_files):
            return False
        return self.loras is None or self.loras.issuperset(shape.loras)

    def time_ratio_by_size(self, cost: CostModel, model: str) -> float:
        """A model's time over that of the cost's reference model, guessed from their sizes.

        It grows only with the root of the size, as large models work on fewer, larger patches.
        """
        reference_size = self.sizes.get(cost.shape.model)
        if not reference_size:
            return 1.0
        return math.sqrt(self.sizes.get(model, reference_size) / reference_size)

    def load_s(self, cost: CostModel, model: str) -> float:
        """A model's time from the disk to the device."""
        return self._measured_or_by_size(cost.loads_s, model)

    def cached_load_s(self, cost: CostModel, model: str) -> float:
        """A model's time from the cache to the device."""
        return self._measured_or_by_size(cost.cached_loads_s, model)

    def reload_s(self, cost: CostModel, model: str) -> float:
        """A model's time back to the device, soon after it was evicted."""
        if self.fits_in_cache([model]):
            return self.cached_load_s(cost, model)
        return self.load_s(cost, model)

    def _measured_or_by_size(self, times_s: Mapping[str, float], model: str) -> float:
        if model in times_s:
            return times_s[model]
        timed_models = [name for name in times_s if name in self.sizes]
        total_s = sum(times_s[name] for name in timed_models)
        total_size = sum(self.sizes[name] for name in timed_models)
        # A graph's model may not be listed. It gets a size of 1, as all of a remote server's do.
        size = self.sizes.get(model, 1.0 if model else 0.0)
        return total_s / (total_size or 1) * size

    def fits(self, models: list[str]) -> bool:
        """Whether these models can all be on the device at once."""
        if len(models) > self.max_loaded:
            return False
        return sum(self.sizes.get(name, 0.0) for name in models) <= self.room

    def fits_in_cache(self, models: Sequence[str]) -> bool:
        if len(models) > self.max_cached:
            return False
        return sum(self.sizes.get(name, 0.0) for name in models) <= self.cache_room


class MemoryState(NamedTuple):
    """The models and LoRAs in a worker's memory, and how much each model was used of late."""

    models: tuple[str, ...] = ("",)
    """Those on the device, the least recently used first."""
    loras: tuple[tuple[str, str], ...] = ()
    """Pairs of a model and a LoRA that is attached to it, the least recently used first."""
    use: Mapping[str, float] = {}
    """A decaying count of each model's batches, whether or not it is still loaded."""
    cached: tuple[str, ...] = ()
    """The models in the host's RAM and not on the device, the least recently used first."""

    def holds(self, model: str) -> bool:
        """Whether the model is on the device or in the cache."""
        return model in self.models or model in self.cached

    def absent_loras(self, shape: Shape) -> tuple[str, ...]:
        """Those of the shape's LoRAs that would have to be loaded."""
        return tuple(lora for lora in shape.loras if (shape.model, lora) not in self.loras)

    def missing_loras(self, shape: Shape) -> int:
        """How many of the shape's LoRAs would have to be loaded."""
        return len(self.absent_loras(shape)) if shape.loras else 0

    def load_time(self, shape: Shape, cost: CostModel, inventory: ModelInventory) -> LoadTime:
        """The time to load whatever the shape needs that is not on the device."""
        if shape.model in self.models and not shape.loras:
            return NO_LOAD
        from_disk_s = inventory.load_s(cost, shape.model)
        return self.load_time_given(shape, from_disk_s, cost.lora_load_s, cost, inventory)

    def load_time_given(
        self,
        shape: Shape,
        from_disk_s: float,
        lora_s: float,
        cost: CostModel,
        inventory: ModelInventory,
    ) -> LoadTime:
        """As `load_time`, given the times of the model and of each LoRA from the disk."""
        model = shape.model
        loras_s = lora_s * self.missing_loras(shape)
        if model in self.models:
            return LoadTime(loras_s, 0.0) if inventory.max_cached else LoadTime(0.0, loras_s)
        if model in self.cached:
            return LoadTime(loras_s, inventory.cached_load_s(cost, model))
        if not inventory.fits_in_cache([model]):
            return LoadTime(0.0, from_disk_s + loras_s)
        device_s = min(inventory.cached_load_s(cost, model), from_disk_s)
        return LoadTime(from_disk_s - device_s + loras_s, device_s)

    def evicted_by(
        self, model: str, inventory: ModelInventory, evict_least_used: bool
    ) -> list[str]:
        """The models that must leave the device to make room for `model`.

        With `evict_least_used`, the least used of late go first. Without, the least recent do,
        as in other services.
        """
        if model in self.models:
            return []
        kept = list(self.models)
        if evict_least_used:
            kept.sort(key=lambda name: self.use.get(name, 0.0))
        evicted = []
        while kept and not inventory.fits([*kept, model]):
            evicted.append(kept.pop(0))
        return evicted

    def after_loading(
        self,
        shape: Shape,
        inventory: ModelInventory,
        evict_least_used: bool,
        needed: Collection[str] = (),
    ) -> "MemoryState":
        """The memory once the shape's model is on the device, with its LoRAs.

        Models that leave the device go to the cache. The `needed` ones are the last to leave that.
        """
        model = shape.model
        if self.models and self.models[-1] == model and not shape.loras:
            return self
        if shape.loads_nothing:
            return self
        evicted = self.evicted_by(model, inventory, evict_least_used)
        other_models = [name for name in self.models if name != model and name not in evicted]
        models = (*other_models, model)
        cached: tuple[str, ...] = ()
        if inventory.max_cached:
            others = [name for name in self.cached if name != model]
            cached = self._trimmed_cache([*others, *evicted], inventory, needed)
        needed_loras = [(model, lora) for lora in shape.loras]
        other_loras = [
            pair
            for pair in self.loras
            if (pair[0] in models or pair[0] in cached) and pair not in needed_loras
        ]
        max_loras = max(KEPT_LORAS, len(needed_loras))
        loras = (*other_loras, *needed_loras)[-max_loras:]
        return MemoryState(models, loras, self.use, cached)

    def after_reading_model(
        self, model: str, inventory: ModelInventory, needed: Collection[str]
    ) -> "MemoryState":
        """The memory once the model is in the cache. The `needed` ones, which fit, stay there."""
        cached = self._trimmed_cache([*self.cached, model], inventory, needed)
        return self._with_cache(cached)

    def after_reading_loras(
        self, shape: Shape, needed: Collection[tuple[str, str]]
    ) -> "MemoryState":
        """The memory once it has the shape's LoRAs. The `needed` pairs are the last to go."""
        loras = [*self.loras, *((shape.model, lora) for lora in self.absent_loras(shape))]
        surplus = max(0, len(loras) - max(KEPT_LORAS, len(needed)))
        unneeded_first = sorted(loras, key=lambda pair: pair in needed)
        dropped = unneeded_first[:surplus]
        return self._replace(loras=tuple(pair for pair in loras if pair not in dropped))

    def without(self, model: str, loras: Collection[str]) -> "MemoryState":
        """The memory without these LoRAs of the model or, if there are none, its cached copy."""
        if not loras:
            return self._with_cache(tuple(name for name in self.cached if name != model))
        kept = tuple(pair for pair in self.loras if pair[0] != model or pair[1] not in loras)
        return self._replace(loras=kept)

    def after_use(self, model: str) -> "MemoryState":
        """The memory with one more batch counted for `model`."""
        use = {name: count * _USE_DECAY for name, count in self.use.items() if count > _MIN_USE}
        use[model] = use.get(model, 0.0) + 1
        return MemoryState(self.models, self.loras, use, self.cached)

    def _with_cache(self, cached: tuple[str, ...]) -> "MemoryState":
        """A model that leaves the memory takes its LoRAs with it."""
        loras = tuple(pair for pair in self.loras if pair[0] in self.models or pair[0] in cached)
        return MemoryState(self.models, loras, self.use, cached)

    def _trimmed_cache(
        self, models: list[str], inventory: ModelInventory, needed: Collection[str]
    ) -> tuple[str, ...]:
        """The latest of the models that fit in the cache. One that never could pushes out none."""
        if inventory.fits_in_cache(models):
            return tuple(models)
        kept = [name for name in models if inventory.fits_in_cache([name])]
        unneeded_first = sorted(kept, key=lambda name: name in needed)
        for name in unneeded_first:
            if inventory.fits_in_cache(kept):
                break
            kept.remove(name)
        return tuple(kept)
