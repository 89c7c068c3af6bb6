"""Running a backend on a thread of its own, where its work can be watched and cut short."""

import asyncio
import threading
import time
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from typing import Any, TypeVar

from amco_ray.core.cost import CostModel
from amco_ray.core.queue import WorkerQueue
from amco_ray.service.messages import DrawRequest
from amco_ray.service.worker.backends.protocol import Backend, LoadTimes
from amco_ray.service.worker.calibration import calibrate, simplest_request
from amco_ray.service.worker.drawing import DrawnBatch, draw_in_parts

T = TypeVar("T")


class Aborted(Exception):
    """A batch or a calibration was stopped on purpose, between two steps."""


class ModelRunner:
    """The event loop's way to the device. It runs the backend's calls on the drawing thread."""

    def __init__(self, backend: Backend, queue: WorkerQueue, max_batch: int) -> None:
        self._backend = backend
        self._queue = queue
        self._max_batch = max_batch
        self.device_lock = asyncio.Lock()
        """Held to calibrate or to help, so that no batch starts meanwhile."""
        self.loading = False
        self._thread = ThreadPoolExecutor(1, "draw")
        self._abort = threading.Event()
        self._stepped_at = time.monotonic()

    @property
    def quiet_s(self) -> float:
        """The time since the last sign of progress."""
        return time.monotonic() - self._stepped_at

    def abort(self) -> None:
        """Make the batch or calibration that is running raise Aborted after its next step."""
        self._abort.set()

    def clear_abort(self) -> None:
        """Call this before new work starts, or an abort of earlier work would stop it."""
        self._stepped_at = time.monotonic()
        self._abort.clear()

    def sync_memory_state(self) -> None:
        """Correct what the queue takes to be in memory. The drawing thread must be idle."""
        self._queue.memory = self._backend.memory_state()._replace(use=self._queue.memory.use)

    async def load(self, request: DrawRequest) -> LoadTimes:
        """Load what the request needs, and free what the queue has chosen to evict."""
        self.loading = True
        try:
            return await self._on_thread(self._backend.load, request, self._queue.memory)
        finally:
            self.loading = False
            self._stepped_at = time.monotonic()

    async def draw(self, request: DrawRequest) -> DrawnBatch:
        return await self._on_thread(draw_in_parts, self._backend, request, self._on_step)

    async def help(self, request: DrawRequest, inputs: dict[str, Any]) -> bytes:
        return await self._on_thread(self._backend.help, request, inputs)

    async def calibrate(self) -> CostModel:
        self.clear_abort()
        return await self._on_thread(calibrate, self._backend, self._max_batch, self._on_step)

    async def probe(self) -> None:
        """Draw one step of the simplest request, to see whether the backend works at all."""
        request = simplest_request(self._backend, steps=1)
        await self._on_thread(self._backend.load, request, self._backend.memory_state())
        await self._on_thread(self._backend.draw, request, lambda: None)

    async def _on_thread(self, function: Callable[..., T], *arguments: Any) -> T:
        return await asyncio.wrap_future(self._thread.submit(function, *arguments))

    def _on_step(self) -> None:
        self._stepped_at = time.monotonic()
        if self._abort.is_set():
            raise Aborted
