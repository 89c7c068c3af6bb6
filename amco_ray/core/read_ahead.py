"""What a worker reads into its cache before any batch waits for it."""

from collections.abc import Iterable, Iterator
from typing import NamedTuple

from amco_ray.core.cost import Shape
from amco_ray.core.memory import KEPT_LORAS, MemoryState, ModelInventory


class Read(NamedTuple):
    """One read that a worker could start: a model with any VAE, or LoRAs for one in memory."""

    shape: Shape
    memory: MemoryState
    """The worker's memory with what this reads, and without what must go to make room."""


def possible_reads(
    running: Shape | None, upcoming: Iterable[Shape], memory: MemoryState, inventory: ModelInventory
) -> Iterator[Read]:
    """The reads that the `upcoming` shapes need, in their order.

    No read pushes out what the running shape or an earlier one needs, so this ends where the
    cache is full of those.
    """
    needed_models: list[str] = []
    needed_loras = {(running.model, lora) for lora in running.loras} if running else set()
    for shape in upcoming:
        if not inventory.has(shape):
            continue
        needed_loras.update((shape.model, lora) for lora in shape.loras)
        if shape.model not in memory.models and shape.model not in needed_models:
            needed_models.append(shape.model)
        if not inventory.fits_in_cache(needed_models):
            return
        if not memory.holds(shape.model):
            after = memory.after_reading_model(shape.model, inventory, needed_models)
            yield Read(shape._replace(loras=()), after)
        elif (loras := memory.absent_loras(shape)) and len(needed_loras) <= KEPT_LORAS:
            lora_shape = shape._replace(loras=loras, other_files=())
            yield Read(lora_shape, memory.after_reading_loras(lora_shape, needed_loras))
