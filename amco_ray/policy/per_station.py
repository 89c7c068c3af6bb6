"""The paper's learned policies, in which every station has a Q-network of its own."""

from collections.abc import Sequence
from typing import Literal, get_args

import numpy as np

from amco_ray.core.compiled import compiled
from amco_ray.core.task import SplitterName, Task, View
from amco_ray.policy.network import Layer, Network, forward
from amco_ray.policy.states import StateName, observe

StationMethod = Literal["adqn", "drl-coedge", "sm-coedge"]
STATION_METHODS: tuple[StationMethod, ...] = get_args(StationMethod)
# Compiled code knows a method by its index.
ADQN, DRL_COEDGE, SM_COEDGE = range(len(STATION_METHODS))
MAX_ADQN_NODES = 10  # its outputs double with each node


def output_count(method: StationMethod, nodes: int) -> int:
    """`adqn` has a Q-value for each non-empty subset, and the others have one for each worker."""
    return 2**nodes - 1 if method == "adqn" else nodes


@compiled
def mark_favoured_workers(
    method: int, q_values: np.ndarray, station: int, top_k: int, selected: np.ndarray
) -> None:
    """Fill the mask `selected` with the subset that the Q-values favour. This may change them."""
    selected[:] = False
    if method == ADQN:  # output i is the subset whose bits spell i + 1
        bits = np.argmax(q_values) + 1
        for j in range(len(selected)):
            selected[j] = (bits >> j) & 1 == 1
    elif method == DRL_COEDGE:  # the local worker and the best one, which may be the same
        selected[station] = True
        selected[np.argmax(q_values)] = True
    else:  # SM_COEDGE: the `top_k` best workers
        for _ in range(top_k):
            best = np.argmax(q_values)
            selected[best] = True
            q_values[best] = -np.inf


class StationPolicy:
    """A trained `adqn`, `drl-coedge` or `sm-coedge` policy. It fits one size of cluster.

    `select` is `observe`, `q_values` and `act` in turn. Training calls those itself, to explore.
    """

    def __init__(
        self,
        method: StationMethod,
        state: StateName,
        layers: Sequence[Layer],
        top_k: int,
        split: SplitterName,
    ) -> None:
        self.method = method
        self.state = state
        self.top_k = top_k
        self.split = split
        self.network = Network.pack(layers)
        self.nodes = len(self.network.parameters)

    def observe(self, task: Task, view: View) -> np.ndarray:
        return observe(self.state, task, view, self.nodes)

    def q_values(self, task: Task, observation: np.ndarray) -> np.ndarray:
        return forward(self.network.parameters[task.station], self.network.widths, observation)

    def act(self, task: Task, view: View, q_values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The action that the Q-values favour, which is a mask, and its workers' indices."""
        selected = np.empty(self.nodes, bool)
        method = STATION_METHODS.index(self.method)
        mark_favoured_workers(method, q_values, task.station, self.top_k, selected)
        return selected, np.flatnonzero(selected)

    def select(self, task: Task, view: View) -> np.ndarray:
        if task.station >= self.nodes:  # a node that joined later has no network
            return view.up
        q_values = self.q_values(task, self.observe(task, view))
        _, workers = self.act(task, view, q_values)
        return workers
