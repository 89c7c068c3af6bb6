"""The states that a per-station network can be given."""

from typing import Literal, get_args

import numpy as np

from amco_ray.core.compiled import compiled
from amco_ray.core.task import Task, View

StateName = Literal["paper", "waits"]
STATES: tuple[StateName, ...] = get_args(StateName)
PAPER, WAITS = range(len(STATES))
_LONGEST_LAG = 100.0  # in pooled task times; also stands for a worker that is down


def feature_names(state: StateName, nodes: int) -> list[str]:
    if state == "paper":
        return ["size", *(f"backlog_{j}" for j in range(nodes))]
    return [f"{name}_{j}" for name in ("lag", "speed") for j in range(nodes)]


@compiled
def pooled_s(whole_s: np.ndarray) -> float:
    """The task's time on all workers at once, if none were busy."""
    speed = 0.0
    for each_s in whole_s:
        speed += 1 / each_s
    return 1 / speed


@compiled
def features(
    state: int, size: float, backlog: np.ndarray, start_s: np.ndarray, whole_s: np.ndarray
) -> np.ndarray:
    """PAPER is the paper's: the task's size and the backlogs.

    WAITS has no units: how far each worker's start lags the earliest, and its share of the speed.
    """
    nodes = len(backlog)
    if state == PAPER:
        values = np.empty(1 + nodes, np.float32)
        values[0] = size
        for j in range(nodes):
            values[1 + j] = backlog[j]
        return values
    values = np.empty(2 * nodes, np.float32)
    unit_s, earliest_s = pooled_s(whole_s), start_s.min()
    for j in range(nodes):
        lag = (start_s[j] - earliest_s) / unit_s
        values[j] = np.log1p(lag if lag < _LONGEST_LAG else _LONGEST_LAG)
        values[nodes + j] = nodes * unit_s / whole_s[j] - 1
    return values


def observe(state: StateName, task: Task, view: View, nodes: int) -> np.ndarray:
    """The state of the first `nodes` workers. A task's size is its images, or else its Mbit."""
    return features(
        STATES.index(state),
        float(task.images or task.size_mbit),
        view.backlog[:nodes],
        (view.wait_s + view.setup_s)[:nodes],
        view.whole_s[:nodes],
    )
