"""What stations, workers and the roster send each other."""

import math
from collections.abc import Callable, Iterable, Sequence
from typing import TYPE_CHECKING, Any, Literal, NamedTuple, Protocol

from amco_ray.core.cost import Shape
from amco_ray.core.queue import WorkerReport
from amco_ray.core.queued_batch import QueuedBatch
from amco_ray.pictures.encoding import ImageFormat
from amco_ray.pictures.framing import DrawableSizes
from amco_ray.pictures.picture import Size
from amco_ray.pictures.recipes import Source
from amco_ray.pictures.upscalers import Upscaler
from amco_ray.service.config import PromptSyntax, ServiceConfig
from amco_ray.service.profiles import (
    ModelInfo,
    WorkerProfile,
    embedding_file,
    vae_file,
    workflow_file,
)
from amco_ray.service.rpc.frames import Address
from amco_ray.service.rpc.interface import Interface
from amco_ray.service.samplers import calls_per_step, resolve_sampling

if TYPE_CHECKING:  # it loads numba, for which workers have no use
    from amco_ray.policy.catalogue import PolicySource

APP_PREFIX = "amco"
ROSTER_APP = APP_PREFIX
DRAIN_S = 120  # the longest that a stopping station or worker waits for its work
LONG_POLL_S = 10  # the longest that the roster keeps a station waiting for a change
HEARTBEAT_S = 1.0
SILENCE_S = 2.5  # a worker with no heartbeat for this long counts as lost
MAX_SCHEDULE_STEPS = 10_000  # a weak hires pass runs the very end of a long schedule


def station_app(node: str) -> str:
    return f"{APP_PREFIX}-station-{node}"


def worker_app(node: str) -> str:
    return f"{APP_PREFIX}-worker-{node}"


class DeploymentSpec(NamedTuple):
    """What every Serve deployment of the service is built from."""

    config: ServiceConfig
    key_digest: str | None
    embedded: bool
    """Whether all the nodes share one machine, rather than being the machines of a cluster."""


class Node(NamedTuple):
    """A node's name, and where it listens: for clients, and for other nodes' calls."""

    name: str
    url: str | None = None
    station: Address | None = None
    worker: Address | None = None
    comfy_url: str | None = None


class Membership(NamedTuple):
    """What the roster tells every station: the nodes, and the choices that they all share."""

    serial: int
    """It rises with each change."""
    nodes: tuple[Node, ...]
    """A node keeps its place in the list for good."""
    policy: "PolicySource"
    user_hash_key: bytes = b""
    """The key with which every station hashes users' names, so that all get the same ids."""
    default_model: str | None = None


class Lora(NamedTuple):
    """A LoRA that a request uses, and how strongly."""

    name: str
    scale: float = 1.0
    """Its weight in the denoiser."""
    text_scale: float | None = None
    """Its weight in the text encoders. None means the same as `scale`."""

    @property
    def scale_for_text(self) -> float:
        return self.scale if self.text_scale is None else self.text_scale


def lora_tags(loras: Iterable[Lora]) -> str:
    """The LoRAs as AUTOMATIC1111's tags, to end a prompt. The text encoders' weight comes first."""
    tags = []
    for lora in loras:
        text_scale = "" if lora.scale_for_text == lora.scale else f"{lora.scale_for_text:.12g}:"
        tags.append(f" <lora:{lora.name}:{text_scale}{lora.scale:.12g}>")
    return "".join(tags)


class HiresPass(NamedTuple):
    """The second pass of hires fix, which enlarges the first one's image and draws it again."""

    width: int
    height: int
    strength: float
    steps: int
    """It runs all of these, whatever its strength."""
    upscaler: Upscaler = "Latent"

    @property
    def schedule_steps(self) -> int:
        """The length of the schedule whose last `steps` it runs."""
        length = int(min(self.steps / self.strength, MAX_SCHEDULE_STEPS))
        if self.strength < 1:  # or a pass of few steps would start from pure noise
            return max(length, self.steps + 1)
        return length


