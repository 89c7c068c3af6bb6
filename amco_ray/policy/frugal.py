"""The best rule that we know without learning."""

import numpy as np

from amco_ray.core.planning import make_plan
from amco_ray.core.task import Plan, Task, View

_PENALTY = 2.0  # tuned by benchmarks/frugal.py


class Frugal:
    """A policy that weighs a plan's make-span against the workers' time that it wastes.

    It tries one subset of each size. It takes the one with the least make-span plus `penalty`
    times the set-up and load time that its plan spends.
    """

    split = "exact"

    def __init__(self, penalty: float = _PENALTY) -> None:
        self._penalty = penalty

    def select(self, task: Task, view: View) -> np.ndarray:
        workers_up = view.up
        images = task.images or len(workers_up)  # divisible work counts as an image a worker
        load_s = view.loads.load_s
        best_subset = workers_up
        best_score_s = np.inf
        for width in range(1, min(images, len(workers_up)) + 1):
            # The subset has the workers that would score best with an equal part of the task each.
            setup_s = np.ceil(images / width / view.max_batch) * view.setup_s
            finish_s = view.wait_s + setup_s + view.whole_s * np.ceil(images / width) / images
            subset = np.argsort(finish_s + self._penalty * (setup_s + load_s))[:width]
            plan = make_plan(task, view, subset, "exact")
            score_s = plan.makespan_s + self._penalty * _overhead_s(plan, view)
            if score_s < best_score_s:
                best_subset = subset
                best_score_s = score_s
        return best_subset


def _overhead_s(plan: Plan, view: View) -> float:
    """The time that the plan's workers spend on set-ups and loads, in all."""
    total_s = 0.0
    for shard in plan.shards:
        worker = shard.worker
        batches = -(-shard.images // view.max_batch[worker])  # rounded up
        total_s += batches * view.setup_s[worker] + view.loads.load_s[worker]
    return total_s
