"""A request, whatever dialect it came in."""

import re
import secrets
from dataclasses import dataclass, replace
from typing import NamedTuple

from amco_ray.errors import FieldError
from amco_ray.pictures.encoding import ImageFormat
from amco_ray.pictures.picture import Size
from amco_ray.service.messages import Lora

MOST_SEED = 2**53 - 2**20  # so that seed + i survives JSON parsers that have only doubles
MOST_LORA_SCALE = 10
_LORA_TAG = re.compile(r"<lora:([^:<>]{1,300})(?::([^<>]{0,80}))?>", re.IGNORECASE)


class Upload(NamedTuple):
    name: str
    data: bytes


@dataclass(frozen=True)
class ImageSpec:
    """None leaves a setting to the service."""

    prompt: str
    seed: int
    count: int = 1
    seeds: tuple[int, ...] = ()
    """One for each picture, in place of seed + i."""
    negative_prompt: str = ""
    model: str | None = None
    loras: tuple[Lora, ...] = ()
    sampler: str | None = None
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
    user: str = ""
    """A keyed hash."""
    warnings: tuple[str, ...] = ()
    """What the dialect left out."""

    def with_tags_read(self) -> "ImageSpec":
        """With each `<lora:name:scale>` moved from the prompt to the LoRAs."""
        warnings, loras = list(self.warnings), list(self.loras)
        for tag in _LORA_TAG.finditer(self.prompt):
            scale, _, rest = (tag[2] or "").partition(":")
            try:
                loras.append(Lora(tag[1].strip(), float(scale.strip() or 1)))
            except ValueError:
                loras.append(Lora("", float("nan")))
            if not abs(loras[-1].scale) <= MOST_LORA_SCALE:
                rule = f"a number from -{MOST_LORA_SCALE} to {MOST_LORA_SCALE}"
                raise FieldError(f"prompt: the scale in {tag[0]} must be {rule}", "prompt")
            warnings += [f"Only the first number in {tag[0]} was used."] * bool(rest)
        if _LORA_TAG.search(self.negative_prompt):
            warnings.append("A LoRA in the negative prompt has no effect, and was read as text.")
        prompt = _LORA_TAG.sub("", self.prompt).strip() if loras[len(self.loras) :] else self.prompt
        return replace(self, prompt=prompt, loras=tuple(loras), warnings=tuple(warnings))


def fixed_seed(seed: int | None) -> int:
    """As in other tools, −1 asks for a random one."""
    return secrets.randbelow(2**31) if seed is None or seed == -1 else seed
