"""What stations, workers and the roster send each other."""

import math
from typing import Literal, NamedTuple

from amco_ray.core.cost import Shape
from amco_ray.core.queue import Report
from amco_ray.pictures.edits import Source
from amco_ray.pictures.encoding import ImageFormat
from amco_ray.policy.catalogue import PolicySource
from amco_ray.service.config import ServiceConfig

APP_PREFIX = "amco"
ROSTER_APP = APP_PREFIX
DRAIN_S = 120  # the longest that a stopping station or worker waits for its work
HEARTBEAT_S = 1.0
SILENCE_S = 2.5  # after which a worker counts as lost


def station_app(node: str) -> str:
    return f"{APP_PREFIX}-station-{node}"


def worker_app(node: str) -> str:
    return f"{APP_PREFIX}-worker-{node}"


class Spec(NamedTuple):
    """What every deployment is built from."""

    config: ServiceConfig
    key_digest: str | None
    embedded: bool
    """The configured nodes are logical ones, which divide one machine."""


class Node(NamedTuple):
    name: str
    url: str | None = None


class Roll(NamedTuple):
    """The roster's word to the stations. A node keeps its place in the list for good."""

    serial: int
    nodes: tuple[Node, ...]
    policy: PolicySource


class Order(NamedTuple):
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

    @property
    def shape(self) -> Shape:
        # Without guidance the UNet runs once per step, not twice.
        steps = int(self.steps * self.strength) * (1 if self.guidance_scale > 1 else 0.5)
        areas = [math.prod(source.size) for source in self.sources] or [self.width * self.height]
        return Shape(sum(areas) // len(areas), steps)

    def part(self, indices: list[int] | range) -> "Order":
        sources = tuple(self.sources[i] for i in indices) if self.sources else ()
        return self._replace(seeds=tuple(self.seeds[i] for i in indices), sources=sources)


class EncodedImage(NamedTuple):
    data: bytes
    flagged: bool
    warnings: tuple[str, ...]


class Reply(NamedTuple):
    outcome: Literal["done", "recalled", "dropped", "broke"]
    report: Report
    images: tuple[EncodedImage, ...] = ()
    held_s: float = 0.0
    """From its arrival at the worker until this reply."""
    compute_s: float = 0.0
    error: str = ""


class Profile(NamedTuple):
    """What a worker runs."""

    model: str
    side: int
    guidance_scale: float
    device: str
    emulated: bool
    """Its images or its slowness are not real."""


class PastRun(NamedTuple):
    serial: int
    task: str
    images: int
    started_s: float
    ended_s: float


class Heartbeat(NamedTuple):
    report: Report
    profile: Profile
    stalled: bool
    runs: tuple[PastRun, ...]
    """Those that ended since the last heartbeat, with times counted from now."""
