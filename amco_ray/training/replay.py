"""The replay buffer. RLlib's own hold episode objects, which cost far more for each task."""

import numpy as np

from amco_ray.training.rollout import Transitions


class Replay:
    """A ring buffer of the newest `size` transitions, with an array for each column.

    Checkpoints hold its attributes by their names.
    """

    def __init__(self, size: int) -> None:
        self.size = size
        self.added = 0
        """How many transitions were ever added, including those that have been overwritten."""
        self.columns: Transitions = {}

    def add(self, transitions: Transitions) -> None:
        count = len(transitions["rewards"])
        newest = np.arange(max(0, count - self.size), count)  # no more than the buffer holds
        rows = (self.added + newest) % self.size
        for name, values in transitions.items():
            if name not in self.columns:
                self.columns[name] = np.zeros((self.size, *values.shape[1:]), values.dtype)
            self.columns[name][rows] = values[newest]
        self.added += count

    def sample(self, count: int, rng: np.random.Generator) -> Transitions:
        """Draw transitions at random, with replacement."""
        rows = rng.integers(min(self.added, self.size), size=count)
        return {name: values[rows] for name, values in self.columns.items()}
