"""The states that a per-station network can be given as its input.

- `paper` is the paper's: the task's size, and each worker's backlog.
- `waits` has no units: how much later than the earliest each worker could start, and its speed.
"""

from typing import Literal, get_args

import numpy as np

from amco_ray.core.compiled import compiled
from amco_ray.core.task import Task, View

StateName = Literal["paper", "waits"]
STATES: tuple[StateName, ...] = get_args(StateName)
PAPER, WAITS = range(len(STATES))  # compiled code knows a state by its index
_MAX_LAG = 100.0  # in units of the task's `pooled_s`; a worker that is down has this lag too


def feature_names(state: StateName, nodes: int) -> list[str]:
    """The names of the state's values, as policy files record them."""
    if state == "paper":
        return ["size", *(f"backlog_{j}" for j in range(nodes))]
    return [f"{name}_{j}" for name in ("lag", "speed") for j in range(nodes)]


@compiled
def pooled_s(whole_s: np.ndarray) -> float:
    """The task's time on all workers at once, if none were busy."""
    speed = 0.0
    for worker_s in whole_s:
        speed += 1 / worker_s
    return 1 / speed


@compiled
def state_features(
    state: int, size: float, backlog: np.ndarray, start_s: np.ndarray, whole_s: np.ndarray
) -> np.ndarray:
    """The values of a state. `start_s` is the time until each worker could start on the task."""
    nodes = len(backlog)
    if state == PAPER:
        values = np.empty(1 + nodes, np.float32)
        values[0] = size
        for j in range(nodes):
            values[1 + j] = backlog[j]
        return values
    values = np.empty(2 * nodes, np.float32)
    unit_s = pooled_s(whole_s)
    earliest_s = start_s.min()
    for j in range(nodes):
        lag = (start_s[j] - earliest_s) / unit_s
        # Unlike `min`, this also bounds the NaN that comes when all of these workers are down.
        values[j] = np.log1p(lag if lag < _MAX_LAG else _MAX_LAG)
        values[nodes + j] = nodes * unit_s / whole_s[j] - 1  # 0 at the mean speed
    return values


def observe(state: StateName, task: Task, view: View, nodes: int) -> np.ndarray:
    """The state of the first `nodes` workers. A task's size is its images, or else its Mbit."""
    return state_features(
        STATES.index(state),
        float(task.images or task.size_mbit),
        view.backlog[:nodes],
        (view.wait_s + view.setup_s)[:nodes],
        view.whole_s[:nodes],
    )
