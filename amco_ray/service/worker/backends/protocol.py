"""What a backend is."""

from collections.abc import Callable
from typing import Any, NamedTuple, Protocol

from PIL import Image

from amco_ray.core.memory import MemoryState
from amco_ray.service.messages import DrawRequest, WorkerProfile


class Drawing(NamedTuple):
    image: Image.Image
    flagged: bool = False
    """By the safety checker."""
    warnings: tuple[str, ...] = ()
    png: bytes = b""
    """The image, if it came encoded."""


class Loaded(NamedTuple):
    """What loads took. None if the model was in memory."""

    model_s: float | None = None
    loras_s: tuple[float, ...] = ()


class CannotLoad(Exception):
    """The message names the file. Nothing else is harmed."""


class Mismatch(CannotLoad):
    """The LoRA is not for that model, so the request is at fault."""


class ServerUnavailable(Exception):
    """A remote server cannot be used now. No request is at fault."""


class GuidedStep(Protocol):
    """One call of a denoiser, which is two independent passes."""

    @property
    def size_mbit(self) -> float:
        """What sharing it sends, there and back, once the helper has the prompt."""

    def whole(self) -> Any: ...

    def half(self, index: int) -> Any: ...

    def packed(self) -> dict[str, Any]:
        """The first pass as plain values, of which only those that change are sent again."""

    def unpacked(self, theirs: bytes, like: Any) -> Any:
        """A helper's result. Raises if it cannot be right."""

    def joined(self, first: Any, second: Any) -> Any: ...


RunStep = Callable[[GuidedStep], Any]


def alone(step: GuidedStep) -> Any:
    return step.whole()


class Backend(Protocol):
    """Only `profile` and `rescan` may be used beside the drawing thread."""

    run_step: RunStep
    """Every guided step goes through this, which the worker may replace."""

    @property
    def profile(self) -> WorkerProfile: ...

    def rescan(self) -> None:
        """Look for files that have come, gone or changed."""

    def hold(self, request: DrawRequest, keep: MemoryState) -> Loaded:
        """Free all that is not in `keep`, and then load what the order needs."""

    def held(self) -> MemoryState:
        """What is really in memory."""

    def draw(self, request: DrawRequest, on_step: Callable[[], None]) -> list[Drawing]:
        """Make one batch, or raise MemoryError. `on_step` follows each step, and may raise."""

    def help(self, request: DrawRequest, packed: dict[str, Any]) -> bytes:
        """Run another worker's pass, with the order's model and LoRAs, which are in memory."""
