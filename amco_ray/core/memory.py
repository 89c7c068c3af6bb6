"""Which models a worker can load, which it has in memory, and which it would evict."""

import math
from collections.abc import Mapping
from typing import NamedTuple

from amco_ray.core.cost import CostModel, Shape

KEPT_LORAS = 8  # in one worker's memory, unless a single batch needs more
_USE_DECAY = 0.98  # every model's count of batches is multiplied by this at each batch
_MIN_USE = 0.02  # a count of batches that has decayed to this is dropped


class ModelInventory(NamedTuple):
    """The models and LoRAs on a worker's disk, and how many of them fit in its memory."""

    sizes: Mapping[str, float] = {"": 1.0}
    """Of each model, in memory. Any unit will do, if `room` has the same."""
    loras: frozenset[str] | None = None
    """None stands for any."""
    max_loaded: float = math.inf
    """The most models in memory at once."""
    room: float = math.inf
    """The most that their sizes may add up to."""
    helper_group: str | None = None
    """Workers of one kind can be each other's helpers. None takes no part."""
    other_files: frozenset[str] = frozenset()
    """Its VAEs and embeddings."""
    max_cached: float = 0
    """The most models in its cache, besides those on the device. With none, it never reads ahead."""
    cache_room: float = math.inf
    """The most that the cached models' sizes may add up to."""

    def has(self, shape: Shape) -> bool:
        """Whether it has the shape's model, and all of its LoRAs and other files."""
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
        """A model's load time: as measured, or else from its size and the loads that were."""
        if model in cost.loads_s:
            return cost.loads_s[model]
        timed_models = [name for name in cost.loads_s if name in self.sizes]
        total_s = sum(cost.loads_s[name] for name in timed_models)
        total_size = sum(self.sizes[name] for name in timed_models)
        return total_s / (total_size or 1) * self.sizes.get(model, 0.0)

    def fits(self, models: list[str]) -> bool:
        """Whether these models can all be in memory at once."""
        if len(models) > self.max_loaded:
            return False
        return sum(self.sizes.get(name, 0.0) for name in models) <= self.room


class MemoryState(NamedTuple):
    """The models and LoRAs in a worker's memory, and how much each model was used of late."""

    models: tuple[str, ...] = ("",)
    """The least recently used first."""
    loras: tuple[tuple[str, str], ...] = ()
    """Pairs of a model and a LoRA that is attached to it, the least recently used first."""
    use: Mapping[str, float] = {}
    """A decaying count of each model's batches, whether or not it is still loaded."""
    cached: tuple[str, ...] = ()
    """The models in the host's RAM and not on the device, the least recently used first."""

    def missing_loras(self, shape: Shape) -> int:
        """How many of the shape's LoRAs would have to be loaded."""
        return sum((shape.model, lora) not in self.loras for lora in shape.loras)

    def load_s(self, shape: Shape, cost: CostModel, inventory: ModelInventory) -> float:
        """The time to load whatever the shape needs that is not in memory."""
        load_s = 0.0
        if shape.model not in self.models:
            load_s = inventory.load_s(cost, shape.model)
        if shape.loras:
            load_s += cost.lora_load_s * self.missing_loras(shape)
        return load_s

    def evicted_by(
        self, model: str, inventory: ModelInventory, evict_least_used: bool
    ) -> list[str]:
        """The models that must go to make room for `model`.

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
        self, shape: Shape, inventory: ModelInventory, evict_least_used: bool
    ) -> "MemoryState":
        """The memory once it holds the shape's model and LoRAs."""
        model = shape.model
        if self.models and self.models[-1] == model and not shape.loras:
            return self
        evicted = self.evicted_by(model, inventory, evict_least_used)
        other_models = [name for name in self.models if name != model and name not in evicted]
        models = (*other_models, model)
        needed_loras = [(model, lora) for lora in shape.loras]
        other_loras = [
            pair for pair in self.loras if pair[0] in models and pair not in needed_loras
        ]
        max_loras = max(KEPT_LORAS, len(needed_loras))
        loras = (*other_loras, *needed_loras)[-max_loras:]
        return MemoryState(models, loras, self.use)

    def after_use(self, model: str) -> "MemoryState":
        """The memory with one more batch counted for `model`."""
        use = {name: count * _USE_DECAY for name, count in self.use.items() if count > _MIN_USE}
        use[model] = use.get(model, 0.0) + 1
        return MemoryState(self.models, self.loras, use)
