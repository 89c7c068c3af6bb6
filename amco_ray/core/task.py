"""What a policy is given, and what planning gives back."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np


class Task(NamedTuple):
    """One request."""

    station: int
    """The station that took it, which is also the index of the local worker."""
    size_mbit: float
    """The data that travels if all of it runs elsewhere."""
    images: int
    """How many whole images it asks for; 0 for the paper's freely divisible work."""
    deadline_s: float


@dataclass(frozen=True, slots=True)
class View:
    """What a station knows of the workers, priced for one task. Arrays have one entry a worker."""

    wait_s: np.ndarray
    """Until the worker could start this task; infinite if the worker is down."""
    whole_s: np.ndarray
    """Computing and transferring the whole task there, without set-up (the paper's T)."""
    setup_s: np.ndarray
    """The fixed cost of each batch."""
    batch: np.ndarray
    """The most images in one batch."""
    backlog_s: np.ndarray
    """All work queued there, including what this task would overtake."""
    backlog: np.ndarray
    """The paper's state: gigacycles queued when the slot began, or images queued now."""
    tasks: np.ndarray
    """How many tasks have unfinished work there."""
    load: float
    """The share of the cluster's capacity in recent use, from 0 to 1."""
    rng: np.random.Generator
    """The source of any random choice, so that one seed gives one run."""

    @property
    def up(self) -> np.ndarray:
        """The indices of the workers that can take work."""
        return np.flatnonzero(self.wait_s < np.inf)


class Shard(NamedTuple):
    worker: int
    share: float
    images: int


class Plan(NamedTuple):
    shards: tuple[Shard, ...]
    makespan_s: float
    """Predicted."""
