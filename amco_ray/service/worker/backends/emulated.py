"""A worker that only takes time, so that one machine can stand in for many."""

import time
from collections.abc import Callable

import numpy as np
from PIL import Image

from amco_ray.service.config import Emulation
from amco_ray.service.messages import Order, Profile
from amco_ray.service.worker.backends.protocol import Drawing

_SIDE = 64
_STEPS_SHOWN = 10  # waking more often would only load the machine


class EmulatedBackend:
    def __init__(self, times: Emulation, default_steps: int) -> None:
        self.profile = Profile("emulated", _SIDE, 7.5, "emulated", emulated=True)
        self._times, self._default_steps = times, default_steps

    def draw(self, order: Order, on_step: Callable[[], None]) -> list[Drawing]:
        """The images are random tiles that depend on the seed alone."""
        started = time.monotonic()
        pixels, steps = order.shape
        images_s = len(order.seeds) * self._times.per_image_s * pixels / _SIDE**2
        total_s = (self._times.setup_s + images_s) * steps / self._default_steps
        drawn = [Drawing(_tiles(seed, order.width, order.height)) for seed in order.seeds]
        ticks = min(order.steps, _STEPS_SHOWN)
        for tick in range(1, ticks + 1):
            time.sleep(max(0.0, started + total_s * tick / ticks - time.monotonic()))
            on_step()
        return drawn


def _tiles(seed: int, width: int, height: int) -> Image.Image:
    colours = np.random.default_rng(seed).integers(256, size=(4, 4, 3), dtype=np.uint8)
    return Image.fromarray(colours).resize((width, height), Image.Resampling.NEAREST)
