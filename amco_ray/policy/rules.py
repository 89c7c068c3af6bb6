"""The paper's rule-based policies."""

import numpy as np

from amco_ray.core.task import Task, View


class Local:
    """Everything stays on the station's own worker."""

    def select(self, task: Task, view: View) -> list[int]:
        return [task.station]


class All:
    """Every worker, every time."""

    def select(self, task: Task, view: View) -> np.ndarray:
        return view.up


class Optimal(All):
    """The paper's "Optimal": the best subset for this task alone, which `exact` finds."""

    split = "exact"


class RandCoEdge:
    """The local worker and one drawn at random, which may be the local one again."""

    def select(self, task: Task, view: View) -> list[int]:
        workers = view.up
        return [task.station, workers[int(view.rng.random() * len(workers))]]
