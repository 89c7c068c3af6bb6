"""A backend on a thread of its own, whose work can be watched and cut short."""

import asyncio
import threading
import time
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from typing import Any, TypeVar

from amco_ray.core.cost import CostModel
from amco_ray.core.memory import MemoryState
from amco_ray.service.messages import DrawRequest
from amco_ray.service.worker.backends.protocol import Backend, Drawing, LoadTimes
from amco_ray.service.worker.calibration import calibrate, simplest_request
from amco_ray.service.worker.drawing import draw_in_parts

T = TypeVar("T")


class Aborted(Exception):
    pass


class ModelRunner:
    def __init__(self, backend: Backend, max_batch: int) -> None:
        self.backend, self._max_batch = backend, max_batch
        self.device_lock = asyncio.Lock()
        """Held to calibrate or to help, so that no batch starts meanwhile."""
        self.loading = False
        self._thread, self._abort = ThreadPoolExecutor(1, "draw"), threading.Event()
        self._stepped_at = time.monotonic()

    @property
    def quiet_s(self) -> float:
        """Since the last sign of progress."""
        return time.monotonic() - self._stepped_at

    def begin(self) -> None:
        self._stepped_at = time.monotonic()
        self._abort.clear()

    def abort(self) -> None:
        """What is running raises Aborted after its next step."""
        self._abort.set()

    async def load(self, request: DrawRequest, keep: MemoryState) -> LoadTimes:
        self.loading = True
        try:
            return await self._on_thread(self.backend.load, request, keep)
        finally:
            self.loading, self._stepped_at = False, time.monotonic()

    async def draw(self, request: DrawRequest) -> tuple[list[Drawing], int]:
        return await self._on_thread(draw_in_parts, self.backend, request, self._on_step)

    async def help(self, request: DrawRequest, packed: dict[str, Any]) -> bytes:
        return await self._on_thread(self.backend.help, request, packed)

    async def calibrate(self) -> CostModel:
        self.begin()
        return await self._on_thread(calibrate, self.backend, self._max_batch, self._on_step)

    async def probe(self) -> None:
        """Draw the simplest order."""
        request = simplest_request(self.backend, steps=1)
        await self._on_thread(self.backend.load, request, self.backend.memory_state())
        await self._on_thread(self.backend.draw, request, lambda: None)

    async def _on_thread(self, function: Callable[..., T], *arguments: Any) -> T:
        return await asyncio.wrap_future(self._thread.submit(function, *arguments))

    def _on_step(self) -> None:
        self._stepped_at = time.monotonic()
        if self._abort.is_set():
            raise Aborted
