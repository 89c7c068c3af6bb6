"""Running a backend on a thread of its own, where its work can be watched and cut short."""

import asyncio
import time
from collections.abc import Callable
from concurrent.futures import Future, wait
from typing import Any

from amco_ray.core.cost import CostModel
from amco_ray.core.memory import MemoryState
from amco_ray.core.queue import WorkerQueue
from amco_ray.service.messages import DrawRequest, PromptEvent, PromptRequest
from amco_ray.service.profiles import WorkerProfile
from amco_ray.service.worker.backends.protocol import (
    Backend,
    CannotLoad,
    Drawing,
    LoadTimes,
    PromptOutcome,
    SharedBackend,
)
from amco_ray.service.worker.calibration import calibrate, fresh_seeds, simplest_request
from amco_ray.service.worker.drawing import DrawnBatch, draw_in_parts
from amco_ray.service.worker.watchdog import StallLimits, WatchedThread, raise_if_aborted


class ModelRunner:
    """The event loop's only way to the device. It runs the backend's calls on the drawing thread.

    That thread takes no call without a stall limit, so a hang is noticed whatever the work.
    """

    def __init__(
        self, backend: Backend, queue: WorkerQueue, limits: StallLimits, max_batch: int
    ) -> None:
        self._backend = backend
        self._queue = queue
        self._limits = limits
        self._max_batch = max_batch
        self.device_lock = asyncio.Lock()
        """Held to calibrate or to help, so that no batch starts meanwhile."""
        self._thread = WatchedThread("draw")
        self._last_ran_a_prompt = False

    def is_stalled(self, patience: float = 1.0) -> bool:
        return self._thread.is_stalled(patience)

    def abort(self) -> None:
        """Make the batch or calibration that is running raise Aborted after its next step."""
        self._thread.abort_requested.set()

    def clear_abort(self) -> None:
        """Call this before new work starts, or an abort of earlier work would stop it."""
        self._thread.abort_requested.clear()

    def sync_memory_state(self) -> None:
        """Correct what the queue takes to be in memory. The drawing thread must be idle."""
        self._queue.correct_memory(self._backend.memory_state())

    def has_a_model_to_time(self) -> bool:
        """Whether probes would neither load a model, nor push out what a caller's graph loaded.

        The backend must agree, since a workflow's file may have changed since its last batch.
        """
        if self._last_ran_a_prompt:
            return False
        return bool(self._queue.memory.models and self._backend.memory_state().models)

    async def wait_for_read(self, read: "Future[LoadTimes]", request: DrawRequest) -> float:
        """Wait on the drawing thread, so that a hung read is a stall. Returns the time waited."""
        started_at = time.monotonic()
        await self._thread.run(self._limits.for_load(request), wait, [read])
        return time.monotonic() - started_at

    async def load(self, request: DrawRequest, keep: MemoryState) -> LoadTimes:
        limit_s = self._limits.for_load(request)
        return await self._thread.run(limit_s, self._backend.load, request, keep)

    async def draw(self, request: DrawRequest) -> DrawnBatch:
        self._last_ran_a_prompt = False
        limit_s = self._limits.for_batch(request)
        return await self._thread.run(limit_s, draw_in_parts, self._backend, request, self._on_step)

    async def run_prompt(
        self, request: PromptRequest, on_event: Callable[[PromptEvent], None]
    ) -> PromptOutcome:
        """Run a caller's graphs on the remote server. `on_event` is called on the event loop."""
        if not isinstance(self._backend, SharedBackend):
            raise CannotLoad("it has no ComfyUI to run a graph on")
        self._last_ran_a_prompt = True
        loop = asyncio.get_running_loop()

        def pass_on(event: PromptEvent) -> None:
            loop.call_soon_threadsafe(on_event, event)

        run = self._backend.run_prompt
        return await self._thread.run(
            self._limits.for_prompt(), run, request, self._on_step, pass_on
        )

    async def help(self, request: DrawRequest, inputs: dict[str, Any]) -> bytes:
        limit_s = self._limits.for_helper_pass(request)
        return await self._thread.run(limit_s, self._backend.help, request, inputs)

    async def calibrate(self) -> CostModel:
        self.clear_abort()
        backend = _WatchedProbes(self._backend, self._thread, self._limits)
        limit_s = self._limits.for_probe(simplest_request(backend))
        max_batch = min(self._max_batch, backend.profile.max_batch or self._max_batch)
        return await self._thread.run(limit_s, calibrate, backend, max_batch, self._on_step)

    async def probe(self) -> None:
        """Draw one step of the simplest request, to see whether the backend works at all."""
        self.clear_abort()
        request = simplest_request(self._backend, steps=1)
        request = request._replace(seeds=fresh_seeds(1))
        # Unlike the backend, the queue also counts a model that is still being read.
        self.sync_memory_state()
        await self.load(request, keep=self._queue.memory)
        limit_s = self._limits.for_probe(request)
        await self._thread.run(limit_s, self._backend.draw, request, self._thread.note_progress)

    def _on_step(self) -> None:
        self._thread.note_progress()
        raise_if_aborted()


class _WatchedProbes:
    """A backend as a calibration uses it: each load and each probe gets its own stall limit."""

    def __init__(self, backend: Backend, thread: WatchedThread, limits: StallLimits) -> None:
        self._backend = backend
        self._thread = thread
        self._limits = limits

    @property
    def profile(self) -> WorkerProfile:
        return self._backend.profile

    def memory_state(self) -> MemoryState:
        return self._backend.memory_state()

    def load(self, request: DrawRequest, keep: MemoryState) -> LoadTimes:
        self._thread.begin_stage(self._limits.for_load(request))
        return self._backend.load(request, keep)

    def draw(self, request: DrawRequest, on_step: Callable[[], None]) -> list[Drawing]:
        self._thread.begin_stage(self._limits.for_probe(request))
        return self._backend.draw(request, on_step)
