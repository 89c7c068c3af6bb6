"""What a station expects of a model on each worker, from what all of them have measured."""

import functools
import statistics
from collections.abc import Sequence

import numpy as np

from amco_ray.core.cost import Price, Shape
from amco_ray.core.memory import MemoryState
from amco_ray.core.task import Loads
from amco_ray.core.worker_state import WorkerState


def prices_of(shape: Shape, indices: Sequence[int], workers: Sequence[WorkerState]) -> list[Price]:
    """A model that a worker never timed is taken to surprise it as it surprised the others."""

    @functools.cache
    def surprise() -> float:
        found = ((line, line.cost.correction(shape)) for line in workers)
        ratios = [own / line.inventory.guess(line.cost, shape.model) for line, own in found if own]
        return statistics.median(ratios or [1.0])

    def price(line: WorkerState) -> Price:
        if shape.model == line.cost.shape.model or line.cost.correction(shape):
            return line.cost.price(shape)
        return line.cost.price(shape, line.inventory.guess(line.cost, shape.model) * surprise())

    return [price(workers[worker]) for worker in indices]


def loads_of(
    shape: Shape, workers: Sequence[WorkerState], found: Sequence[MemoryState | None], by_use: bool
) -> Loads:
    """`found` is each worker's memory when the task's turn comes; None if it cannot have it."""
    model, up = shape.model, [line for line in workers if line.report]
    total_use = sum(sum(line.memory.use.values()) for line in up) or 1.0
    timed_s = [line.cost.loads_s[model] for line in workers if model in line.cost.loads_s]
    lora_s = max(line.cost.lora_load_s for line in workers)

    def demand(name: str) -> float:
        return sum(line.memory.use.get(name, 0.0) for line in up) / total_use

    def share(name: str, line: WorkerState) -> float:
        others = (each.cost.per_image_s for each in up if each is not line and each.holds(name))
        return 1 / (1 + sum(line.cost.per_image_s / other_s for other_s in others))

    (load_s, sole, loss), evicts = np.zeros((3, len(workers))), []
    for j, (line, memory) in enumerate(zip(workers, found, strict=True)):
        evicted = memory.evicted_by(model, line.inventory, by_use) if memory else []
        evicts.append(evicted[0] if evicted else None)
        if memory is None:
            continue
        if model not in memory.models:
            elsewhere = timed_s and model not in line.cost.loads_s
            load_s[j] = (
                statistics.median(timed_s) if elsewhere else line.inventory.load_s(line.cost, model)
            )
        load_s[j] += (line.cost.lora_load_s or lora_s) * memory.missing_loras(shape)
        if evicted:
            sole[j] = share(evicted[0], line)
            loss[j] = sole[j] * sum(map(demand, evicted))
    holds = np.array([bool(line.report) and line.holds(model) for line in workers])
    held = np.array([float(len(line.memory.models)) for line in workers])
    return Loads(model, load_s, holds, held, tuple(evicts), sole, loss, demand(model))
