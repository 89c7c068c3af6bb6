"""What a backend is."""

from collections.abc import Callable
from typing import Protocol

from PIL import Image

from amco_ray.service.messages import Order, Profile

Drawn = list[tuple[Image.Image, bool]]
"""Each image, and whether the safety checker flagged it."""


class Backend(Protocol):
    profile: Profile

    def draw(self, order: Order, on_step: Callable[[], None]) -> Drawn:
        """Make one batch, or raise MemoryError. `on_step` follows each step, and may raise."""
