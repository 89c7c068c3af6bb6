"""The interface between a worker and its backend."""

from collections.abc import Callable
from typing import Any, NamedTuple, Protocol, runtime_checkable

from PIL import Image

from amco_ray.core.cost import Shape
from amco_ray.core.memory import MemoryState
from amco_ray.service.comfy.timing import PromptTimes
from amco_ray.service.messages import (
    BatchOutcome,
    DrawRequest,
    GraphResult,
    PromptEvent,
    PromptRequest,
)
from amco_ray.service.profiles import WorkerProfile


class Drawing(NamedTuple):
    """One image as a backend made it, before it is encoded."""

    image: Image.Image
    flagged: bool = False
    """By the safety checker."""
    warnings: tuple[str, ...] = ()
    png: bytes = b""
    """The image, if it came encoded."""
    ran_out_of_memory: bool = False
    """It was drawn again in a way that needs less, so its time says nothing of the next one's."""
    server_times: PromptTimes | None = None
    """From a server that waits for others and loads within the same call in which it draws."""


class PromptOutcome(NamedTuple):
    """What came of a batch that is a ComfyUI prompt."""

    outcome: BatchOutcome
    results: tuple[GraphResult, ...] = ()
    error: str = ""
    server_times: PromptTimes | None = None
    """None unless it ran to its end."""


class LoadTimes(NamedTuple):
    """How long the loads for one request took."""

    model_s: float | None = None
    """All of a load from the disk. None if the model was on the device or in the cache."""
    loras_s: tuple[float, ...] = ()
    """For each LoRA that was not in memory."""
    to_device_s: float | None = None
    """Moving the model from the host's RAM to the device, which is part of any `model_s`."""
    is_deferred: bool = False
    """Nothing has loaded yet. The drawings' `server_times` will say what did."""


class ServerActivity(NamedTuple):
    """What a remote server shows of its work at this moment."""

    others_s: float = 0.0
    """How long it needs for what other people have queued on it."""
    share_drawn: float | None = None
    """Of the running batch's steps. It is 0 while that waits, and None if it is not known."""


class CannotLoad(Exception):
    """A model or a LoRA would not load. The message names the file, and nothing else is harmed."""


class FileMismatch(CannotLoad):
    """A LoRA or a VAE is not for the model that it was asked with, so the request is at fault."""


class GuidedStep(Protocol):
    """One denoising step with guidance: two independent passes, of which a helper can run one."""

    @property
    def size_mbit(self) -> float:
        """What sharing the step sends, there and back, once the helper has the prompt."""

    def run_both(self) -> Any:
        """Run both passes together, as a worker does without a helper."""

    def run_pass(self, index: int) -> Any:
        """Run only the first pass (0) or the second (1)."""

    def pack_first_pass(self) -> dict[str, Any]:
        """The first pass's inputs as plain values. Only those that change are sent again."""

    def unpack_result(self, helper_result: bytes, local_result: Any) -> Any:
        """Decode a helper's result. Raises if, next to the local one, it cannot be right."""

    def join(self, first: Any, second: Any) -> Any:
        """The two passes' results, as `run_both` would have given them."""


RunStep = Callable[[GuidedStep], Any]


def run_alone(step: GuidedStep) -> Any:
    return step.run_both()


class Backend(Protocol):
    """Loads models and draws batches for one worker.

    The drawing thread calls `load`, `draw` and `help`. Beside it, the reading thread calls
    `read_ahead` and `trim_cache`. Any thread may use `profile`, `rescan` and `memory_state`.
    """

    run_step: RunStep
    """Every guided step goes through this. The worker replaces it, to share steps with helpers."""

    @property
    def profile(self) -> WorkerProfile: ...

    def rescan(self) -> None:
        """Look for files that have come, gone or changed."""

    def load(self, request: DrawRequest, keep: MemoryState) -> LoadTimes:
        """Put the request's model on the device, with its LoRAs.

        Other models stay there if they are in `keep.models`, go to the cache if they are in
        `keep.cached`, and are freed otherwise. A `read_ahead` may be under way, but only of files
        that this request does not need. `keep` then lists them too.
        """

    def read_ahead(
        self, shape: Shape, keep: MemoryState, on_progress: Callable[[], None]
    ) -> LoadTimes:
        """Read the shape's model into the cache, and its LoRAs, where they are not in memory.

        It first frees the cached models and the LoRAs that are not in `keep`. It never changes
        what is on the device, or the picture that is being drawn. Its `model_s` is the reading
        alone. `on_progress` is called often, and may raise. If RAM is short, this raises
        MemoryError, and holds nothing against the file.
        """

    def trim_cache(self) -> None:
        """Free cached models for as long as the host is short of RAM. It is called each second."""

    def memory_state(self) -> MemoryState:
        """The models and LoRAs that are really in memory."""

    def draw(self, request: DrawRequest, on_step: Callable[[], None]) -> list[Drawing]:
        """Make one batch, or raise MemoryError. `on_step` follows each step, and may raise."""

    def help(self, request: DrawRequest, inputs: dict[str, Any]) -> bytes:
        """Run another worker's pass, with the request's model and LoRAs, which are in memory."""


@runtime_checkable
class SharedBackend(Protocol):
    """What a Backend has besides, if other people may be using its server too."""

    on_activity: Callable[[], None]
    """Any thread calls this when `activity` has changed. The worker replaces it."""

    def activity(self, prompt_guess_s: float) -> ServerActivity:
        """What its server is doing. The guess is another's prompt's time, until one is timed."""

    def note_probe(self, succeeded: bool) -> None:
        """Note that its last drawing was a probe of whether its server is usable."""

    def run_prompt(
        self,
        request: PromptRequest,
        on_step: Callable[[], None],
        on_event: Callable[[PromptEvent], None],
    ) -> PromptOutcome:
        """Run a caller's own graphs. The drawing thread calls this, in place of `draw`."""
