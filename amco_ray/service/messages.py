"""What stations, workers and the roster send each other."""

import math
from typing import TYPE_CHECKING, Literal, NamedTuple

from amco_ray.core.cost import Shape
from amco_ray.core.memory import ModelInventory
from amco_ray.core.queue import WorkerReport
from amco_ray.pictures.edits import Source
from amco_ray.pictures.encoding import ImageFormat
from amco_ray.pictures.framing import Canvas
from amco_ray.pictures.picture import Size
from amco_ray.service.config import ServiceConfig
from amco_ray.service.wire import Address

if TYPE_CHECKING:  # it loads numba, for which workers have no use
    from amco_ray.policy.catalogue import PolicySource

APP_PREFIX = "amco"
ROSTER_APP = APP_PREFIX
DRAIN_S = 120  # the longest that a stopping station or worker waits for its work
LONG_POLL_S = 10  # the longest that the roster keeps a station waiting for news
HEARTBEAT_S = 1.0
SILENCE_S = 2.5  # after which a worker counts as lost


def station_app(node: str) -> str:
    return f"{APP_PREFIX}-station-{node}"


def worker_app(node: str) -> str:
    return f"{APP_PREFIX}-worker-{node}"


class DeploymentSpec(NamedTuple):
    """What every deployment is built from."""

    config: ServiceConfig
    key_digest: str | None
    embedded: bool
    """The configured nodes are logical ones, which divide one machine."""


class Node(NamedTuple):
    name: str
    url: str | None = None
    station: Address | None = None
    worker: Address | None = None


class Membership(NamedTuple):
    """The roster's word to the stations. A node keeps its place in the list for good."""

    serial: int
    nodes: tuple[Node, ...]
    policy: "PolicySource"
    secret: bytes = b""
    """Admits calls between the nodes, and keys the hashes of users."""


class Lora(NamedTuple):
    name: str
    scale: float = 1.0


class DrawRequest(NamedTuple):
    """What to draw. There is a seed for each image, and a source for each or none.

    A source's own size overrides the order's.
    """

    prompt: str
    negative_prompt: str
    width: int
    height: int
    steps: int
    guidance_scale: float
    seeds: tuple[int, ...]
    strength: float = 1.0
    sources: tuple[Source, ...] = ()
    output_format: ImageFormat = "png"
    quality: int = 100
    model: str = ""
    loras: tuple[Lora, ...] = ()
    sampler: str | None = None

    @property
    def shape(self) -> Shape:
        # Without guidance the UNet runs once per step, not twice.
        steps = int(self.steps * self.strength) * (1 if self.guidance_scale > 1 else 0.5)
        loras = tuple(lora.name for lora in self.loras)
        areas = [math.prod(source.size) for source in self.sources] or [self.width * self.height]
        return Shape(sum(areas) // len(areas), steps, self.model, loras)

    def part(self, indices: list[int] | range) -> "DrawRequest":
        sources = tuple(self.sources[i] for i in indices) if self.sources else ()
        return self._replace(seeds=tuple(self.seeds[i] for i in indices), sources=sources)


class EncodedImage(NamedTuple):
    data: bytes
    flagged: bool
    warnings: tuple[str, ...]


class BatchReply(NamedTuple):
    outcome: Literal[
        "done",
        "recalled",
        "cancelled",
        "pipeline_error",
        "load_failed",
        "lora_mismatch",
        "server_unavailable",
    ]
    """The last three: a file would not load, a LoRA does not fit, or a remote server is gone."""
    report: WorkerReport
    images: tuple[EncodedImage, ...] = ()
    held_s: float = 0.0
    """From its arrival at the worker until this reply."""
    compute_s: float = 0.0
    error: str = ""
    helpers: tuple[tuple[str, int], ...] = ()
    """Each one's name, and how many steps it shared."""


class ModelInfo(NamedTuple):
    """A model on a worker's disk, with its defaults."""

    path: str
    """Within its folder."""
    family: str = ""
    size: Size = (512, 512)
    steps: int = 20
    guidance_scale: float = 7.5
    sampler: str | None = None
    grid: int = 8
    takes_negative: bool = True
    takes_sampler: bool = True
    memory_bytes: float = 1.0
    problem: str = ""
    """Why it cannot be used."""

    @property
    def side(self) -> int:
        return round(math.sqrt(math.prod(self.size)))


def default_request(model: str, info: ModelInfo) -> DrawRequest:
    size = Canvas(info.side, info.grid).for_shape(info.size)
    order = DrawRequest("a picture", "", *size, info.steps, info.guidance_scale, (0,))
    return order._replace(model=model, sampler=info.sampler)


class LoraInfo(NamedTuple):
    path: str
    problem: str = ""


class WorkerProfile(NamedTuple):
    """What a worker can run."""

    model: str
    """The one that it started with."""
    models: dict[str, ModelInfo]
    loras: dict[str, LoraInfo] | None
    """None takes any name."""
    device: str
    emulated: bool
    """Its images or its slowness are not real."""
    max_loaded: int | None = None
    room_bytes: float = math.inf
    kind: str | None = None
    """As in a Shelf."""
    remote: bool = False
    problem: str = ""
    """Why its server cannot be used now."""

    @property
    def inventory(self) -> ModelInventory:
        sizes = {name: info.memory_bytes for name, info in self.models.items() if not info.problem}
        sound = frozenset(name for name, info in (self.loras or {}).items() if not info.problem)
        loras = None if self.loras is None else sound
        return ModelInventory(sizes, loras, self.max_loaded or math.inf, self.room_bytes, self.kind)


class PastRun(NamedTuple):
    task: str
    images: int
    started_s: float
    ended_s: float
    helping: bool = False


class Heartbeat(NamedTuple):
    """It travels pickled, so that a station with no use for it pays little."""

    report: WorkerReport
    profile_version: int
    """Of the worker's profile."""
    stalled: bool
