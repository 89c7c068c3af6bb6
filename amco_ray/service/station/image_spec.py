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
LEAST_HIRES_STRENGTH = 0.01  # a second pass needs some noise to take away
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
    """None is as many as the first pass has."""
    upscaler: Upscaler = "Latent"
    size: Size | None = None
    """The finished picture's, in place of `scale`. A side that is 0 follows from the other."""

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
    """One for each picture, in place of seed + i."""
    negative_prompt: str = ""
    model: str | None = None
    loras: tuple[Lora, ...] = ()
    sampler: str | None = None
    size: Size | None = None
    """With hires fix, the first pass's."""
    steps: int | None = None
    guidance_scale: float | None = None
    deadline_s: float | None = None
    images: tuple[Upload, ...] = ()
    """The uploads to start from: empty, one for all the pictures, or one for each."""
    masks: tuple[Upload, ...] = ()
    """Likewise."""
    soft_mask: bool = False
    strength: float | None = None
    """0 draws nothing, and is only for `Station.give_back`."""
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
    """The service fills these in, from the names in its prompts."""
    forgiving: bool = False
    """As AUTOMATIC1111 is: a mask of another size is scaled, and any strength gets a step."""
    left_to_workflow: tuple[str, ...] | None = None
    """If the model is a saved workflow, the service fills in the settings that it keeps."""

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
        """The finished pictures', with hires fix, once the defaults are filled in."""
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
    """As in other tools, −1 asks for a random one."""
    return secrets.randbelow(2**31) if seed is None or seed == -1 else seed
