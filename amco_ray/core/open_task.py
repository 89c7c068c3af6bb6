"""A task that a station is working on, and the batches that it has sent out for it."""

from dataclasses import dataclass, field
from typing import NamedTuple

from amco_ray.core.cost import Shape
from amco_ray.core.fairness import Standing
from amco_ray.core.queue import Helper, Queueing, Ticket
from amco_ray.core.task import Task
from amco_ray.core.turns import Entry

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
    lend_s: float | None = None
    """As in an Entry."""
    user: str = ""
    standing: Standing = field(default_factory=Standing)
    image_s: float = 0.0
    """A typical worker's time for one of its images, where turns are fair."""
    strikes: int = 0
    retried: int = 0
    taken_over: int = 0

    @property
    def poisonous(self) -> bool:
        return self.strikes >= _MOST_STRIKES

    def blame(self, batch: "Batch") -> None:
        """One worker's first failure counts once, however many of the task's batches it held."""
        self.strikes += batch.on_trial or batch.worker not in self.suspects
        self.suspects.add(batch.worker)


class Batch(NamedTuple):
    id: str
    task: OpenTask
    worker: int
    images: list[int]
    cost_s: float
    sent_at: float
    on_trial: bool
    """Its task had already broken a worker."""
    helpers: tuple[Helper, ...] = ()

    @property
    def size_mbit(self) -> float:
        return self.task.asked.size_mbit * len(self.images) / self.task.asked.images

    def entry(self) -> Entry:
        task, images = self.task, len(self.images)
        return Entry(
            task.turn_at, self.id, task.id, images, self.cost_s, task.shape, task.lend_s, task.user
        )

    def ticket(self, now: float) -> Ticket:
        task = self.task
        expires_s = task.arrived_at + task.asked.deadline_s - now
        times = (task.turn_at - now, expires_s, task.lend_s)
        return Ticket(
            self.id, task.id, len(self.images), task.shape, *times, task.user, self.helpers
        )