class DrawRequest(NamedTuple):
    """What a worker is asked to draw, with every default filled in.

    There is a seed for each image, and a source for each or for none. A source's own size
    overrides `width` and `height`.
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
    scheduler: str | None = None
    """The sampler and the schedule are as `resolve_sampling` gives them."""
    clip_skip: int | None = None
    """1 is the text encoder's last layer, and 2 the one before. None is the model's own."""
    vae: str | None = None
    """None is the model's own."""
    hires: HiresPass | None = None
    """Never set with sources. With it, `width` and `height` are the first pass's."""
    prompt_syntax: PromptSyntax = "a1111"
    embeddings: tuple[str, ...] = ()
    """The embeddings whose names are in either prompt."""
    wants_built_in_vae: bool = False
    """Whether to use the model's built-in VAE, even if a remote server has another selected."""
    left_to_workflow: tuple[str, ...] | None = None
    """The settings that the caller did not name, and that a saved workflow keeps as they are.

    None unless the model is a workflow.
    """

    @property
    def image_size(self) -> Size:
        """The size of the images that come back, unless their sources have sizes of their own."""
        return (self.hires.width, self.hires.height) if self.hires else (self.width, self.height)

    @property
    def shape(self) -> Shape:
        """What sets the cost of one of its images, as the scheduler counts it."""
        areas = [math.prod(source.size) for source in self.sources] or [math.prod(self.image_size)]
        pixels = sum(areas) // len(areas)
        steps = int(self.steps * self.strength) * calls_per_step(self.sampler, self.scheduler)
        if self.hires:  # its first pass counts as fewer steps of the full size
            steps *= self.width * self.height / pixels
            steps += self.hires.steps * calls_per_step(self.sampler, self.scheduler, is_hires=True)
        if self.guidance_scale <= 1:  # then a step is one pass of the denoiser, not two
            steps *= 0.5
        loras = tuple(lora.name for lora in self.loras)
        other_files = [embedding_file(name) for name in self.embeddings]
        if self.vae:
            other_files.append(vae_file(self.vae))
        if self.left_to_workflow is not None:
            other_files.append(workflow_file(self.model))
        return Shape(pixels, steps, self.model, loras, tuple(other_files))

    def part(self, indices: Sequence[int]) -> "DrawRequest":
        """The request for only these of its images."""
        sources = tuple(self.sources[i] for i in indices) if self.sources else ()
        return self._replace(seeds=tuple(self.seeds[i] for i in indices), sources=sources)


class EncodedImage(NamedTuple):
    """One image, as a worker sends it back."""

    data: bytes
    flagged: bool
    """Whether the safety checker flagged it."""
    warnings: tuple[str, ...]


class PromptRequest(NamedTuple):
    """A worker's share of a prompt that a caller queued at the ComfyUI port."""

    graphs: tuple[str, ...]
    """The graphs to run, as JSON. A split batch has one for each unbroken range of its images."""
    extra_data: str
    """ComfyUI's `extra_data`, as JSON. It may hold the caller's API keys."""
    secrets: tuple[str, ...]
    """Those keys, which nothing that comes back may show."""
    shape: Shape
    output_node: str
    problem: str = ""
    """Why its input files did not reach the server."""


class PromptEvent(NamedTuple):
    """One of a server's messages about a running prompt."""

    kind: str
    data: bytes
    """JSON, or all of a binary frame."""


FRAME = "frame"
"""The kind of a PromptEvent that came as a binary frame."""


class GraphResult(NamedTuple):
    """What came of one graph of a PromptRequest."""

    outputs: str
    """What its nodes showed, as JSON. Files have their server's names."""
    stop: PromptEvent | None = None
    """Its `execution_error` or `execution_interrupted`."""


BatchOutcome = Literal[
    "done",
    "recalled",  # the station asked for it back before it started
    "cancelled",  # the station gave it up
    "expired",  # its deadline passed in the queue
    "pipeline_error",
    "load_failed",  # its model or a LoRA would not load
    "file_mismatch",  # a LoRA or a VAE does not fit its model
    "server_unavailable",  # its remote server is gone; with an error, this batch may be why
    "out_of_memory",  # its server has too little for a prompt's graph
    "unfit_server",  # its server refused a prompt's graph, or could not read one of its models
]


