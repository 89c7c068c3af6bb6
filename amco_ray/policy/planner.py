"""A policy with its splitter: the one planning path of both simulators and the live station."""

import numpy as np

from amco_ray.core.planning import best_plan, make_plan
from amco_ray.core.queue import QUEUEINGS, Queueing
from amco_ray.core.splitters import SPLITTERS
from amco_ray.core.task import Plan, SplitterName, Task, View
from amco_ray.errors import UserError
from amco_ray.files.settings import as_choice
from amco_ray.policy.per_station import StationPolicy
from amco_ray.policy.protocol import Policy


class Planner:
    def __init__(self, policy: Policy, name: str = "", split: str | None = None) -> None:
        self.policy = policy
        self.name = name or type(policy).__name__
        if isinstance(policy, type):
            raise UserError(f"{policy.__name__} is a class; give an instance: {policy.__name__}()")
        if not callable(getattr(policy, "select", None)):
            raise UserError(f"{self.name} is not a policy: it needs a method select(task, view)")
        splitter = as_choice(split or getattr(policy, "split", "cwa"), SPLITTERS)
        if splitter not in SPLITTERS:
            raise UserError(f"unknown splitter {splitter!r}; choose from {', '.join(SPLITTERS)}")
        self.splitter: SplitterName = SPLITTERS[SPLITTERS.index(splitter)]
        self.queueing: Queueing = getattr(policy, "queueing", "fair")
        if self.queueing not in QUEUEINGS:
            raise UserError(f"{self.name}.queueing must be one of {', '.join(QUEUEINGS)}")

    def check_fits(self, nodes: int) -> None:
        if isinstance(self.policy, StationPolicy) and self.policy.nodes != nodes:
            raise UserError(
                f"{self.name} was trained for {self.policy.nodes} nodes, and there are {nodes}; "
                "train one for this cluster, or use adqn-rank, which fits any"
            )

    def select(self, task: Task, view: View) -> np.ndarray:
        """The policy's choice as indices, checked, since users write policies too."""
        chosen = self.policy.select(task, view)
        nodes = len(view.wait_s)
        try:
            subset = np.atleast_1d(list(chosen) if isinstance(chosen, set) else chosen)
            if subset.dtype == bool and subset.shape == (nodes,):
                subset = np.flatnonzero(subset)
            indices = sorted(set(subset.tolist()))
            valid = subset.dtype.kind in "iu" and indices[0] >= 0 and indices[-1] < nodes
        except (IndexError, TypeError, ValueError):
            valid = False
        if not valid:
            raise UserError(
                f"{self.name}.select must return one or more worker indices from 0 to "
                f"{nodes - 1}, not {' '.join(repr(chosen).split())}"
            )
        return np.array(indices)

    def plan(self, task: Task, view: View) -> Plan:
        return self.split(task, view, self.select(task, view))

    def split(self, task: Task, view: View, subset: np.ndarray) -> Plan:
        """Workers that are down are passed over; if all the chosen are, the others step in."""
        subset = subset[view.wait_s[subset] < np.inf]
        if not len(subset):
            return best_plan(task, view)
        return make_plan(task, view, subset, self.splitter)
