"""Running passes for another worker while idle. Nothing is reserved, and own work comes first."""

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
class _Lease:
    id: str
    batch: QueuedBatch
    lasts_s: float
    """Without a word from its owner."""
    heard_at: float
    packed: dict[str, Any] = field(default_factory=dict)
    run: PastRun | None = None


class HelperServer:
    def __init__(
        self, queue: WorkerQueue, runner: ModelRunner, on_end: Callable[[PastRun], None]
    ) -> None:
        self._queue, self._runner, self._on_end = queue, runner, on_end
        self._lease: _Lease | None = None

    @property
    def active(self) -> bool:
        if (lease := self._lease) and time.monotonic() > lease.heard_at + lease.lasts_s:
            self._end()
        return self._lease is not None

    @property
    def run(self) -> PastRun | None:
        return self._lease.run if self.active and self._lease else None

    async def offer(self, lease_id: str, batch: QueuedBatch, lasts_s: float) -> bool:
        if (
            self.active
            or self._runner.device_lock.locked()
            or not self._queue.can_help(batch.shape)
        ):
            return False
        self._lease = _Lease(lease_id, batch, lasts_s, time.monotonic())
        return True

    async def help(
        self, lease_id: str, request: DrawRequest, changed: dict[str, Any]
    ) -> tuple[bytes, float] | None:
        """The pass's result and its time, or None if this worker has left."""
        lease = self._lease
        if not lease or lease.id != lease_id or not self._queue.can_help(lease.batch.shape):
            await self.release(lease_id)
            return None
        # An owner that gives up cannot stop the thread, so the lock must stay held.
        return await asyncio.shield(self._help(lease, request, changed))

    async def release(self, lease_id: str) -> None:
        if self._lease and self._lease.id == lease_id:
            self._end()

    async def _help(
        self, lease: _Lease, request: DrawRequest, changed: dict[str, Any]
    ) -> tuple[bytes, float]:
        async with self._runner.device_lock:
            started = lease.heard_at = time.monotonic()
            lease.packed |= changed
            result = await self._runner.help(request, lease.packed)
        lease.heard_at = ended = time.monotonic()
        began = lease.run.started_s if lease.run else started
        lease.run = PastRun(lease.batch.task, lease.batch.images, began, ended, helping=True)
        return result, ended - started

    def _end(self) -> None:
        if self._lease and self._lease.run:
            self._on_end(self._lease.run)
        self._lease = None
