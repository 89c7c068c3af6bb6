"""The paper's rule-based policies."""

import numpy as np

from amco_ray.core.task import Task, View


class Local:
    """The policy that keeps every task on the station's own worker."""

    def select(self, task: Task, view: View) -> list[int]:
        return [task.station]


class All:
    """The policy that selects every worker that is up."""

    def select(self, task: Task, view: View) -> np.ndarray:
        return view.up


class Optimal(All):
    """The paper's "Optimal": the best subset for this task alone.

    It selects every worker, and the `exact` splitter leaves out those that would not help.
    """

    split = "exact"


class RandCoEdge:
    """The paper's RandCoEdge: the local worker and a random one, which may be the same."""

    def select(self, task: Task, view: View) -> list[int]:
        workers = view.up
        # This draws just as the slotted engine's compiled form does, so that the two agree.
        partner = workers[int(view.rng.random() * len(workers))]
        return [task.station, partner]
