"""What a backend is."""

from collections.abc import Callable
from typing import NamedTuple, Protocol

from PIL import Image

from amco_ray.core.memory import Memory
from amco_ray.service.messages import Order, Profile


class Drawing(NamedTuple):
    image: Image.Image
    flagged: bool = False
    """By the safety checker."""
    warnings: tuple[str, ...] = ()


class Loaded(NamedTuple):
    """What loads took. None if the model was in memory."""

    model_s: float | None = None
    loras_s: tuple[float, ...] = ()


class CannotLoad(Exception):
    """The message names the file. Nothing else is harmed."""


class Mismatch(CannotLoad):
    """The LoRA is not for that model, so the request is at fault."""


class Backend(Protocol):
    """Only `profile` and `rescan` may be used beside the drawing thread."""

    @property
    def profile(self) -> Profile: ...

    def rescan(self) -> None:
        """Look for files that have come, gone or changed."""

    def hold(self, order: Order, keep: Memory) -> Loaded:
        """Free all that is not in `keep`, and then load what the order needs."""

    def held(self) -> Memory:
        """What is really in memory."""

    def draw(self, order: Order, on_step: Callable[[], None]) -> list[Drawing]:
        """Make one batch, or raise MemoryError. `on_step` follows each step, and may raise."""
