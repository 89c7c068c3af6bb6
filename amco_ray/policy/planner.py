"""From a policy to a plan. Both simulators and the live station plan through this."""

from typing import Any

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
    """A policy together with its splitter and its kind of queueing.

    Users write policies too, so both the policy and each of its answers are checked.
    """

    def __init__(self, policy: Policy, name: str = "", split: str | None = None) -> None:
        """`split` names a splitter to use in place of the policy's own."""
        self.policy = policy
        self.name = name or type(policy).__name__
        if isinstance(policy, type):
            raise UserError(f"{policy.__name__} is a class; give an instance: {policy.__name__}()")
        if not callable(getattr(policy, "select", None)):
            raise UserError(f"{self.name} is not a policy: it needs a method select(task, view)")
        splitter = as_choice(split or getattr(policy, "split", "cwa"), SPLITTERS)
        if splitter not in SPLITTERS:
            raise UserError(f"unknown splitter {splitter!r}; choose from {', '.join(SPLITTERS)}")
        self.splitter: SplitterName = splitter
        self.queueing: Queueing = getattr(policy, "queueing", "fair")
        if self.queueing not in QUEUEINGS:
            raise UserError(f"{self.name}.queueing must be one of {', '.join(QUEUEINGS)}")

    def check_fits(self, nodes: int) -> None:
        """Raise an error if the policy was trained for another size of cluster."""
        if isinstance(self.policy, StationPolicy) and self.policy.nodes != nodes:
            raise UserError(
                f"{self.name} was trained for {self.policy.nodes} nodes, and there are {nodes}; "
                "train one for this cluster, or use adqn-rank, which fits any"
            )

    def select(self, task: Task, view: View) -> np.ndarray:
        """The workers that the policy chooses, as sorted indices with none repeated."""
        chosen = self.policy.select(task, view)
        nodes = len(view.wait_s)
        indices = _worker_indices(chosen, nodes)
        if not indices:
            raise UserError(
                f"{self.name}.select must return one or more worker indices from 0 to "
                f"{nodes - 1}, not {' '.join(repr(chosen).split())}"
            )
        return np.array(indices)

    def plan(self, task: Task, view: View) -> Plan:
        """Let the policy choose the workers, and share the task among them."""
        return self.split(task, view, self.select(task, view))

    def split(self, task: Task, view: View, subset: np.ndarray) -> Plan:
        """Share the task among those of `subset` that are up. If none is, take the best plan."""
        subset = subset[view.wait_s[subset] < np.inf]
        if not len(subset):
            return best_plan(task, view)
        return make_plan(task, view, subset, self.splitter)


def _worker_indices(chosen: Any, nodes: int) -> list[int]:
    """A policy's answer as sorted indices. Empty unless it is an index, several, or a mask."""
    try:
        subset = np.atleast_1d(list(chosen) if isinstance(chosen, set) else chosen)
        if subset.dtype == bool and subset.shape == (nodes,):
            subset = np.flatnonzero(subset)
        indices = sorted(set(subset.tolist()))
        are_integers = subset.dtype.kind in "iu"  # signed or unsigned
        if are_integers and indices[0] >= 0 and indices[-1] < nodes:
            return indices
    except (IndexError, TypeError, ValueError):  # it is empty, nested or ragged
        pass
    return []
