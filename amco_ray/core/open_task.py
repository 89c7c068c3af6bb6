"""A task that a station is working on, and the batches that it has sent out for it."""

from dataclasses import dataclass, field
from typing import NamedTuple

from amco_ray.core.cost import Shape
from amco_ray.core.fairness import UserPriority
from amco_ray.core.queue import Queueing
from amco_ray.core.queued_batch import HelperCandidate, QueuedBatch
from amco_ray.core.task import Task

_MAX_FAILURES = 2  # of pipelines or workers on one task, after which it is not retried


class TakeoverAttempt(NamedTuple):
    """The workers of a take-over, and what the owner was doing when it was tried."""

    owner: int
    taker: int
    running_id: str | None
    """Of the owner's running batch."""


@dataclass(eq=False, slots=True)
class OpenTask:
    """The scheduler's record of one task, from its planning until its last image is back."""

    id: str
    policy_task: Task
    """The task as policies see it."""
    shape: Shape
    queueing: Queueing
    opened_at: float
    """When its planning began. Its turn and `policy_task.deadline_s` count from here."""
    turn_at: float
    """The time by which its batches are sorted in the workers' queues."""
    missing: set[int]
    """The images that are not back yet. Emptied when the task is closed."""
    suspects: set[int] = field(default_factory=set)
    """The workers that failed while running it, perhaps because of it."""
    batches_on_trial: set[str] = field(default_factory=set)
    """The ids of the batches that were sent while it had suspects."""
    unable: set[int] = field(default_factory=set)
    """The workers that could not load what it needs."""
    max_overtaken_s: float | None = None
    """How long later batches may go ahead of its own. None for a queue in strict order."""
    user: str = ""
    priority: UserPriority = field(default_factory=UserPriority)
    can_lend_turn: bool = True
    """Whether a task that its user puts first may still go ahead of other users on its turn."""
    image_s: float = 0.0
    """A typical worker's time for one of its images. 0 unless its queueing is `fair`."""
    failures: int = 0
    """How often a pipeline or a worker failed while running it."""
    server_deaths: int = 0
    """How often a remote server broke off while running it, since any of its images came back."""
    is_pardoned: bool = False
    """Whether a failure was put down to a node's death, since any of its images came back."""
    retried: int = 0
    """How many images were sent again after a failure."""
    taken_over: int = 0
    """How many images were moved to an idle worker."""
    takeovers_in_vain: set[TakeoverAttempt] = field(default_factory=set)
    """The recalls after which every image was planned back to its owner."""

    @property
    def breaks_pipelines(self) -> bool:
        """Whether it has failed so often that the task itself is taken to be the cause."""
        return max(self.failures, self.server_deaths) >= _MAX_FAILURES

    def record_failure(self, batch: "SentBatch") -> None:
        """Note that a worker failed while it ran this batch.

        A worker's first failure counts once, however many of the task's batches it held.
        """
        if batch.id in self.batches_on_trial or batch.worker not in self.suspects:
            self.failures += 1
        self.suspects.add(batch.worker)

    def record_server_death(self, batch: "SentBatch") -> None:
        """Note that a remote server went away while it ran this batch.

        People restart their servers all at once, so all that go before a retry count as one.
        """
        if batch.id in self.batches_on_trial or not self.suspects:
            self.server_deaths += 1
        self.suspects.add(batch.worker)

    def pardon(self) -> None:
        """Take back its last failure, in which a whole node died and not just a worker.

        It gets only one pardon until it makes progress, since a request that fills a node's memory
        can end the whole node too.
        """
        self.failures -= 1
        self.is_pardoned = True

    def record_success(self, batch: "SentBatch") -> None:
        """Note that this batch's images are back.

        Servers' deaths are then forgotten, so a task that makes progress outlasts any number. So
        are the failures of a task that was pardoned, and its images may spread over workers again.
        """
        self.missing.difference_update(batch.images)
        self.server_deaths = 0
        if self.is_pardoned:
            self.is_pardoned = False
            self.failures = 0
            self.suspects.clear()
            self.batches_on_trial.clear()


class SentBatch(NamedTuple):
    """The scheduler's record of a batch that it has sent to a worker."""

    id: str
    task: OpenTask
    worker: int
    images: list[int]
    """Their indices within the task."""
    cost_s: float
    """Its predicted time on that worker, without loads."""
    sent_at: float
    helpers: tuple[HelperCandidate, ...] = ()

    @property
    def size_mbit(self) -> float:
        return self.task.policy_task.size_mbit * len(self.images) / self.task.policy_task.images

    def as_queued(self) -> QueuedBatch:
        """The batch as it stands in a queue, with its times on the station's clock."""
        task = self.task
        return QueuedBatch(
            id=self.id,
            task_id=task.id,
            images=len(self.images),
            shape=task.shape,
            turn_s=task.turn_at,
            expires_s=task.opened_at + task.policy_task.deadline_s,
            max_overtaken_s=task.max_overtaken_s,
            user=task.user,
            helpers=self.helpers,
            cost_s=self.cost_s,
        )

    def as_message(self, now: float) -> QueuedBatch:
        """The batch as it is sent to its worker, with its times counted from now."""
        return self.as_queued().shifted(-now)
