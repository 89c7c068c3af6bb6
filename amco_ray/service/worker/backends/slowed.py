"""Making a real backend stand in for a weaker machine."""

import time
from collections.abc import Callable

from amco_ray.service.messages import Order, Profile
from amco_ray.service.worker.backends.protocol import Backend, Drawing


class SlowedBackend:
    def __init__(self, backend: Backend, slowdown: float) -> None:
        self._backend, self._slowdown = backend, slowdown
        self.rescan, self.hold, self.held = backend.rescan, backend.hold, backend.held

    @property
    def profile(self) -> Profile:
        own = self._backend.profile
        return own._replace(device=f"{own.device}, slowed {self._slowdown:g} times", emulated=True)

    def draw(self, order: Order, on_step: Callable[[], None]) -> list[Drawing]:
        resumed = time.monotonic()

        def idle() -> None:
            nonlocal resumed
            time.sleep((self._slowdown - 1) * (time.monotonic() - resumed))
            on_step()
            resumed = time.monotonic()

        drawn = self._backend.draw(order, idle)
        idle()
        return drawn
