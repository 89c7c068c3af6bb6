"""A request, whatever dialect it came in."""

import secrets
from dataclasses import dataclass
from typing import NamedTuple

from amco_ray.pictures.encoding import ImageFormat
from amco_ray.pictures.picture import Size

MOST_SEED = 2**53 - 2**20  # so that seed + i survives JSON parsers that have only doubles


class Upload(NamedTuple):
    name: str
    data: bytes


@dataclass(frozen=True)
class Brief:
    """None leaves a setting to the service."""

    prompt: str
    seed: int
    count: int = 1
    seeds: tuple[int, ...] = ()
    """One for each picture, in place of seed + i."""
    negative_prompt: str = ""
    size: Size | None = None
    steps: int | None = None
    guidance_scale: float | None = None
    deadline_s: float | None = None
    images: tuple[Upload, ...] = ()
    """None, one for all the pictures, or one each. So too the masks."""
    masks: tuple[Upload, ...] = ()
    soft_mask: bool = False
    strength: float | None = None
    output_format: ImageFormat = "png"
    quality: int = 100
    warnings: tuple[str, ...] = ()
    """What the dialect left out."""


def fixed_seed(seed: int | None) -> int:
    """As in other tools, −1 asks for a random one."""
    return secrets.randbelow(2**31) if seed is None or seed == -1 else seed
