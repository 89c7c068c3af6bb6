"""What a caller asks for, whichever API it came through."""

import secrets
from dataclasses import dataclass
from typing import NamedTuple

from amco_ray.pictures.encoding import ImageFormat
from amco_ray.pictures.picture import Size
from amco_ray.pictures.upscalers import Upscaler
from amco_ray.service.config import PromptSyntax
from amco_ray.service.messages import Lora

MAX_SEED = 2**53 - 2**20  # so that seed + i survives JSON parsers that have only doubles
MAX_LORA_SCALE = 100  # sliders are trained to be used far beyond 1
MAX_HIRES_SCALE = 8
MIN_HIRES_STRENGTH = 0.01  # a second pass needs some noise to take away
BUILT_IN_VAE = "None"  # as AUTOMATIC1111 calls the one in a model's own file


class Upload(NamedTuple):
    """A picture or a mask, as the caller sent it."""

    name: str
    data: bytes


@dataclass(frozen=True)
class Hires:
    """Hires fix, in the caller's terms: draw at `size`, enlarge that, and draw it again."""

    scale: float = 2.0
    strength: float = 0.7
    steps: int | None = None
    """The second pass's steps. None means as many as the first pass has."""
    upscaler: Upscaler = "Latent"
    size: Size | None = None
    """The finished picture's size, in place of `scale`. A side of 0 follows from the other."""

    def size_from(self, first_size: Size) -> Size:
        """The finished picture's size."""
        width, height = self.size or (0, 0)
        scale = max(width / first_size[0], height / first_size[1]) or self.scale
        return width or round(first_size[0] * scale), height or round(first_size[1] * scale)


@dataclass(frozen=True)
class ImageSpec:
    """A request for pictures, in the caller's terms. None leaves a setting to the service.

    Jobs store it by its fields' names, so a new field needs a default.
    """

    prompt: str
    seed: int
    count: int = 1
    """How many pictures it asks for."""
    seeds: tuple[int, ...] = ()
    """A seed for each picture, in place of seed + i."""
    negative_prompt: str = ""
    model: str | None = None
    loras: tuple[Lora, ...] = ()
    sampler: str | None = None
    size: Size | None = None
    """The pictures' size, or with hires fix that of the first pass."""
    steps: int | None = None
    guidance_scale: float | None = None
    deadline_s: float | None = None
    images: tuple[Upload, ...] = ()
    """The uploads to start from: empty, one for all the pictures, or one for each."""
    masks: tuple[Upload, ...] = ()
    """The masks: empty, one for all the uploads, or one for each."""
    soft_mask: bool = False
    strength: float | None = None
    """How far an upload is changed. 0 draws nothing, and is only for `Station.return_unchanged`."""
    output_format: ImageFormat = "png"
    quality: int = 100
    user: str = ""
    """A keyed hash of who asked."""
    warnings: tuple[str, ...] = ()
    """What its route ignored or adjusted."""
    scheduler: str | None = None
    clip_skip: int | None = None
    vae: str | None = None
    hires: Hires | None = None
    prompt_syntax: PromptSyntax | None = None
    embeddings: tuple[str, ...] = ()
    """The embeddings that its prompts name. The service fills these in."""
    forgiving: bool = False
    """Whether to act as AUTOMATIC1111 does.

    A mask of another size is then scaled, and any strength gets at least one step.
    """
    left_to_workflow: tuple[str, ...] | None = None
    """The settings that a saved workflow keeps as they are, or None for any other model.

    The service fills these in.
    """

    @property
    def uploads(self) -> tuple[Upload, ...]:
        """All its files: the pictures to start from, and then the masks."""
        return (*self.images, *self.masks)

    @property
    def has_uploads(self) -> bool:
        return bool(self.images)

    @property
    def count_parameter(self) -> str:
        """The parameter that sets `count`. A repair has no `n`, but an upload for each picture."""
        return "image" if len(self.images) > 1 else "n"

    @property
    def hires_size(self) -> Size | None:
        """The finished pictures' size, if it has hires fix and its defaults are filled in."""
        return self.hires.size_from(self.size) if self.hires and self.size else None

    @property
    def vae_file(self) -> str | None:
        """The VAE that a worker must have, once the defaults are filled in."""
        return None if self.vae == BUILT_IN_VAE else self.vae


def vae_choice(name: str | None) -> str | None:
    """A VAE's name, or BUILT_IN_VAE, or None for the model's default."""
    word = (name or "").strip().lower()
    if word in ("", "automatic", "auto"):
        return None
    return BUILT_IN_VAE if word == "none" else name


def seed_or_random(seed: int | None) -> int:
    """The seed, or a random one for None or −1, as in other tools."""
    return secrets.randbelow(2**31) if seed is None or seed == -1 else seed
