"""The best rule that we know without learning."""

import numpy as np

from amco_ray.core.planning import make_plan
from amco_ray.core.task import Task, View

_PENALTY = 2.0  # tuned by benchmarks/frugal.py


class Frugal:
    """The least make-span, plus a fixed penalty on the set-up and load time that a plan spends."""

    split = "exact"

    def __init__(self, penalty: float = _PENALTY) -> None:
        self._penalty = penalty

    def select(self, task: Task, view: View) -> np.ndarray:
        images, load_s = task.images or len(view.up), view.loads.load_s
        best_s, best = np.inf, view.up
        for width in range(1, min(images, len(view.up)) + 1):
            setup_s = np.ceil(images / width / view.max_batch) * view.setup_s
            finish_s = view.wait_s + setup_s + view.whole_s * np.ceil(images / width) / images
            subset = np.argsort(finish_s + self._penalty * (setup_s + load_s))[:width]
            shards, makespan_s = make_plan(task, view, subset, "exact")
            spent_s = sum(
                -(-n // view.max_batch[j]) * view.setup_s[j] + load_s[j] for j, _, n in shards
            )
            if (score_s := makespan_s + self._penalty * spent_s) < best_s:
                best_s, best = score_s, subset
        return best
