"""One request on its way through a station."""

import asyncio
import secrets
import time
from collections.abc import AsyncIterator, Collection
from dataclasses import replace
from typing import Any, Generic, NamedTuple, TypeVar

from amco_ray.core.cost import Shape
from amco_ray.core.open_task import OpenTask, SentBatch
from amco_ray.errors import Outcome, TaskError
from amco_ray.service.messages import BatchReply, Node
from amco_ray.service.station.results import RunningPart, TaskSummary
from amco_ray.service.station.worker_client import WorkerClient

Result = TypeVar("Result")


def new_task_id() -> str:
    return f"req_{secrets.token_hex(8)}"


class Demand(NamedTuple):
    """What a task asks of the workers, which is all that its plan needs to know."""

    shape: Shape
    images: int
    size_mbit: float
    user: str
    deadline_s: float | None
    """Counted from its arrival. None is the service's default, and infinity is no deadline."""
    rendered_size: str
    warnings: tuple[str, ...] = ()
    goes_first: bool = False
    """Whether it goes ahead of its user's other tasks."""
    unable: Collection[int] = ()
    """Workers that have what it needs, and are known to fail at it."""


class LiveTask(Generic[Result]):
    """The station's record of a request, from its plan until its last result is finished.

    Its make-span, and any deadline that its caller set, count from `arrived_at`. So they take in
    the decoding before the plan, and the pasting and encoding after the drawing. A subclass says
    what its batches are, and what becomes of their replies.
    """

    # The station sets these three when it plans the task.
    open_task: OpenTask
    """The scheduler's record of it."""
    log_row: dict[str, Any]
    initial_summary: TaskSummary

    def __init__(self, task_id: str, demand: Demand, arrived_at: float) -> None:
        self.id = task_id
        self.demand = demand
        self.arrived_at = arrived_at
        self.outcome: Outcome | None = None
        """None until it ends, as `ended_at` is."""
        self.ended_at: float | None = None
        self.drawn_at: float | None = None
        """When its last batch came back."""
        self.last_compute_s = 0.0
        self.last_transfer_s = 0.0
        self.last_error = "its process died or hung"
        self.finished_images = 0
        self._results: asyncio.Queue[Result | TaskError | None] = asyncio.Queue()

    @property
    def makespan_s(self) -> float:
        """The time from its arrival to its end, or until now if it has not ended."""
        return (self.ended_at or time.monotonic()) - self.arrived_at

    @property
    def unfinished_images(self) -> int:
        return self.demand.images - self.finished_images

    @property
    def running_on(self) -> tuple[RunningPart, ...]:
        """Where it is running, and at which step. Only a ComfyUI prompt knows this."""
        return ()

    @property
    def can_wait_for_a_worker(self) -> bool:
        """Whether to wait for a worker that is down, once it has failed on all that are up."""
        return False

    def summary(self) -> TaskSummary:
        return replace(self.initial_summary, makespan_s=self.makespan_s)

    async def results(self) -> AsyncIterator[Result]:
        """Each result as it is finished, in any order. Raises TaskError if the task fails."""
        while (result := await self._results.get()) is not None:
            if isinstance(result, TaskError):
                raise result
            yield result

    # What the station calls.

    def send(self, batch: SentBatch, worker: WorkerClient, helpers: dict[int, Node]) -> None:
        raise NotImplementedError

    def add_batch(self, batch: SentBatch, reply: BatchReply, node: str) -> None:
        """Take in a batch that is done."""
        raise NotImplementedError

    def note_failure(self, batch: SentBatch, reply: BatchReply) -> None:
        """Learn that a worker could not load or run what this batch needs."""

    async def assemble_results(self) -> None:
        """Finish each result once its batches are back, until all are. Raises TaskError."""
        raise NotImplementedError

    def close(self, outcome: Outcome, problem: str) -> None:
        self.outcome = outcome
        self.ended_at = time.monotonic()
        self._results.put_nowait(None if outcome == "ok" else TaskError(outcome, problem))
