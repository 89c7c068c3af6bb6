"""Reading models and LoRAs into the cache, on a thread of their own, while batches are drawn."""

import asyncio
import logging
import time
from collections.abc import Callable
from concurrent.futures import Future, ThreadPoolExecutor
from typing import NamedTuple

from amco_ray.core.cost import Shape
from amco_ray.core.queue import WorkerQueue
from amco_ray.core.reading import Reading
from amco_ray.service.notifier import Notifier
from amco_ray.service.worker.backends.protocol import Backend, CannotLoad, LoadTimes

logger = logging.getLogger("ray.serve")

_TRIM_EVERY_S = 1.0


class _Abandoned(Exception):
    """A read was stopped, because a batch needs the disk or the RAM."""


class _RunningRead(NamedTuple):
    """A read on the reading thread. It may go on for a moment after the queue has given it up."""

    reading: Reading
    result: "Future[LoadTimes]"


class Reader:
    """Carries out the reads that a worker's queue chooses, and keeps the cache within the RAM.

    A read that fails is only given up. The batch that needs those files then loads them itself,
    and reports what is wrong.
    """

    def __init__(
        self,
        backend: Backend,
        queue: WorkerQueue,
        is_loading: Callable[[], bool],
        on_change: Callable[[], None],
    ) -> None:
        """While `is_loading`, the drawing thread may move models, so no read starts."""
        self._backend = backend
        self._queue = queue
        self._is_loading = is_loading
        self._on_change = on_change
        self._thread = ThreadPoolExecutor(1, "read")
        self._woken = Notifier()
        self._running: _RunningRead | None = None
        self._trimmed_at = time.monotonic()

    def wake(self) -> None:
        """Call this when there may be something new to read."""
        self._woken.notify()

    def read_in_the_way_of(self, shape: Shape) -> "Future[LoadTimes] | None":
        """The read that must end before this shape is loaded: one that it needs, or has stopped."""
        if not (running := self._running):
            return None
        is_abandoned = running.reading is not self._queue.reading
        return running.result if is_abandoned or running.reading.is_needed_by(shape) else None

    async def keep_reading(self) -> None:
        if not self._queue.inventory.max_cached:  # a setting, so it will never have a cache
            return
        while True:
            if time.monotonic() - self._trimmed_at >= _TRIM_EVERY_S:
                await self._trim_cache()
            if not self._is_loading() and (shape := self._queue.start_read(time.monotonic())):
                await self._read(shape)
            else:
                await self._woken.wait(_TRIM_EVERY_S)

    async def _read(self, shape: Shape) -> None:
        queue = self._queue
        reading = queue.reading
        assert reading

        def on_progress() -> None:
            if queue.reading is not reading:
                raise _Abandoned

        result = self._thread.submit(self._backend.read_ahead, shape, queue.memory, on_progress)
        self._running = _RunningRead(reading, result)
        self._on_change()
        times = await self._times_of(result, shape)
        self._running = None
        if queue.reading is reading:
            if times is None:
                queue.abandon_read()
            else:
                queue.finish_read(times.model_s, times.loras_s)
        self._correct_memory()
        self._on_change()

    async def _times_of(self, result: "Future[LoadTimes]", shape: Shape) -> LoadTimes | None:
        """Wait for a read, and return its times. None if it failed, or was stopped."""
        try:
            return await asyncio.wrap_future(result)
        except _Abandoned:
            pass
        except (CannotLoad, MemoryError) as error:
            logger.info("cannot read ahead for %r: %s", shape.model, error)
        except Exception:
            logger.exception("cannot read ahead for %r", shape.model)
        return None

    async def _trim_cache(self) -> None:
        self._trimmed_at = time.monotonic()
        try:
            await asyncio.wrap_future(self._thread.submit(self._backend.trim_cache))
        except Exception:
            logger.exception("cannot trim the cache")
        serial = self._queue.serial
        self._correct_memory()
        if self._queue.serial != serial:
            self._on_change()

    def _correct_memory(self) -> None:
        if not self._is_loading():  # during a load, the queue rightly counts what is yet to come
            self._queue.correct_memory(self._backend.memory_state())
