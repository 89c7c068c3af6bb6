"""The rewards for a scheduling decision.

The regret reward compares the chosen plan with the greedy plan, which is the one that would finish
this task soonest. The delay is how much later this task ends, and the relief is how much sooner
other tasks end. Both count in units of a typical worker's time for one image.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from amco_ray.core.planning import best_plan
from amco_ray.core.rounding import shard_s
from amco_ray.core.task import Loads, Plan, Shard, Task, View
from amco_ray.policy.rank_features import FEATURES
from amco_ray.policy.states import pooled_s
from amco_ray.sim.twin_worker import Run

_FAILURE_PENALTY = 10  # a failed task's reward is multiplied by this
# The chance that a worker still holds a model after as many tasks as there are workers.
_STILL_LOADED_CHANCE = 0.6
_SAME_SPEED = 0.2  # workers count as equally fast if their times' logarithms differ by less
_MAX_GAP_S = 1e-9  # between two runs with no idle time between them

# What each source of relief is worth, against the task's own delay. These weights came from a
# random search in the twin.
_HINDSIGHT_WEIGHT = 0.7  # below 1, since the features count some of the same delays
_QUEUE_WEIGHTS = {"overtaking": 0.55, "queueing": 0.3}
_ARRIVAL_WEIGHTS = {"blocking": 0.1, "next": 0.3, "sparing": 0.15}  # at full utilisation


def makespan_reward(makespan_s: np.ndarray, failed: np.ndarray) -> np.ndarray:
    """The paper's reward for each task. A failed task's make-span is its deadline."""
    return -makespan_s * np.where(failed, _FAILURE_PENALTY, 1)


def regret_reward(delay: np.ndarray, relief: np.ndarray | float = 0.0) -> np.ndarray:
    """The reward for each decision: the relief that it gives, less the delay that it takes on.

    Nearly all of a make-span is waiting that no choice could avoid. Leaving that out is what
    makes learning fast. Large delays are squashed, since close calls are what matters. The relief
    shrinks in proportion but is not squashed itself: most of its mean comes from rare long queues.
    """
    squashed_delay = np.arcsinh(delay)
    shrinkage = np.divide(squashed_delay, delay, out=np.ones_like(delay), where=delay != 0)
    return relief * shrinkage - squashed_delay


class Tradeoff(NamedTuple):
    """What the chosen plan for a task costs and saves, against the greedy plan."""

    delay: float
    """How much later the task ends, in multiples of `unit_s`."""
    saving: np.ndarray
    """For each worker, how much less of its time the task takes, in multiples of `unit_s`."""
    unit_s: float
    """A typical worker's time for one image."""
    greedy_makespan_s: float
    chosen_workers: list[int]
    greedy_workers: list[int]


def compare_with_greedy(task: Task, view: View, plan: Plan) -> Tradeoff:
    greedy = best_plan(task, view)
    up = view.up
    unit_s = pooled_s(view.whole_s[up])
    if task.images:
        unit_s *= len(up) / task.images
    per_image_s = view.whole_s / max(task.images, 1)

    def worker_times_s(shards: Sequence[Shard]) -> np.ndarray:
        times_s = np.zeros(len(view.wait_s))
        for worker, _, images in shards:
            run_s = shard_s(
                images, view.setup_s[worker], per_image_s[worker], view.max_batch[worker]
            )
            times_s[worker] = run_s + view.loads.load_s[worker]
        return times_s

    return Tradeoff(
        delay=(plan.makespan_s - greedy.makespan_s) / unit_s,
        saving=(worker_times_s(greedy.shards) - worker_times_s(plan.shards)) / unit_s,
        unit_s=unit_s,
        greedy_makespan_s=greedy.makespan_s,
        chosen_workers=[shard.worker for shard in plan.shards],
        greedy_workers=[shard.worker for shard in greedy.shards],
    )


def with_foreseen_relief(hindsight_relief: np.ndarray, features: np.ndarray) -> np.ndarray:
    """The relief in hindsight, plus what version 3 of `adqn-rank` can tell as it decides.

    `tasks_behind` gives all workers of one speed the same count, so it cannot tell which of them
    was the better choice. `features` has a row for the candidate that each decision took.
    """
    columns = dict(zip(FEATURES[3], features.T.astype(float), strict=True))

    def weighted_gain(weights: dict[str, float]) -> np.ndarray:
        # The features were squashed with arcsinh, which sinh undoes.
        gains = [weight * np.sinh(columns[name]) for name, weight in weights.items()]
        return np.sum(gains, axis=0)

    foreseen = weighted_gain(_QUEUE_WEIGHTS) + columns["load"] * weighted_gain(_ARRIVAL_WEIGHTS)
    return _HINDSIGHT_WEIGHT * hindsight_relief + foreseen


def loads_spared(
    tradeoff: Tradeoff, loads: Loads, speed: np.ndarray, later_models: Sequence[str]
) -> float:
    """In hindsight, how many more loads the chosen plan spares later tasks than the greedy one.

    A plan adds copies of its model, and evicts copies of others. A copy serves its model's next
    task only if it is still loaded, which grows less likely with each task in between. It counts
    for its worker's share of the speed of all that model's copies.
    """

    def chance_of_reuse(model: str | None) -> float:
        if model not in later_models:
            return 0.0
        return _STILL_LOADED_CHANCE ** (later_models.index(model) / len(speed))

    def spared_by(workers: list[int]) -> float:
        added_speed = sum(speed[worker] for worker in workers if not loads.holds[worker])
        held_speed = speed @ loads.holds + speed.mean()  # the mean keeps it above 0
        gain = chance_of_reuse(loads.model) * np.log1p(added_speed / held_speed)
        loss = sum(chance_of_reuse(loads.evicts[worker]) * loads.sole[worker] for worker in workers)
        return gain - loss

    return spared_by(tradeoff.chosen_workers) - spared_by(tradeoff.greedy_workers)


def tasks_behind(runs: list[list[Run]], per_image_s: np.ndarray, times: np.ndarray) -> np.ndarray:
    """In hindsight, how many tasks more work would have delayed, as [times, workers].

    Extra work pushes back all that its worker goes on to run before it is next idle. Workers of
    one speed get their mean, since which of them is busy depends on the very choice being judged.
    """
    behind = np.zeros((len(times), len(runs)))
    for worker, worker_runs in enumerate(runs):
        if worker_runs:
            behind[:, worker] = _tasks_before_idle(worker_runs, times)
    same_speed = np.abs(np.log(per_image_s[:, None] / per_image_s)) < _SAME_SPEED
    return behind @ (same_speed / same_speed.sum(axis=0))


def _tasks_before_idle(runs: list[Run], times: np.ndarray) -> np.ndarray:
    """At each time, how many tasks one worker will run after its current batch, until it is idle.

    A batch counts as its share of its task.
    """
    started_at, ended_at, _, share = np.array(runs).T
    tasks_after = np.zeros(len(runs))
    for index in reversed(range(len(runs) - 1)):
        if started_at[index + 1] <= ended_at[index] + _MAX_GAP_S:
            tasks_after[index] = tasks_after[index + 1] + share[index + 1]
    current = np.searchsorted(ended_at, times).clip(max=len(runs) - 1)
    is_busy = (started_at[current] <= times) & (times <= ended_at[current])
    return is_busy * tasks_after[current]
