"""Deciding when a worker times itself, and what to keep of the result.

A worker that was timed in a slow moment gets no work, so no batch would ever correct its times.
"""

import time
from collections.abc import Callable
from dataclasses import replace

from amco_ray.core.cost import UNMEASURED, CostModel
from amco_ray.core.memory import MemoryState
from amco_ray.core.queue import WorkerQueue
from amco_ray.service.server_client import ServerUnavailable
from amco_ray.service.worker.backends.protocol import CannotLoad
from amco_ray.service.worker.calibration import CachedProbes
from amco_ray.service.worker.model_runner import ModelRunner
from amco_ray.service.worker.watchdog import Aborted

FIRST_WAIT_S = 5.0
LONGEST_WAIT_S = 600.0
_SLOW_RATIO = 1.5  # a worker seems slow once an image takes this many times its fastest
_LONG_CALIBRATION_S = 15  # a first calibration this long is not repeated merely to make sure


class Recalibrator:
    """Times a worker at its start, and again while it is idle and seems slow."""

    def __init__(
        self, runner: ModelRunner, queue: WorkerQueue, on_change: Callable[[], None]
    ) -> None:
        self._runner = runner
        self._queue = queue
        self._on_change = on_change
        self.wait_s = FIRST_WAIT_S
        """How long the worker is to be idle before the next call of `on_idle`."""
        self._first_cost = UNMEASURED
        self._fastest_image_s: float | None = None  # None until a timing can be trusted

    @property
    def has_calibrated(self) -> bool:
        return self._first_cost is not UNMEASURED

    async def calibrate_first(self) -> None:
        started_at = time.monotonic()
        try:
            cost = await self._runner.calibrate()
        except CachedProbes as cached:  # real batches will correct it
            cost = cached.rough_cost
        self._first_cost = cost
        self._queue.cost = cost
        self._queue.memory = MemoryState((cost.shape.model,))
        if time.monotonic() - started_at > _LONG_CALIBRATION_S:
            self._fastest_image_s = cost.one_image_s

    async def on_idle(self, idle_s: float) -> None:
        """Recalibrate if that may help. `idle_s` is the time since it last drew or helped."""
        if idle_s > LONGEST_WAIT_S:
            # One freak timing of a shape must not keep that shape's work away for good.
            self._set_cost(replace(self._queue.cost, corrections=self._first_cost.corrections))
        if self._may_be_faster():
            await self.recalibrate()
        else:
            self.wait_s = FIRST_WAIT_S

    async def recalibrate(self) -> bool:
        """Time the worker again, and return whether that was finished.

        A batch that arrives stops it at its next step.
        """
        async with self._runner.device_lock:
            if (
                not self._queue.idle
                or self._queue.reading
                or not self._runner.has_a_model_to_time()
            ):
                return False
            try:
                measured = await self._runner.calibrate()
            except Aborted:
                return False
            except (ServerUnavailable, CannotLoad, MemoryError):
                self._wait_longer()
                return False
            except CachedProbes:
                self.wait_s = LONGEST_WAIT_S
                return False
        self._wait_longer()
        self._learn_from(measured)
        return True

    def _wait_longer(self) -> None:
        self.wait_s = min(2 * self.wait_s, LONGEST_WAIT_S)

    def _may_be_faster(self) -> bool:
        if self._fastest_image_s is None:
            return True
        return self._queue.cost.one_image_s > _SLOW_RATIO * self._fastest_image_s

    def _learn_from(self, measured: CostModel) -> None:
        """A recalibration can only lower the times. Only real batches may raise them.

        One slow calibration would keep all work away, and with it every chance to learn better.
        """
        known = self._queue.cost
        ratio = measured.one_image_s / known.batch_s(measured.shape, 1)
        image_s = ratio * known.one_image_s
        if self._fastest_image_s is None or image_s < self._fastest_image_s:
            self._fastest_image_s = image_s
        if ratio >= 1:
            return
        if measured.shape == known.shape:
            lowered = replace(
                known,
                setup_s=measured.setup_s,
                per_image_s=measured.per_image_s,
                corrections=known.corrections | measured.corrections,
            )
        else:  # another model is in memory now
            lowered = replace(
                known, setup_s=ratio * known.setup_s, per_image_s=ratio * known.per_image_s
            )
        self._set_cost(lowered)

    def _set_cost(self, cost: CostModel) -> None:
        if cost != self._queue.cost:
            self._queue.cost = cost
            self._on_change()
