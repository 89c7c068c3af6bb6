"""A task that a station is working on, and the batches that it has sent out for it."""

from dataclasses import dataclass, field
from typing import NamedTuple

from amco_ray.core.cost import Shape
from amco_ray.core.fairness import UserPriority
from amco_ray.core.queue import Queueing
from amco_ray.core.queued_batch import HelperCandidate, QueuedBatch
from amco_ray.core.task import Task

_MOST_STRIKES = 2


@dataclass(eq=False, slots=True)
class OpenTask:
    """A task from its arrival until its last image is back."""

    id: str
    asked: Task
    shape: Shape
    queueing: Queueing
    arrived_at: float
    turn_at: float
    missing: set[int]
    """The images that are not back yet. Emptied when the task is closed."""
    suspects: set[int] = field(default_factory=set)
    """The workers that broke while running it."""
    unable: set[int] = field(default_factory=set)
    """The workers that could not load what it needs."""
    max_yield_s: float | None = None
    """As in an Entry."""
    user: str = ""
    priority: UserPriority = field(default_factory=UserPriority)
    image_s: float = 0.0
    """A typical worker's time for one of its images, where turns are fair."""
    strikes: int = 0
    retried: int = 0
    taken_over: int = 0

    @property
    def breaks_pipelines(self) -> bool:
        return self.strikes >= _MOST_STRIKES

    def blame(self, batch: "SentBatch") -> None:
        """One worker's first failure counts once, however many of the task's batches it held."""
        self.strikes += batch.on_trial or batch.worker not in self.suspects
        self.suspects.add(batch.worker)


class SentBatch(NamedTuple):
    id: str
    task: OpenTask
    worker: int
    images: list[int]
    cost_s: float
    sent_at: float
    on_trial: bool
    """Its task had already broken a worker."""
    helpers: tuple[HelperCandidate, ...] = ()

    @property
    def size_mbit(self) -> float:
        return self.task.asked.size_mbit * len(self.images) / self.task.asked.images

    def as_queued(self) -> QueuedBatch:
        """With its times on the station's clock."""
        task = self.task
        return QueuedBatch(
            id=self.id,
            task=task.id,
            images=len(self.images),
            shape=task.shape,
            turn_s=task.turn_at,
            expires_s=task.arrived_at + task.asked.deadline_s,
            max_yield_s=task.max_yield_s,
            user=task.user,
            helpers=self.helpers,
            cost_s=self.cost_s,
        )

    def as_message(self, now: float) -> QueuedBatch:
        """With its times counted from now, to be sent to its worker."""
        return self.as_queued().shifted(-now)
