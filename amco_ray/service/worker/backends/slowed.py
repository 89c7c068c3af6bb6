"""Making a real backend stand in for a weaker machine."""

import time
from collections.abc import Callable
from typing import Any, TypeVar

from amco_ray.core.cost import Shape
from amco_ray.core.memory import MemoryState
from amco_ray.service.messages import DrawRequest
from amco_ray.service.profiles import WorkerProfile
from amco_ray.service.worker.backends.protocol import (
    Backend,
    Drawing,
    GuidedStep,
    LoadTimes,
    RunStep,
    run_alone,
)

T = TypeVar("T")


class _Throttle:
    """Sleeps after each stretch of work, so that the two together take `slowdown` times as long."""

    def __init__(self, slowdown: float) -> None:
        self.slowdown = slowdown
        self._work_started_at = 0.0

    def start_work(self) -> None:
        self._work_started_at = time.monotonic()

    def sleep_for_work_done(self) -> None:
        time.sleep((self.slowdown - 1) * (time.monotonic() - self._work_started_at))
        self.start_work()

    def run(self, function: Callable[..., T], *arguments: Any) -> T:
        self.start_work()
        result = function(*arguments)
        self.sleep_for_work_done()
        return result


class _SlowedStep:
    """A guided step whose passes are throttled."""

    def __init__(self, step: GuidedStep, throttle: _Throttle) -> None:
        self._step = step
        self._throttle = throttle
        self.size_mbit = step.size_mbit

    def run_both(self) -> Any:
        return self._throttle.run(self._step.run_both)

    def run_pass(self, index: int) -> Any:
        return self._throttle.run(self._step.run_pass, index)

    def pack_first_pass(self) -> dict[str, Any]:
        return self._step.pack_first_pass()

    def unpack_result(self, helper_result: bytes, local_result: Any) -> Any:
        return self._step.unpack_result(helper_result, local_result)

    def join(self, first: Any, second: Any) -> Any:
        return self._step.join(first, second)


class SlowedBackend:
    """A backend that makes another one draw `slowdown` times as slowly. Loads are not slowed."""

    def __init__(self, backend: Backend, slowdown: float) -> None:
        self._backend = backend
        self._throttle = _Throttle(slowdown)
        self.run_step: RunStep = run_alone
        backend.run_step = self._run_step_slowly

    @property
    def profile(self) -> WorkerProfile:
        profile = self._backend.profile
        device = f"{profile.device}, slowed {self._throttle.slowdown:g} times"
        return profile._replace(device=device, emulated=True)

    def rescan(self) -> None:
        self._backend.rescan()

    def load(self, request: DrawRequest, keep: MemoryState) -> LoadTimes:
        return self._backend.load(request, keep)

    def read_ahead(
        self, shape: Shape, keep: MemoryState, on_progress: Callable[[], None]
    ) -> LoadTimes:
        return self._backend.read_ahead(shape, keep, on_progress)

    def trim_cache(self) -> None:
        self._backend.trim_cache()

    def memory_state(self) -> MemoryState:
        return self._backend.memory_state()

    def draw(self, request: DrawRequest, on_step: Callable[[], None]) -> list[Drawing]:
        def after_step() -> None:
            self._throttle.sleep_for_work_done()
            on_step()

        return self._throttle.run(self._backend.draw, request, after_step)

    def help(self, request: DrawRequest, inputs: dict[str, Any]) -> bytes:
        return self._throttle.run(self._backend.help, request, inputs)

    def _run_step_slowly(self, step: GuidedStep) -> Any:
        """The passes are slowed, and any wait for a helper is not."""
        self._throttle.sleep_for_work_done()
        result = self.run_step(_SlowedStep(step, self._throttle))
        self._throttle.start_work()
        return result
