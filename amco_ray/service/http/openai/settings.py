"""The fields of the image routes that say how to draw: LoRAs, sampling and hires fix."""

import json
from typing import Annotated, Any

from pydantic import AfterValidator, BeforeValidator, Field, model_validator

from amco_ray.pictures.framing import parse_size
from amco_ray.pictures.upscalers import Upscaler, upscaler_named
from amco_ray.service.config import MAX_CLIP_SKIP
from amco_ray.service.http.bodies import SizeText, StrictBody, Text, without_nulls
from amco_ray.service.messages import Lora
from amco_ray.service.samplers import sampler_named, schedule_named
from amco_ray.service.station.image_spec import (
    MAX_HIRES_SCALE,
    MAX_LORA_SCALE,
    MIN_HIRES_STRENGTH,
    Hires,
)


def _usual_upscaler_spelling(name: Any) -> Any:
    return upscaler_named(str(name)) or name


def _layers_from_the_end(clip_skip: int) -> int:
    """CLIP skip as a positive number. ComfyUI counts the same layers from -1."""
    if not clip_skip:
        raise ValueError(f"must be from 1, which is the last layer, to {MAX_CLIP_SKIP}")
    return abs(clip_skip)


SamplerName = Annotated[str, AfterValidator(sampler_named)]
ScheduleName = Annotated[str, AfterValidator(schedule_named)]
ClipSkip = Annotated[
    int, Field(ge=-MAX_CLIP_SKIP, le=MAX_CLIP_SKIP), AfterValidator(_layers_from_the_end)
]
LoraScale = Annotated[float, Field(ge=-MAX_LORA_SCALE, le=MAX_LORA_SCALE)]


class HiresField(StrictBody):
    """Hires fix: draw at `size`, enlarge that, and draw it again."""

    scale: float = Field(Hires.scale, ge=1, le=MAX_HIRES_SCALE)
    strength: float = Field(Hires.strength, ge=MIN_HIRES_STRENGTH, le=1)
    steps: int | None = Field(None, ge=1, description="Default: as many as the first pass has.")
    upscaler: Annotated[Upscaler, BeforeValidator(_usual_upscaler_spelling)] = Hires.upscaler
    size: SizeText = Field("auto", description="The picture's WIDTHxHEIGHT, in place of scale.")

    @classmethod
    def normalise(cls, fields: dict[str, Any]) -> dict[str, Any]:
        return without_nulls(fields)

    @model_validator(mode="after")
    def _has_one_size(self) -> "HiresField":
        if self.size != "auto" and "scale" in self.model_fields_set:
            raise ValueError("give a scale or a size, not both")
        if parse_size(self.size) == (0, 0):
            raise ValueError("its size cannot be 0x0")
        return self

    def to_hires(self) -> Hires:
        return Hires(self.scale, self.strength, self.steps, self.upscaler, parse_size(self.size))


class LoraField(StrictBody):
    """A LoRA, and how strongly it counts."""

    name: Text = Field(min_length=1)
    scale: LoraScale = 1.0
    text_scale: LoraScale | None = Field(None, description="For the text encoders. Default: scale.")

    def to_lora(self) -> Lora:
        text_scale = None if self.text_scale == self.scale else self.text_scale
        return Lora(self.name, self.scale, text_scale)


def _as_list(value: Any) -> list[Any]:
    return value if isinstance(value, list) else [value]


def _as_lora_list(value: Any) -> Any:
    """The LoRAs as a list of objects. One may also come as a bare name, or as JSON in a form."""
    loras = []
    for item in _as_list(value):
        if isinstance(item, str) and item[:1] in "[{":
            try:
                item = json.loads(item)
            except (ValueError, RecursionError):
                item = item.strip()
        loras += _as_list(item)
    return [{"name": lora} if isinstance(lora, str) else lora for lora in loras]


LoraList = Annotated[list[LoraField], BeforeValidator(_as_lora_list)]


def gather_form_loras(fields: dict[str, Any]) -> None:
    """Turn a form's `loras[][name]`, `loras[][scale]` and so on into one field, `loras`.

    That is how OpenAI's client writes a list into a form.
    """
    if "loras[][name]" not in fields:
        return
    loras = [{"name": name} for name in _as_list(fields.pop("loras[][name]"))]
    for key in ("scale", "text_scale"):
        if f"loras[][{key}]" not in fields:
            continue
        values = _as_list(fields.pop(f"loras[][{key}]"))
        if len(values) != len(loras):
            raise ValueError(f"in a form, give a {key} for every LoRA or for none")
        for lora, value in zip(loras, values, strict=True):
            lora[key] = value
    fields["loras"] = loras
