"""The batches that a worker has taken and not yet answered, and their replies."""

import asyncio
import time
from collections.abc import Awaitable, Callable
from typing import NamedTuple

from amco_ray.core.queue import WorkerQueue
from amco_ray.core.queued_batch import QueuedBatch
from amco_ray.service.messages import BatchOutcome, BatchReply, EncodedImage, GraphResult
from amco_ray.service.notifier import Notifier
from amco_ray.service.worker.reporter import Reporter

RunBatch = Callable[[QueuedBatch], Awaitable[None]]
"""Runs a batch when its turn comes, and sees to its answer."""


class _PendingBatch(NamedTuple):
    """What a worker keeps of a batch, from its arrival until it is answered."""

    run: RunBatch
    received_at: float
    reply: "asyncio.Future[BatchReply]"


class PendingBatches:
    """A worker's unanswered batches: those that are queued, running or being encoded.

    Each is answered once, and its reply carries the worker's report of that moment.
    """

    def __init__(self, queue: WorkerQueue, reporter: Reporter, changed: Notifier) -> None:
        self._queue = queue
        self._reporter = reporter
        self._changed = changed
        self._batches: dict[str, _PendingBatch] = {}

    @property
    def is_empty(self) -> bool:
        return not self._batches

    def add(self, batch: QueuedBatch, run: RunBatch) -> "asyncio.Future[BatchReply]":
        """Queue a batch. Returns its future reply, which is cancelled if its caller gives up."""
        pending = _PendingBatch(run=run, received_at=time.monotonic(), reply=asyncio.Future())
        self._batches[batch.id] = pending
        self._queue.push(batch, pending.received_at)
        return pending.reply

    async def run(self, batch: QueuedBatch) -> None:
        """Run the batch whose turn has come."""
        await self._batches[batch.id].run(batch)

    def was_given_up(self, batch_id: str) -> bool:
        return self._batches[batch_id].reply.cancelled()

    def withdraw(self, batch_id: str, outcome: BatchOutcome) -> None:
        """Answer a batch without running it, unless it has started."""
        if self._queue.withdraw(batch_id):
            self.answer(batch_id, outcome)

    def withdraw_all(self, outcome: BatchOutcome) -> None:
        for batch_id in list(self._batches):
            self.withdraw(batch_id, outcome)

    def answer(
        self,
        batch_id: str,
        outcome: BatchOutcome,
        *,
        images: tuple[EncodedImage, ...] = (),
        compute_s: float = 0.0,
        error: str = "",
        helpers: tuple[tuple[str, int], ...] = (),
        graph_results: tuple[GraphResult, ...] = (),
    ) -> None:
        """Answer a batch that has left the queue. The keywords are fields of its BatchReply."""
        pending = self._batches.pop(batch_id)
        if not pending.reply.done():
            reply = BatchReply(
                outcome=outcome,
                report=self._reporter.report(),
                images=images,
                held_s=time.monotonic() - pending.received_at,
                compute_s=compute_s,
                error=error,
                helpers=helpers,
                graph_results=graph_results,
            )
            pending.reply.set_result(reply)
        self._changed.notify()