class BatchReply(NamedTuple):
    """A worker's answer for one batch."""

    outcome: BatchOutcome
    report: WorkerReport
    images: tuple[EncodedImage, ...] = ()
    held_s: float = 0.0
    """The time from the batch's arrival at the worker until this reply."""
    compute_s: float = 0.0
    error: str = ""
    helpers: tuple[tuple[str, int], ...] = ()
    """Each helper's name, and how many steps it shared."""
    graph_results: tuple[GraphResult, ...] = ()
    """In place of `images`, for a prompt. They end with the first graph that stopped."""


def default_request(model: str, info: ModelInfo) -> DrawRequest:
    """A request for one image at the model's own defaults, with which to time or try it."""
    width, height = DrawableSizes(info.side, info.grid).for_aspect_ratio(info.size)
    sampling = resolve_sampling(info.sampler, info.scheduler, info.is_flow)
    left_to_workflow = None
    if workflow := info.workflow:  # its steps count as named, so that a probe can have fewer
        kept = {"size", "guidance_scale", "strength", *workflow.unknown} - {*workflow.overridden}
        left_to_workflow = tuple(sorted(kept))
    return DrawRequest(
        prompt="a picture",
        negative_prompt="",
        width=width,
        height=height,
        steps=info.steps,
        guidance_scale=info.guidance_scale,
        seeds=(0,),
        model=model,
        sampler=sampling.sampler,
        scheduler=sampling.scheduler,
        left_to_workflow=left_to_workflow,
    )


class PastRun(NamedTuple):
    """A batch that a worker drew or helped with, for the console's timeline."""

    task: str
    images: int
    started_s: float
    ended_s: float
    helping: bool = False


class Heartbeat(NamedTuple):
    """What a worker sends every station after each change, and once a second anyway."""

    report: WorkerReport
    profile_version: int
    stalled: bool
    """Whether it is stuck: in its running batch, or in other work if the report shows no batch."""


class WorkerApi(Protocol):
    """All that other nodes may ask of a worker."""

    # What stations call.

    async def run(
        self, batch: QueuedBatch, request: DrawRequest, helpers: dict[int, Node]
    ) -> BatchReply:
        """Queue a batch, and draw it. Cancelling the call gives it up, started or not."""

    async def run_prompt(
        self, batch: QueuedBatch, request: PromptRequest, send: Callable[[PromptEvent], None]
    ) -> BatchReply:
        """As `run`, for a ComfyUI prompt. Its server's events are sent while it runs."""

    async def recall(self, batch_id: str) -> None:
        """Give a batch back, unless it has started."""

    async def suggest(self, shape: Shape) -> None:
        """The shape's model is in demand. The worker may read it into its cache while idle."""

    async def stream_heartbeats(self, send: Callable[[Heartbeat], None]) -> None:
        """Send heartbeats until the call is cancelled."""

    async def describe(self) -> tuple[int, WorkerProfile]:
        """The version of its profile, and the profile."""

    async def rescan(self) -> tuple[int, WorkerProfile]:
        """Look at the disk again, and then answer as `describe` does."""

    async def past_runs(self) -> list[PastRun]:
        """Its recent batches, with their times counted from now."""

    # What the roster calls.

    async def drain(self) -> None:
        """Take no new work, and return once the queue is empty."""

    # What a worker calls, to have an idle one run one of each step's two passes.

    async def start_helping(self, lease_id: str, batch: QueuedBatch, lasts_s: float) -> bool:
        """Whether it will help. The lease lapses after `lasts_s` with no call."""

    async def run_pass(
        self, lease_id: str, request: DrawRequest, changed: dict[str, Any]
    ) -> tuple[bytes, float] | None:
        """The pass's result and its time, or None if it has stopped helping.

        `changed` has those of the pass's inputs that differ from the last pass's.
        """

    async def stop_helping(self, lease_id: str) -> None:
        """End the lease."""


WORKER = Interface[WorkerApi]("worker", WorkerApi)
