"""From a brief to an order for the workers, and to what finishes each picture afterwards."""

import contextlib
import functools
from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import NamedTuple

from amco_ray.errors import FieldError, UserError
from amco_ray.pictures.decoding import open_picture
from amco_ray.pictures.edits import Edit, Generation, Redrawing, Repainting
from amco_ray.pictures.encoding import Encoded, check_fits, encode
from amco_ray.pictures.framing import Canvas
from amco_ray.pictures.masks import Mask, check_same_size, hole_in, mask_of
from amco_ray.pictures.picture import Picture
from amco_ray.service.config import Limits, ServiceConfig
from amco_ray.service.messages import DrawRequest, Lora
from amco_ray.service.station.catalogue import Catalogue
from amco_ray.service.station.image_spec import ImageSpec, Upload
from amco_ray.service.station.live_task import TaskError

_IMAGE_TO_IMAGE_STRENGTH = 0.75
_SMALLEST_SIDE = 16


class PreparedRequest(NamedTuple):
    spec: ImageSpec
    order: DrawRequest
    """It has an image for each crop of each picture, in turn."""
    edits: list[Edit]
    """One for each picture."""
    ready_made: bool
    """What the workers send needs no finishing."""
    warnings: list[str]

    def finish(self, picture: int, drawn: Sequence[bytes]) -> Encoded:
        result = self.edits[picture].finish(drawn)
        return encode(result, self.spec.output_format, self.spec.quality)


def prepare(spec: ImageSpec, config: ServiceConfig, catalogue: Catalogue) -> PreparedRequest:
    """This decodes the pictures, which is slow."""
    model, warnings = catalogue.model(spec.model)
    info, loras = catalogue.models[model], _loras(spec, catalogue, config.limits, warnings)
    for what, file in (("model", info), *(("LoRA", catalogue.loras.get(n)) for n, _ in loras)):
        if file and file.problem:
            raise TaskError("failed", f"the {what} {file.path!r} cannot be loaded: {file.problem}")
    steps = spec.steps or info.steps
    _check_limits(spec, steps, config.limits)
    canvas = Canvas(info.side, info.grid, config.area_range)
    if not spec.images and not spec.size and info.size != (info.side, info.side):
        spec = replace(spec, size=info.size)
    made = [_edit(spec, i, canvas, config.limits) for i in range(max(1, len(spec.images)))]
    first, edits = made[0], made * (spec.count // len(made))
    with _about("output_format"):
        for edit in made:
            check_fits(edit.size, spec.output_format)
    usual_strength = _IMAGE_TO_IMAGE_STRENGTH if isinstance(first, Redrawing) else 1.0
    strength = spec.strength or usual_strength
    if int(steps * strength) < 1:
        message = f"steps × strength is {steps} × {strength:g}, which is less than one step"
        raise FieldError(message, "strength")
    guidance = info.guidance_scale if spec.guidance_scale is None else spec.guidance_scale
    seeds = spec.seeds or range(spec.seed, spec.seed + spec.count)
    order = DrawRequest(
        spec.prompt,
        spec.negative_prompt,
        *first.frame,
        steps,
        guidance,
        tuple(seed for seed, edit in zip(seeds, edits, strict=True) for _ in crops_of(edit)),
        strength,
        tuple(source for edit in edits for source in edit.sources),
        model=model,
        loras=loras,
        sampler=(spec.sampler or info.sampler) if info.takes_sampler else None,
    )
    if ready_made := not order.sources and first.frame == first.size:
        order = order._replace(output_format=spec.output_format, quality=spec.quality)
    if spec.negative_prompt and not (info.takes_negative and guidance > 1):
        reason = "it needs guidance above 1" if info.takes_negative else f"{model} takes none"
        warnings.append(f"The negative prompt was not used, since {reason}.")
    if spec.sampler not in (None, "Euler") and not info.takes_sampler:
        warnings.append(f"{model} has only its own sampler, Euler, so {spec.sampler} was not used.")
    return PreparedRequest(spec, order, edits, ready_made, [*spec.warnings, *warnings])


def _loras(
    spec: ImageSpec, catalogue: Catalogue, limits: Limits, warnings: list[str]
) -> tuple[Lora, ...]:
    if (count := len(spec.loras)) > limits.loras:
        raise FieldError(f"loras: {count} is above the limit of {limits.loras}", "loras")
    scales: dict[str, float] = {}
    for asked, scale in spec.loras:
        if (name := catalogue.lora(asked)) in scales:
            warnings.append(f"The LoRA {name} was named twice, and its first scale was used.")
        scales.setdefault(name, scale)
    return tuple(Lora(name, scale) for name, scale in scales.items() if scale)


def crops_of(edit: Edit) -> range:
    return range(len(edit.sources) or 1)


def _check_limits(spec: ImageSpec, steps: int, limits: Limits) -> None:
    for name, value, limit, unit in (
        ("image" if len(spec.images) > 1 else "n", spec.count, limits.images, "images"),
        ("steps", steps, limits.steps, "steps"),
        ("prompt", len(spec.prompt), limits.prompt_characters, "characters"),
        ("negative_prompt", len(spec.negative_prompt), limits.prompt_characters, "characters"),
    ):
        if value > limit:
            raise FieldError(f"{name}: {value} {unit} is above the limit of {limit}", name)
    if not (size := spec.size):
        return
    if size[0] * size[1] > limits.output_pixels:
        message = f"{size[0]}x{size[1]} is above the limit of {limits.output_pixels} pixels"
        raise FieldError(f"size: {message}", "size")
    if min(size) < _SMALLEST_SIDE or max(size) > 8 * min(size):
        rule = f"each side must be at least {_SMALLEST_SIDE}, and an eighth of the other"
        raise FieldError(f"size: {rule}", "size")


def _edit(spec: ImageSpec, index: int, canvas: Canvas, limits: Limits) -> Edit:
    if not spec.images:
        return Generation(canvas, spec.size)
    image = spec.images[index]
    mask = spec.masks[index % len(spec.masks)] if spec.masks else None
    if not mask:
        picture = _open(image, "image", limits)
        if spec.strength or not hole_in(picture, "it", spec.soft_mask):
            return Redrawing(picture, canvas, spec.size)
    # One request's crops must fit in the queue.
    crops = max(1, min(limits.crops, limits.queued_images // spec.count))
    read = functools.partial(_masked, image, mask, spec.soft_mask, limits)
    return Repainting(read, canvas, spec.size, crops, fill=not mask)


def _masked(image: Upload, mask: Upload | None, soft: bool, limits: Limits) -> tuple[Picture, Mask]:
    picture, name = _open(image, "image", limits), _name(image, "image")
    if not mask:
        hole = hole_in(picture, f"the hole in {name}", soft)
        assert hole
        return picture, hole
    with _about("mask"):
        found = mask_of(_open(mask, "mask", limits), _name(mask, "mask"), soft)
        check_same_size(picture, name, found, _name(mask, "mask"))
    return picture, found


def _open(upload: Upload, field: str, limits: Limits) -> Picture:
    with _about(field):
        return open_picture(upload.data, _name(upload, field), limits.input_pixels)


def _name(upload: Upload, field: str) -> str:
    return (
        f"the {field} {upload.name[:200]!r}" if upload.name not in ("", field) else f"the {field}"
    )


@contextlib.contextmanager
def _about(field: str) -> Iterator[None]:
    try:
        yield
    except UserError as error:
        raise FieldError(str(error), field) from None
