"""Keeping true what a worker says of itself: its files, its speed, and whether it can draw."""

import asyncio
import logging
import time
from collections.abc import Callable

from amco_ray.core.cost import UNMEASURED, CostModel
from amco_ray.core.memory import MemoryState
from amco_ray.core.queue import WorkerQueue
from amco_ray.service.worker import rechecks
from amco_ray.service.worker.backends.protocol import CannotLoad, ServerUnavailable
from amco_ray.service.worker.model_runner import Aborted, ModelRunner

logger = logging.getLogger("ray.serve")

_RESCAN_S = 5.0
_RETURN_S = 1.0  # between tries of a server that is away


class Upkeep:
    def __init__(
        self, runner: ModelRunner, queue: WorkerQueue, on_change: Callable[[], None]
    ) -> None:
        self._runner, self._queue, self._on_change = runner, queue, on_change
        self.profile, self.profile_version = runner.backend.profile, time.time_ns()
        self.rechecks = rechecks.Rechecks(UNMEASURED, 0.0)
        self._first = UNMEASURED

    @property
    def away(self) -> bool:
        """Its remote server cannot be used."""
        return bool(self.profile.problem)

    def publish(self, problem: str | None = None) -> None:
        problem = self.profile.problem if problem is None else problem
        if (profile := self._runner.backend.profile._replace(problem=problem)) != self.profile:
            self.profile, self._queue.inventory = profile, profile.inventory
            self.profile_version += 1
            self._publish_change()

    def note_memory(self) -> None:
        self._queue.memory = self._runner.backend.memory_state()._replace(
            use=self._queue.memory.use
        )

    async def rescan(self) -> None:
        try:
            await asyncio.to_thread(self._runner.backend.rescan)
        except ServerUnavailable as error:
            if not self._queue.running:  # a busy server may be slow to answer
                self.publish(str(error))
        self.publish()

    async def keep_scanning(self) -> None:
        while True:
            await asyncio.sleep(_RESCAN_S)
            try:
                await self.rescan()
            except Exception:
                logger.exception("cannot look for new models")

    async def try_server(self) -> None:
        """It is back once it has drawn something."""
        try:
            await asyncio.to_thread(self._runner.backend.rescan)
            await (self.measure() if self._first is UNMEASURED else self._runner.probe())
        except (ServerUnavailable, CannotLoad) as error:
            self.publish(str(error))
            await asyncio.sleep(_RETURN_S)
        else:
            self.note_memory()
            self.publish("")

    async def measure(self) -> None:
        started = time.monotonic()
        self._queue.cost = self._first = await self._runner.calibrate()
        self._queue.memory = MemoryState((self._first.shape.model,))
        self.rechecks = rechecks.Rechecks(self._first, time.monotonic() - started)

    async def recheck(self, idle_s: float) -> None:
        if idle_s > rechecks.LONGEST_WAIT_S:
            self._believe(rechecks.forgetting(self._queue.cost, self._first))
        if self.rechecks.due(self._queue.cost):
            await self.recalibrate()

    async def recalibrate(self) -> bool:
        """False if real work cut it short, which that does at the next step."""
        async with self._runner.device_lock:
            if not (self._queue.idle and self._queue.memory.models):
                return False
            try:
                probe = await self._runner.calibrate()
            except (Aborted, ServerUnavailable, CannotLoad, MemoryError):
                return False
        self._believe(self.rechecks.after(self._queue.cost, probe))
        return True

    def _believe(self, cost: CostModel) -> None:
        if cost != self._queue.cost:
            self._queue.cost = cost
            self._publish_change()

    def _publish_change(self) -> None:
        self._queue.serial += 1
        self._on_change()
