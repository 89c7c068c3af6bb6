"""`adqn-rank`: one small network scores a few candidate subsets, whatever the cluster's size."""

from collections.abc import Sequence

import numpy as np

from amco_ray.core.compiled import compiled
from amco_ray.core.task import SplitterName, Task, View
from amco_ray.policy.candidates import RankVersion, candidate
from amco_ray.policy.network import Layer, Network, forward
from amco_ray.policy.rank_features import OFFERED, describe_candidates


@compiled
def _score_candidates(parameters: np.ndarray, widths: np.ndarray, rows: np.ndarray) -> np.ndarray:
    q_values = np.full(len(rows), -np.inf, np.float32)
    for index in range(len(rows)):
        if rows[index, OFFERED]:
            q_values[index] = forward(parameters, widths, rows[index])[0]
    return q_values


class RankPolicy:
    """A trained `adqn-rank` policy. It takes the candidate that its network scores highest.

    `select` is `observe`, `q_values` and `act` in turn. Training calls those itself, to explore.
    """

    def __init__(self, layers: Sequence[Layer], split: SplitterName, version: RankVersion) -> None:
        self.split = split
        self.version = version
        self.network = Network.pack(layers)

    def observe(self, task: Task, view: View) -> np.ndarray:
        return describe_candidates(task, view, self.version)

    def q_values(self, task: Task, observation: np.ndarray) -> np.ndarray:
        """Each candidate's score. It is minus infinity for those that are not on offer."""
        return _score_candidates(self.network.parameters[0], self.network.widths, observation)

    def act(self, task: Task, view: View, q_values: np.ndarray) -> tuple[int, np.ndarray]:
        """The action that the Q-values favour, which is a candidate's index, and its workers."""
        index = int(q_values.argmax())
        return index, candidate(task, view, index, self.version)

    def select(self, task: Task, view: View) -> np.ndarray:
        q_values = self.q_values(task, self.observe(task, view))
        _, workers = self.act(task, view, q_values)
        return workers
