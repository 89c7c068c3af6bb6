"""What a station expects of a model on each worker, from what all of them have measured."""

import statistics
from collections.abc import Sequence

import numpy as np

from amco_ray.core.cost import CostModel, Price, Shape
from amco_ray.core.task import Loads
from amco_ray.core.worker_state import QueuePosition, WorkerState


def prices_of(shape: Shape, indices: Sequence[int], workers: Sequence[WorkerState]) -> list[Price]:
    """The shape's price on the workers at `indices`.

    Where a worker never timed the model, it is guessed from the model's size. That guess is taken
    to be as far off as it was on the workers that did time it.
    """
    if shape.graph:
        return [_graph_price(shape, workers[worker].cost, workers) for worker in indices]
    prices = []
    guess_error = None  # worked out only if it is needed, since that reads every worker
    for worker in indices:
        state = workers[worker]
        if shape.model == state.cost.shape.model or state.cost.correction(shape):
            prices.append(state.cost.price(shape))
            continue
        if guess_error is None:
            guess_error = _typical_guess_error(shape, workers)
        guessed_ratio = state.inventory.time_ratio_by_size(state.cost, shape.model)
        prices.append(state.cost.price(shape, guessed_ratio * guess_error))
    return prices


def _typical_guess_error(shape: Shape, workers: Sequence[WorkerState]) -> float:
    """The median of measured over guessed time, on the workers that have timed the model."""
    ratios = [
        correction / state.inventory.time_ratio_by_size(state.cost, shape.model)
        for state in workers
        if (correction := state.cost.correction(shape))
    ]
    return statistics.median(ratios) if ratios else 1.0


def _graph_price(shape: Shape, cost: CostModel, workers: Sequence[WorkerState]) -> Price:
    """A worker that never ran a graph gets the times of those that did, at its own speed."""
    if cost.correction(shape):
        return cost.price(shape)
    guesses_s = [
        other.cost.batch_s(shape, 1) * _relative_time(cost, other.cost)
        for other in workers
        if other.cost.correction(shape)
    ]
    ratio = statistics.median(guesses_s) / cost.batch_s(shape, 1) if guesses_s else 1.0
    return cost.price(shape, ratio)


def _relative_time(cost: CostModel, other: CostModel) -> float:
    """One worker's time over another's, for the work that both have timed. 1 if there is none."""
    shapes = [bucket.shape for bucket in cost.timed_buckets() & other.timed_buckets()]
    ratios = [cost.batch_s(shape, 1) / other.batch_s(shape, 1) for shape in shapes]
    return statistics.median(ratios) if ratios else 1.0


def loads_of(
    shape: Shape,
    workers: Sequence[WorkerState],
    positions: Sequence[QueuePosition | None],
    evict_least_used: bool,
) -> Loads:
    """What each worker would load and evict for a task.

    `positions` has the task's place in each worker's queue, or None if it cannot run there.
    `evict_least_used` is as in `MemoryState.evicted_by`.
    """
    model = shape.model
    up_workers = [state for state in workers if state.report]
    total_use = sum(sum(state.memory.use.values()) for state in up_workers) or 1.0

    def demand_for(name: str) -> float:
        return sum(state.memory.use.get(name, 0.0) for state in up_workers) / total_use

    evicts: list[str | None] = [None] * len(workers)
    sole = np.zeros(len(workers))
    loss = np.zeros(len(workers))
    reload_s = np.zeros(len(workers))
    cached = np.zeros(len(workers), bool)
    for worker, position in enumerate(positions):
        if position is None:
            continue
        state = workers[worker]
        cached[worker] = model in position.memory.cached
        if evicted := position.memory.evicted_by(model, state.inventory, evict_least_used):
            evicts[worker] = evicted[0]
            sole[worker] = _share_of_holders_speed(state, evicted[0], up_workers)
            loss[worker] = sole[worker] * sum(demand_for(name) for name in evicted)
            reload_s[worker] = state.inventory.reload_s(state.cost, evicted[0])
    return Loads(
        model=model,
        load_s=_load_times_s(shape, workers, positions),
        holds=np.array([state.report is not None and state.holds(model) for state in workers]),
        held=np.array([len(state.memory.models) for state in workers], float),
        evicts=tuple(evicts),
        sole=sole,
        loss=loss,
        demand=demand_for(model),
        cached=cached,
        reload_s=reload_s,
    )


def _load_times_s(
    shape: Shape, workers: Sequence[WorkerState], positions: Sequence[QueuePosition | None]
) -> np.ndarray:
    """The wait for the model and LoRAs on each worker. What it never timed comes from others."""
    model = shape.model
    measured_s = [state.cost.loads_s[model] for state in workers if model in state.cost.loads_s]
    slowest_lora_s = max(state.cost.lora_load_s for state in workers)
    load_s = np.zeros(len(workers))
    for worker, position in enumerate(positions):
        if position is None:
            continue
        state = workers[worker]
        if position.memory.holds(model):
            model_s = 0.0
        elif measured_s and model not in state.cost.loads_s:
            model_s = statistics.median(measured_s)
        else:
            model_s = state.inventory.load_s(state.cost, model)
        lora_s = state.cost.lora_load_s or slowest_lora_s
        load = position.memory.load_time_given(shape, model_s, lora_s, state.cost, state.inventory)
        load_s[worker] = position.head_start.wait_s(shape, load)
    return load_s


def _share_of_holders_speed(
    holder: WorkerState, model: str, up_workers: Sequence[WorkerState]
) -> float:
    """One worker's share of the speed of all that hold a model. 1 if no other holds it."""
    others_relative_speed = sum(
        holder.cost.per_image_s / other.cost.per_image_s
        for other in up_workers
        if other is not holder and other.holds(model)
    )
    return 1 / (1 + others_relative_speed)
