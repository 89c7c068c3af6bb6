"""Whether a worker can still draw, and when it must be restarted."""

import asyncio
from collections.abc import Coroutine
from typing import Any

from amco_ray.core.queue import WorkerQueue
from amco_ray.service.messages import HEARTBEAT_S
from amco_ray.service.server_client import ServerUnavailable
from amco_ray.service.worker.backends.protocol import CannotLoad
from amco_ray.service.worker.encoding import ImageEncoder
from amco_ray.service.worker.model_runner import ModelRunner
from amco_ray.service.worker.watchdog import Aborted

# A hung worker is restarted after this many stall limits. Stations are told after one.
_RESTART_PATIENCE = 2


class WorkerHealth:
    """The state of a worker's device, and of its drawing and encoding threads."""

    def __init__(
        self, runner: ModelRunner, encoder: ImageEncoder, queue: WorkerQueue, remote: bool
    ) -> None:
        self._runner = runner
        self._encoder = encoder
        self._queue = queue
        self._remote = remote
        self._device_error: Exception | None = None

    def is_stalled(self) -> bool:
        return self._runner.is_stalled() or self._encoder.is_stalled()

    def is_stalled_outside_batch(self) -> bool:
        """Whether one of the worker's own threads has hung, and not on the running batch."""
        if self._encoder.is_stalled():
            return True
        if self._queue.running or self._remote:
            return False
        return self._runner.is_stalled()

    def raise_if_restart_needed(self) -> None:
        if self._device_error:
            raise self._device_error
        # No restart would mend a remote server.
        if self._runner.is_stalled(_RESTART_PATIENCE) and not self._remote:
            raise RuntimeError("the pipeline makes no progress")
        if self._encoder.is_stalled(_RESTART_PATIENCE):
            raise RuntimeError("encoding makes no progress")

    async def run_unless_hung(self, work: Coroutine[Any, Any, None]) -> None:
        """Await work, and raise if it hangs. Serve checks no worker's health as it starts."""
        working = asyncio.create_task(work)
        try:
            while not working.done():
                self.raise_if_restart_needed()
                await asyncio.wait([working], timeout=HEARTBEAT_S)
            working.result()
        finally:
            working.cancel()

    async def check_device(self) -> None:
        """If the simplest request fails too, as after a GPU fault, the worker is at fault."""
        try:
            await self._runner.probe()
        except (ServerUnavailable, CannotLoad, Aborted):
            pass
        except Exception as error:
            self._device_error = error
            self._queue.takes_no_work = True
