"""`adqn-rank`: one small network scores a few candidate subsets, whatever the cluster's size."""

from collections.abc import Sequence

import numpy as np

from amco_ray.core.compiled import compiled
from amco_ray.core.task import SplitterName, Task, View
from amco_ray.policy.candidates import RankVersion, candidate
from amco_ray.policy.network import Layer, Network, forward
from amco_ray.policy.rank_features import OFFERED, describe_candidates


@compiled
def _scores(parameters: np.ndarray, widths: np.ndarray, rows: np.ndarray) -> np.ndarray:
    q = np.full(len(rows), -np.inf, np.float32)
    for i in range(len(rows)):
        if rows[i, OFFERED]:
            q[i] = forward(parameters, widths, rows[i])[0]
    return q


class RankPolicy:
    """A trained `adqn-rank` policy. It takes the candidate that its network scores highest."""

    def __init__(self, layers: Sequence[Layer], split: SplitterName, version: RankVersion) -> None:
        self.layers = layers
        self.split = split
        self.version = version
        self.network = Network.pack(layers)

    def observe(self, task: Task, view: View) -> np.ndarray:
        return describe_candidates(task, view, self.version)

    def q_values(self, task: Task, observation: np.ndarray) -> np.ndarray:
        """Minus infinity for the candidates that are not on offer."""
        return _scores(self.network.parameters[0], self.network.widths, observation)

    def act(self, task: Task, view: View, q: np.ndarray) -> tuple[int, np.ndarray]:
        """The action that `q` favours, and the workers that it stands for."""
        index = int(q.argmax())
        return index, candidate(task, view, index, self.version)

    def select(self, task: Task, view: View) -> np.ndarray:
        return self.act(task, view, self.q_values(task, self.observe(task, view)))[1]
