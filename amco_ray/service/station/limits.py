"""Refusing a request that is past a limit, before any work is done for it."""

import math

from amco_ray.errors import FieldError
from amco_ray.pictures.framing import covering
from amco_ray.pictures.picture import Size, format_size
from amco_ray.service.config import Limits
from amco_ray.service.station.image_spec import ImageSpec
from amco_ray.service.station.lora_tags import with_lora_tags_read
from amco_ray.service.station.picture_threads import count_pixels

_SMALLEST_SIDE = 16
_LONGEST_SIDE_RATIO = 8


def check_at_most(field: str, value: int, limit: int, unit: str) -> None:
    if value > limit:
        raise FieldError(f"{field}: {value} {unit} is above the limit of {limit}", field)


def check_prompts(prompt: str, negative_prompt: str, limits: Limits) -> None:
    check_at_most("prompt", len(prompt), limits.prompt_characters, "characters")
    check_at_most("negative_prompt", len(negative_prompt), limits.prompt_characters, "characters")


async def checked_spec(spec: ImageSpec, limits: Limits) -> ImageSpec:
    """The request with its LoRA tags read, once it is known to be within every limit.

    Prompts are measured as they arrived, and pictures by their headers. Raises FieldError.
    """
    check_prompts(spec.prompt, spec.negative_prompt, limits)
    check_at_most(spec.count_parameter, spec.count, limits.images, "images")
    check_at_most("steps", spec.steps or 0, limits.steps, "steps")
    if spec.size:
        _check_size("size", spec.size, limits)
    spec = with_lora_tags_read(spec)
    check_at_most("loras", len(spec.loras), limits.loras, "LoRAs")
    check_request_pixels(spec, await _pixels_in_all(spec, limits), limits)
    return spec


def check_request_pixels(spec: ImageSpec, pixels: int, limits: Limits) -> None:
    check_at_most(spec.count_parameter, pixels, limits.request_pixels, "pixels in all its pictures")


def check_hires(spec: ImageSpec, limits: Limits) -> None:
    """Check hires fix's finished size and its steps, once the defaults are filled in."""
    assert spec.steps and spec.size and spec.hires and spec.hires.steps and spec.hires_size
    _check_size("hires", spec.hires_size, limits)
    _check_size("hires", covering(spec.hires_size, spec.size), limits)
    check_at_most("steps", spec.steps + spec.hires.steps, limits.steps, "steps in both passes")


def _check_size(field: str, size: Size, limits: Limits) -> None:
    if math.prod(size) > limits.output_pixels:
        message = f"{format_size(size)} is above the limit of {limits.output_pixels} pixels"
        raise FieldError(f"{field}: {message}", field)
    if min(size) < _SMALLEST_SIDE or max(size) > _LONGEST_SIDE_RATIO * min(size):
        rule = f"each side must be at least {_SMALLEST_SIDE}, and an eighth of the other"
        raise FieldError(f"{field}: {rule}", field)


async def _pixels_in_all(spec: ImageSpec, limits: Limits) -> int:
    """The pixels of all its pictures. One that is pasted into a larger upload counts as that."""
    asked = math.prod(spec.size) if spec.size else 0
    if not spec.has_uploads:
        return spec.count * asked
    upload_pixels = [await count_pixels(upload.data) for upload in spec.images]
    # A picture that is too large by itself gets an error of its own, which names it.
    results = [max(asked, pixels) for pixels in upload_pixels if pixels <= limits.input_pixels]
    return sum(results) * (spec.count // len(upload_pixels))
