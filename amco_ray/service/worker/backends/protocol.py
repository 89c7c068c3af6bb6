"""What a backend is."""

from collections.abc import Callable
from typing import NamedTuple, Protocol

from PIL import Image

from amco_ray.service.messages import Order, Profile


class Drawing(NamedTuple):
    image: Image.Image
    flagged: bool = False
    """By the safety checker."""
    warnings: tuple[str, ...] = ()


class Backend(Protocol):
    profile: Profile

    def draw(self, order: Order, on_step: Callable[[], None]) -> list[Drawing]:
        """Make one batch, or raise MemoryError. `on_step` follows each step, and may raise."""
