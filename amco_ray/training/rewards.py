"""What a decision earns."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from amco_ray.core.planning import best_plan
from amco_ray.core.rounding import shard_s
from amco_ray.core.task import Loads, Plan, Task, View
from amco_ray.policy.rank_features import FEATURES
from amco_ray.policy.states import pooled_s
from amco_ray.sim.twin_worker import Run

FAILURE_PENALTY = 10
_KEPT = 0.6  # the odds that a copy outlasts one task for each worker
_SAME_SPEED = 0.2  # as a difference of logarithms
# What each feature's gain is worth in make-span. These came from a random search in the twin.
_BEHIND_WEIGHT = 0.7  # of the relief in hindsight, which counts some of the same delays
_QUEUE_WEIGHTS = {"overtaking": 0.55, "queueing": 0.3}
_ARRIVAL_WEIGHTS = {"blocking": 0.1, "next": 0.3, "sparing": 0.15}  # at full utilisation


def makespan_reward(makespan_s: np.ndarray, failed: np.ndarray) -> np.ndarray:
    """The paper's. A failed task's make-span is its deadline."""
    return -makespan_s * np.where(failed, FAILURE_PENALTY, 1)


def regret_reward(delay: np.ndarray, relief: np.ndarray | float = 0.0) -> np.ndarray:
    """Against the greedy best plan: the delay taken on, and the delay spared to later tasks.

    Nearly all of a make-span is waiting that no choice could avoid. Leaving that out is what
    makes learning fast. Large delays are squashed, since close calls are what matters. The relief
    shrinks in proportion but is not squashed itself: most of its mean comes from rare long queues.
    """
    squashed = np.arcsinh(delay)
    return relief * np.divide(squashed, delay, np.ones_like(delay), where=delay != 0) - squashed


class Trade(NamedTuple):
    """A plan beside the greedy best one, in units of a typical worker's time for one image."""

    delay: float
    saving: np.ndarray
    """Of each worker's time."""
    best_s: float
    unit_s: float
    workers: tuple[list[int], list[int]]
    """Those of the plan, and those of the best one."""


def trade_of(task: Task, view: View, plan: Plan) -> Trade:
    best, up = best_plan(task, view), view.up
    unit_s = pooled_s(view.whole_s[up]) * (len(up) / task.images if task.images else 1)
    saving_s, per_image_s = np.zeros(len(view.wait_s)), view.whole_s / max(task.images, 1)
    for sign, shards in ((1, best.shards), (-1, plan.shards)):
        for j, _, images in shards:
            run_s = shard_s(images, view.setup_s[j], per_image_s[j], view.max_batch[j])
            saving_s[j] += sign * (run_s + view.loads.load_s[j])
    workers = [shard.worker for shard in plan.shards], [shard.worker for shard in best.shards]
    delay = (plan.makespan_s - best.makespan_s) / unit_s
    return Trade(delay, saving_s / unit_s, best.makespan_s, unit_s, workers)


def with_foreseen_relief(behind_relief: np.ndarray, rows: np.ndarray) -> np.ndarray:
    """The relief in hindsight, plus what version 3 of `adqn-rank` can tell as it decides.

    `tasks_behind` gives all workers of one speed the same count, so it cannot tell which of them
    was the better choice. `rows` has the features of each candidate that was taken.
    """
    columns = dict(zip(FEATURES[3], rows.T.astype(float), strict=True))

    def weighted_gain(weights: dict[str, float]) -> np.ndarray:
        return np.sum([weight * np.sinh(columns[name]) for name, weight in weights.items()], 0)

    foreseen = weighted_gain(_QUEUE_WEIGHTS) + columns["load"] * weighted_gain(_ARRIVAL_WEIGHTS)
    return _BEHIND_WEIGHT * behind_relief + foreseen


def loads_spared(trade: Trade, loads: Loads, speed: np.ndarray, later: Sequence[str]) -> float:
    """In hindsight, the loads that the plan spares the next tasks' models, against the best plan.

    A copy serves its model's next task if it is still there, which grows less likely with each
    task between. It counts for its worker's share of the speed of all copies.
    """

    def soon(model: str | None) -> float:
        return _KEPT ** (later.index(model) / len(speed)) if model in later else 0.0

    def spared(workers: list[int]) -> float:
        added = sum(speed[j] for j in workers if not loads.holds[j])
        gain = soon(loads.model) * np.log1p(added / (speed @ loads.holds + speed.mean()))
        return gain - sum(soon(loads.evicts[j]) * loads.sole[j] for j in workers)

    return spared(trade.workers[0]) - spared(trade.workers[1])


def tasks_behind(runs: list[list[Run]], per_image_s: np.ndarray, times: np.ndarray) -> np.ndarray:
    """In hindsight, how many tasks more work would have delayed, as [times, workers].

    Extra work pushes back all that its worker goes on to run before it is next idle. Workers of
    one speed get their mean, since which of them is busy depends on the very choice being judged.
    """
    behind = np.zeros((len(times), len(runs)))
    for j, worker_runs in enumerate(runs):
        if not worker_runs:
            continue
        started, ended, _, share = np.array(worker_runs).T
        following = np.zeros(len(started))
        for i in range(len(started) - 2, -1, -1):
            if started[i + 1] <= ended[i] + 1e-9:
                following[i] = following[i + 1] + share[i + 1]
        current = np.searchsorted(ended, times).clip(max=len(ended) - 1)
        busy = (started[current] <= times) & (times <= ended[current])
        behind[:, j] = busy * following[current]
    alike = np.abs(np.log(per_image_s[:, None] / per_image_s)) < _SAME_SPEED
    return behind @ (alike / alike.sum(0))
