"""What a policy is given, and what planning gives back."""

import functools
from dataclasses import dataclass
from typing import Literal, NamedTuple

import numpy as np

SplitterName = Literal["cwa", "hecwa", "exact"]
PAPER_DEADLINE_PER_IMAGE_S = 60.0


class Task(NamedTuple):
    """One request, as a policy sees it."""

    station: int
    """The station that took it, which is also the index of the local worker."""
    size_mbit: float
    """The data that travels if all of it runs elsewhere."""
    images: int
    """How many whole images it asks for; 0 for the paper's freely divisible work."""
    deadline_s: float


class Loads(NamedTuple):
    """What each worker would load and evict for a task. Arrays have one entry a worker."""

    model: str
    load_s: np.ndarray
    """The time to load the task's model and LoRAs there, once the work ahead of it is done."""
    holds: np.ndarray
    """Whether the model is on the device there, or a queued batch will put it there."""
    held: np.ndarray
    """How many models are on the device there."""
    evicts: tuple[str | None, ...]
    """The first model that loading this one would evict there, if any."""
    sole: np.ndarray
    """The worker's share of the speed of all that hold the evicted model; 0 if none is evicted."""
    loss: np.ndarray
    """`sole`, times the share of recent work that used the evicted models."""
    demand: float
    """The share of recent work that used this model."""
    cached: np.ndarray
    """Whether the model would be in the cache there, and not on the device."""
    reload_s: np.ndarray
    """What the evicted model would take to come back there, from the cache or the disk."""

    @classmethod
    @functools.lru_cache(64)
    def none(cls, nodes: int, model: str = "") -> "Loads":
        """No loads: every worker holds the one model that there is."""
        zeros = np.zeros(nodes)
        return cls(
            model=model,
            load_s=zeros,
            holds=np.ones(nodes, bool),
            held=np.ones(nodes),
            evicts=(None,) * nodes,
            sole=zeros,
            loss=zeros,
            demand=1.0,
            cached=np.zeros(nodes, bool),
            reload_s=zeros,
        )


@dataclass(frozen=True, slots=True)
class View:
    """What a station knows of the workers, priced for one task. Arrays have one entry a worker."""

    wait_s: np.ndarray
    """Until it could start drawing, loads included. Infinite if it is down or lacks the model."""
    whole_s: np.ndarray
    """Computing and transferring the whole task there, without set-up (the paper's T)."""
    setup_s: np.ndarray
    """The fixed cost of each batch."""
    batch: np.ndarray
    """The older name of `max_batch`, which the constructor and existing policies use."""
    backlog_s: np.ndarray
    """All work queued there, including what this task would overtake."""
    backlog: np.ndarray
    """The paper's state: gigacycles queued when the slot began, or images queued now."""
    tasks: np.ndarray
    """How many tasks have unfinished work there."""
    load: float
    """The older name of `utilisation`, which the constructor and existing policies use."""
    rng: np.random.Generator
    """The source of any random choice, so that one seed gives one run."""
    loads: Loads = None  # type: ignore[assignment]
    overtaken: np.ndarray = None  # type: ignore[assignment]
    """How many of the batches queued there this task would go ahead of."""

    def __post_init__(self) -> None:
        if self.loads is None:
            object.__setattr__(self, "loads", Loads.none(len(self.wait_s)))
        if self.overtaken is None:
            object.__setattr__(self, "overtaken", np.zeros(len(self.wait_s)))

    @property
    def max_batch(self) -> np.ndarray:
        """The most images in one batch."""
        return self.batch

    @property
    def utilisation(self) -> float:
        """The share of the cluster's capacity in recent use, from 0 to 1."""
        return self.load

    @property
    def up(self) -> np.ndarray:
        """The indices of the workers that can take work."""
        return np.flatnonzero(self.wait_s < np.inf)


class Shard(NamedTuple):
    """The part of a task that goes to one worker."""

    worker: int
    share: float
    """Of the task's work, from 0 to 1."""
    images: int
    """0 for the paper's freely divisible work."""


class Plan(NamedTuple):
    """How a task is shared among workers."""

    shards: tuple[Shard, ...]
    makespan_s: float
    """The predicted time until the last shard is done."""
