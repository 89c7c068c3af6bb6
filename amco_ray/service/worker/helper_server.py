"""Running passes for another worker, the owner, while this one is idle."""

import asyncio
import time
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

from amco_ray.core.queue import WorkerQueue
from amco_ray.core.queued_batch import QueuedBatch
from amco_ray.service.messages import DrawRequest, PastRun
from amco_ray.service.worker.model_runner import ModelRunner


@dataclass
class _GrantedLease:
    """This worker's agreement to help with one batch."""

    id: str
    batch: QueuedBatch
    lasts_s: float
    """It lapses after this long without a call from the owner."""
    heard_at: float
    inputs: dict[str, Any] = field(default_factory=dict)
    """The last pass's inputs. The owner sends only those that change."""
    run: PastRun | None = None
    """From the start of its first pass to the end of its last."""


class HelperServer:
    """The helper's side of sharing a batch. It helps one owner at a time.

    A lease reserves nothing: as soon as this worker has work of its own, it stops helping.
    """

    def __init__(
        self,
        queue: WorkerQueue,
        runner: ModelRunner,
        is_stalled: Callable[[], bool],
        record_run: Callable[[PastRun], None],
    ) -> None:
        self._queue = queue
        self._runner = runner
        self._is_stalled = is_stalled
        self._record_run = record_run
        self._lease: _GrantedLease | None = None

    def is_helping(self) -> bool:
        self._end_lease_if_lapsed()
        return self._lease is not None

    def current_run(self) -> PastRun | None:
        self._end_lease_if_lapsed()
        return self._lease.run if self._lease else None

    async def start_helping(self, lease_id: str, batch: QueuedBatch, lasts_s: float) -> bool:
        """Whether this worker agrees to help."""
        if self.is_helping() or self._runner.device_lock.locked() or not self._can_help(batch):
            return False
        self._lease = _GrantedLease(lease_id, batch, lasts_s, heard_at=time.monotonic())
        return True

    async def run_pass(
        self, lease_id: str, request: DrawRequest, changed: dict[str, Any]
    ) -> tuple[bytes, float] | None:
        """The pass's result and its time, or None if this worker has stopped helping."""
        lease = self._lease
        if not lease or lease.id != lease_id or not self._can_help(lease.batch):
            await self.stop_helping(lease_id)
            return None
        # An owner that gives up cannot stop the thread, so the lock must stay held.
        return await asyncio.shield(self._run_pass_under_lock(lease, request, changed))

    async def stop_helping(self, lease_id: str) -> None:
        if self._lease and self._lease.id == lease_id:
            self._end_lease()

    def _can_help(self, batch: QueuedBatch) -> bool:
        return self._queue.can_help(batch.shape) and not self._is_stalled()

    async def _run_pass_under_lock(
        self, lease: _GrantedLease, request: DrawRequest, changed: dict[str, Any]
    ) -> tuple[bytes, float] | None:
        async with self._runner.device_lock:
            # A batch may have started meanwhile, and would be blamed if this pass hung.
            if not self._can_help(lease.batch):
                await self.stop_helping(lease.id)
                return None
            started_at = time.monotonic()
            lease.heard_at = started_at
            lease.inputs |= changed
            result = await self._runner.help(request, lease.inputs)
        ended_at = time.monotonic()
        lease.heard_at = ended_at
        lease.run = PastRun(
            task=lease.batch.task_id,
            images=lease.batch.images,
            started_s=lease.run.started_s if lease.run else started_at,
            ended_s=ended_at,
            helping=True,
        )
        return result, ended_at - started_at

    def _end_lease_if_lapsed(self) -> None:
        if self._lease and time.monotonic() > self._lease.heard_at + self._lease.lasts_s:
            self._end_lease()

    def _end_lease(self) -> None:
        if self._lease and self._lease.run:
            self._record_run(self._lease.run)
        self._lease = None
