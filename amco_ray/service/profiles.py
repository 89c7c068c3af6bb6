"""A worker's profile: the models and other files that it has, and what it runs them on."""

import math
from collections.abc import Mapping
from typing import Literal, NamedTuple

from amco_ray.core.memory import ModelInventory
from amco_ray.pictures.picture import Size

Offload = Literal[
    "none",
    "parts",  # the text encoders, the denoiser and the VAE take turns on the device
    "blocks",  # only the layers that are running are on the device
]


NO_MODEL = "(no model)"
"""The `probe_model` of a ComfyUI that has nothing to be timed with, and only runs prompts."""


class MemorySaving(NamedTuple):
    """How a worker draws one model at one size, having run out of memory the plain way."""

    size: Size
    tiled_decode: bool
    offload: Offload


class WorkflowInfo(NamedTuple):
    """What a request may change in a model that is a saved ComfyUI workflow."""

    settings: tuple[str, ...]
    """The settings, by their names in a request. `image` means that it can take a picture."""
    needs_picture: bool
    overridden: tuple[str, ...] = ()
    """The settings whose defaults are the service file's, and not the workflow's own."""
    unknown: tuple[str, ...] = ()
    """The settings that it computes or lacks. Their defaults are used only for planning."""
    has_built_in_guidance: bool = False
    """Its `guidance_scale` is an input of the model, as Flux's is, and not CFG."""
    version: int = 0
    """It changes with the file or its sidecar."""


class ModelInfo(NamedTuple):
    """A model on a worker's disk, with its defaults."""

    path: str
    """Its path within the models folder."""
    family: str = ""
    size: Size = (512, 512)
    size_is_guessed: bool = False
    """Whether `size` comes from its name alone. If so, requests keep their own sizes."""
    steps: int = 20
    guidance_scale: float = 7.5
    sampler: str | None = None
    scheduler: str | None = None
    clip_skip: int | None = None
    vae: str | None = None
    grid: int = 8
    """Its pictures' sides are multiples of this."""
    takes_negative: bool = True
    takes_clip_skip: bool = True
    is_flow: bool = False
    """It was trained by flow matching, as SD3 and Flux were, and so has other noise levels."""
    memory_bytes: float = 1.0
    problem: str = ""
    """Why it cannot be used."""
    problem_may_pass: bool = False
    """The file itself looks sound, so any problem is a failed load, which gets another try."""
    memory_savings: tuple[MemorySaving, ...] = ()
    fallback_sampling: tuple[str, str] | None = None
    """The sampler and schedule for a request that names none, on a server that knows no default."""
    workflow: WorkflowInfo | None = None

    @property
    def needs_picture(self) -> bool:
        return bool(self.workflow and self.workflow.needs_picture)

    @property
    def side(self) -> int:
        """The side of a square with the same area as `size`."""
        return round(math.sqrt(math.prod(self.size)))


def changed_workflows(old: Mapping[str, ModelInfo], new: Mapping[str, ModelInfo]) -> list[str]:
    """The names that now stand for another graph or for none. Their times no longer hold."""

    def version(info: ModelInfo | None) -> int | None:
        return info.workflow.version if info and info.workflow else None

    return [name for name in {**old, **new} if version(old.get(name)) != version(new.get(name))]


class LoraInfo(NamedTuple):
    """A LoRA on a worker's disk."""

    path: str
    problem: str = ""
    """Why it cannot be used."""
    problem_may_pass: bool = False
    """The file itself looks sound, so any problem is a failed load, which gets another try."""
    alias: str = ""
    """The name in its header, which AUTOMATIC1111 writes into prompts."""
    distilled: bool = False
    """It makes a model draw in a few steps, as the Lightning and LCM LoRAs do."""


class FileInfo(NamedTuple):
    """A VAE or an embedding on a worker's disk."""

    path: str
    problem: str = ""
    """Why it cannot be used."""


def vae_file(name: str) -> str:
    """A VAE's entry among the `other_files` of a Shape or a ModelInventory."""
    return f"VAE {name}"


def embedding_file(name: str) -> str:
    """An embedding's entry among `other_files`."""
    return f"embedding {name}"


def workflow_file(name: str) -> str:
    """A workflow's entry among `other_files`.

    It keeps the workflow's requests from a node that has only a checkpoint of the same name.
    """
    return f"workflow {name}"


class WorkerProfile(NamedTuple):
    """What a worker can run, and on what. It changes rarely, so stations ask for it."""

    model: str
    """The model that it started with."""
    models: dict[str, ModelInfo]
    loras: dict[str, LoraInfo] | None
    """None means that it accepts a LoRA of any name."""
    device: str
    emulated: bool
    """Whether its images or its slowness are faked."""
    max_loaded: int | None = None
    room_bytes: float = math.inf
    """The memory that its models may take together."""
    helper_group: str | None = None
    """Workers of one group can help each other. With None, it neither helps nor is helped."""
    remote: bool = False
    problem: str = ""
    """Why its remote server cannot be used now."""
    vaes: dict[str, FileInfo] = {}  # noqa: RUF012
    embeddings: dict[str, FileInfo] = {}  # noqa: RUF012
    max_cached: int | None = 0
    """The most models in its cache, besides those on the device. None takes all that fit."""
    cache_room_bytes: float = math.inf
    """The host's RAM that its cached models may take together."""
    server: str = ""
    """The program that its remote server runs, once that has answered."""
    probe_model: str = ""
    """The model to time it with while none is loaded, if that is not `model`."""
    max_batch: int | None = None
    """The most images in a batch, if the backend has a limit of its own."""

    @property
    def inventory(self) -> ModelInventory:
        """Its usable files, as the scheduler knows them."""
        sizes = {name: info.memory_bytes for name, info in self.models.items() if not info.problem}
        loras = None
        if self.loras is not None:
            loras = frozenset(name for name, info in self.loras.items() if not info.problem)
        other_files = [vae_file(name) for name, info in self.vaes.items() if not info.problem]
        other_files += [
            embedding_file(name) for name, info in self.embeddings.items() if not info.problem
        ]
        other_files += [workflow_file(name) for name in sizes if self.models[name].workflow]
        return ModelInventory(
            sizes=sizes,
            loras=loras,
            max_loaded=self.max_loaded or math.inf,
            room=self.room_bytes,
            helper_group=self.helper_group,
            other_files=frozenset(other_files),
            max_cached=math.inf if self.max_cached is None else self.max_cached,
            cache_room=self.cache_room_bytes,
        )
