"""Which models a worker can load, which it has in memory, and which it would give up."""

import math
from collections.abc import Mapping
from typing import NamedTuple

from amco_ray.core.cost import CostModel, Shape

KEPT_LORAS = 8
_KEPT_USE = 0.98  # of a model's count of batches, at each batch
_FORGOTTEN = 0.02


class ModelInventory(NamedTuple):
    """What a worker has on its disk, and how much of it fits in memory."""

    sizes: Mapping[str, float] = {"": 1.0}
    """Of each model, in memory. Any unit will do, if `room` has the same."""
    loras: frozenset[str] | None = None
    """None stands for any."""
    max_loaded: float = math.inf
    room: float = math.inf
    kind: str | None = None
    """Workers of one kind can help each other. None takes no part."""

    def has(self, shape: Shape) -> bool:
        loras = self.loras
        return shape.model in self.sizes and (loras is None or loras.issuperset(shape.loras))

    def guess(self, cost: CostModel, model: str) -> float:
        """A model's time over that of the cost's own. Large ones work on fewer, larger patches."""
        own = self.sizes.get(cost.shape.model)
        return math.sqrt(self.sizes.get(model, own) / own) if own else 1.0

    def load_s(self, cost: CostModel, model: str) -> float:
        """As measured, or else by its size at the pace of those that were."""
        if model in cost.loads_s:
            return cost.loads_s[model]
        timed = [name for name in cost.loads_s if name in self.sizes]
        pace = sum(cost.loads_s[name] for name in timed) / (sum(self.sizes[n] for n in timed) or 1)
        return pace * self.sizes.get(model, 0.0)


class MemoryState(NamedTuple):
    models: tuple[str, ...] = ("",)
    """The least recent first."""
    loras: tuple[tuple[str, str], ...] = ()
    """Each with the model that it is attached to."""
    use: Mapping[str, float] = {}
    """A fading count of each model's batches, loaded or not."""

    def missing_loras(self, shape: Shape) -> int:
        return sum((shape.model, lora) not in self.loras for lora in shape.loras)

    def load_s(self, shape: Shape, cost: CostModel, inventory: ModelInventory) -> float:
        model_s = 0.0 if shape.model in self.models else inventory.load_s(cost, shape.model)
        return model_s + cost.lora_load_s * self.missing_loras(shape) if shape.loras else model_s

    def evicted_by(self, model: str, inventory: ModelInventory, by_use: bool) -> list[str]:
        """The least used of late go first; or, as in other services, the least recent."""
        if model in self.models:
            return []
        kept = sorted(self.models, key=lambda name: by_use and self.use.get(name, 0.0))
        evicted = []
        while kept and (
            len(kept) >= inventory.max_loaded
            or sum(inventory.sizes.get(name, 0.0) for name in (*kept, model)) > inventory.room
        ):
            evicted.append(kept.pop(0))
        return evicted

    def after_loading(self, shape: Shape, inventory: ModelInventory, by_use: bool) -> "MemoryState":
        """Once it is ready for that shape."""
        model = shape.model
        if self.models[-1:] == (model,) and not shape.loras:
            return self
        gone = self.evicted_by(model, inventory, by_use)
        models = (*(name for name in self.models if name != model and name not in gone), model)
        own = [(model, lora) for lora in shape.loras]
        loras = [pair for pair in self.loras if pair[0] in models and pair not in own] + own
        return MemoryState(models, tuple(loras[-max(KEPT_LORAS, len(own)) :]), self.use)

    def counting(self, model: str) -> "MemoryState":
        use = {name: count * _KEPT_USE for name, count in self.use.items() if count > _FORGOTTEN}
        return MemoryState(self.models, self.loras, use | {model: use.get(model, 0.0) + 1})
