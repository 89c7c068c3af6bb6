"""A replay buffer of columns. RLlib's own hold episode objects, which cost far more per task."""

import numpy as np

from amco_ray.training.rollout import Transitions


class Replay:
    def __init__(self, size: int) -> None:
        self.size = size
        self.added = 0
        self.columns: Transitions = {}

    def add(self, transitions: Transitions) -> None:
        count = len(transitions["rewards"])
        kept = np.arange(max(0, count - self.size), count)
        for name, values in transitions.items():
            if name not in self.columns:
                self.columns[name] = np.zeros((self.size, *values.shape[1:]), values.dtype)
            self.columns[name][(self.added + kept) % self.size] = values[kept]
        self.added += count

    def sample(self, count: int, rng: np.random.Generator) -> Transitions:
        rows = rng.integers(min(self.added, self.size), size=count)
        return {name: values[rows] for name, values in self.columns.items()}
