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
ADQN, DRL_COEDGE, SM_COEDGE = range(len(STATION_METHODS))
MOST_ADQN_NODES = 10


def output_count(method: StationMethod, nodes: int) -> int:
    return 2**nodes - 1 if method == "adqn" else nodes


@compiled
def pick(method: int, q: np.ndarray, station: int, top_k: int, selected: np.ndarray) -> None:
    """Mark the subset that the Q-values favour. `q` is used up."""
    selected[:] = False
    if method == ADQN:  # output i is the subset whose bits spell i + 1
        bits = np.argmax(q) + 1
        for j in range(len(selected)):
            selected[j] = (bits >> j) & 1 == 1
    elif method == DRL_COEDGE:
        selected[station] = True
        selected[np.argmax(q)] = True
    else:
        for _ in range(top_k):
            best = np.argmax(q)
            selected[best] = True
            q[best] = -np.inf


class StationPolicy:
    def __init__(
        self,
        method: StationMethod,
        state: StateName,
        layers: Sequence[Layer],
        top_k: int,
        split: SplitterName,
    ) -> None:
        self.method, self.state, self.top_k, self.split = method, state, top_k, split
        self.layers = layers
        self.network = Network.pack(layers)
        self.nodes = len(self.network.parameters)

    def observe(self, task: Task, view: View) -> np.ndarray:
        return observe(self.state, task, view, self.nodes)

    def q_values(self, task: Task, observation: np.ndarray) -> np.ndarray:
        return forward(self.network.parameters[task.station], self.network.widths, observation)

    def act(self, task: Task, view: View, q: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The action that `q` favours, and the workers that it stands for."""
        selected = np.empty(self.nodes, bool)
        pick(STATION_METHODS.index(self.method), q, task.station, self.top_k, selected)
        return selected, np.flatnonzero(selected)

    def select(self, task: Task, view: View) -> np.ndarray:
        if task.station >= self.nodes:  # a node that joined later has no network
            return view.up
        return self.act(task, view, self.q_values(task, self.observe(task, view)))[1]
