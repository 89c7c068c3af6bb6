"""Making a real backend stand in for a weaker machine."""

import time
from collections.abc import Callable
from typing import Any

from amco_ray.service.messages import DrawRequest, WorkerProfile
from amco_ray.service.worker.backends.protocol import Backend, Drawing, GuidedStep, RunStep, alone


class SlowedBackend:
    def __init__(self, backend: Backend, slowdown: float) -> None:
        self._backend, self._slowdown, self._resumed = backend, slowdown, 0.0
        self.rescan, self.hold, self.held = backend.rescan, backend.hold, backend.held
        self.run_step: RunStep = alone
        backend.run_step = self._run_slowly

    @property
    def profile(self) -> WorkerProfile:
        own = self._backend.profile
        return own._replace(device=f"{own.device}, slowed {self._slowdown:g} times", emulated=True)

    def draw(self, request: DrawRequest, on_step: Callable[[], None]) -> list[Drawing]:
        def after_step() -> None:
            self._idle()
            on_step()

        return self._slowly(self._backend.draw)(request, after_step)

    def help(self, request: DrawRequest, packed: dict[str, Any]) -> bytes:
        return self._slowly(self._backend.help)(request, packed)

    def _idle(self) -> None:
        time.sleep((self._slowdown - 1) * (time.monotonic() - self._resumed))
        self._resumed = time.monotonic()

    def _slowly(self, function: Callable[..., Any]) -> Callable[..., Any]:
        def slow(*arguments: Any) -> Any:
            self._resumed = time.monotonic()
            result = function(*arguments)
            self._idle()
            return result

        return slow

    def _run_slowly(self, step: GuidedStep) -> Any:
        """The passes are slowed, and any wait for a helper is not."""
        self._idle()
        vars(step).update(whole=self._slowly(step.whole), half=self._slowly(step.half))
        result, self._resumed = self.run_step(step), time.monotonic()
        return result
