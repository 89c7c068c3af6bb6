"""From a caller's ImageSpec to a DrawRequest for the workers, and back to finished pictures."""

import contextlib
import functools
import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace

from amco_ray.errors import FieldError, TaskError, UserError
from amco_ray.pictures.chunks import with_text
from amco_ray.pictures.decoding import open_picture
from amco_ray.pictures.edits import Edit, Generation, Redrawing, Repainting
from amco_ray.pictures.encoding import check_fits, encode
from amco_ray.pictures.framing import Canvas
from amco_ray.pictures.masks import Mask, check_same_size, hole_in, mask_of
from amco_ray.pictures.picture import Picture
from amco_ray.service.config import Limits, ServiceConfig
from amco_ray.service.messages import DrawRequest, Lora, LoraInfo, ModelInfo
from amco_ray.service.station.catalogue import Catalogue
from amco_ray.service.station.image_spec import ImageSpec, Upload
from amco_ray.service.station.parameters import parameters_text
from amco_ray.service.station.picture_threads import count_pixels, on_picture_thread
from amco_ray.service.station.results import ImageResult

_IMAGE_TO_IMAGE_STRENGTH = 0.75


@dataclass(frozen=True)
class PreparedRequest:
    """A request that is ready to be planned: its names are looked up, and its uploads decoded."""

    spec: ImageSpec
    """With the model's defaults filled in, and with every warning so far."""
    draw_request: DrawRequest
    """It has an image for each crop of each picture."""
    edits: list[Edit]
    """One for each picture. Each says what the model draws, and makes the picture of that."""
    pixels: list[int]
    """For each picture, its size or its source's, whichever is larger."""
    needs_finishing: bool
    """If not, the workers send the very pictures that were asked for."""
    png_parameters: bool

    def crops_of(self, picture: int) -> int:
        return _count_crops(self.edits[picture])

    async def finish(self, crops: Sequence[ImageResult]) -> ImageResult:
        """One picture, from the images that were drawn for it: resized, or pasted back."""
        index = crops[0].index
        edit = self.edits[index]
        data = crops[0].data
        warnings = [*(warning for crop in crops for warning in crop.warnings), *edit.warnings]
        if self.needs_finishing:
            drawn = [crop.data for crop in crops]
            data, lost = await on_picture_thread(self.pixels[index], self._paste, edit, drawn)
            warnings += lost
        # An edited picture keeps its own text.
        if self.png_parameters and self.spec.output_format == "png" and not edit.sources:
            text = parameters_text(self.draw_request, crops[0].seed, edit.size)
            data = with_text(data, "parameters", text)
        return replace(
            crops[0],
            data=data,
            size=edit.size,
            flagged=any(crop.flagged for crop in crops),
            crops=len(crops),
            helpers=tuple(sorted({name for crop in crops for name in crop.helpers})),
            warnings=tuple(warnings),
        )

    def _paste(self, edit: Edit, drawn: Sequence[bytes]) -> tuple[bytes, tuple[str, ...]]:
        return encode(edit.finish(drawn), self.spec.output_format, self.spec.quality)


async def prepare(spec: ImageSpec, config: ServiceConfig, catalogue: Catalogue) -> PreparedRequest:
    """Raises UserError, or TaskError if a file that it needs cannot be loaded."""
    spec = _with_defaults(spec, catalogue)
    assert spec.model and spec.steps and spec.guidance_scale is not None
    model = catalogue.models[spec.model]
    edits, pixels = await _edits_for(spec, model, config)
    usual_strength = _IMAGE_TO_IMAGE_STRENGTH if isinstance(edits[0], Redrawing) else 1.0
    strength = spec.strength or usual_strength
    if int(spec.steps * strength) < 1:
        message = f"steps × strength is {spec.steps} × {strength:g}, which is less than one step"
        raise FieldError(message, "strength")

    needs_finishing = bool(spec.images) or edits[0].frame != edits[0].size
    seeds = spec.seeds or range(spec.seed, spec.seed + spec.count)
    crops = [_count_crops(edit) for edit in edits]
    draw_request = DrawRequest(
        prompt=spec.prompt,
        negative_prompt=spec.negative_prompt,
        width=edits[0].frame[0],
        height=edits[0].frame[1],
        steps=spec.steps,
        guidance_scale=spec.guidance_scale,
        seeds=tuple(seed for seed, count in zip(seeds, crops, strict=True) for _ in range(count)),
        strength=strength,
        sources=tuple(source for edit in edits for source in edit.sources),
        output_format="png" if needs_finishing else spec.output_format,
        quality=100 if needs_finishing else spec.quality,
        model=spec.model,
        loras=spec.loras,
        sampler=spec.sampler,
    )
    return PreparedRequest(
        spec, draw_request, edits, pixels, needs_finishing, config.png_parameters
    )


def _with_defaults(spec: ImageSpec, catalogue: Catalogue) -> ImageSpec:
    """With the files' own names, and the model's settings wherever the caller gave none."""
    name, warnings = catalogue.model(spec.model)
    model = catalogue.models[name]
    loras, lora_warnings = _look_up_loras(spec.loras, catalogue)
    warnings += lora_warnings
    _check_loadable("model", model)
    for lora in loras:
        _check_loadable("LoRA", catalogue.loras.get(lora.name))

    guidance = model.guidance_scale if spec.guidance_scale is None else spec.guidance_scale
    if spec.negative_prompt and not (model.takes_negative and guidance > 1):
        reason = "it needs guidance above 1" if model.takes_negative else f"{name} takes none"
        warnings.append(f"The negative prompt was not used, since {reason}.")
    if spec.sampler not in (None, "Euler") and not model.takes_sampler:
        warnings.append(f"{name} has only its own sampler, Euler, so {spec.sampler} was not used.")
    size = spec.size
    if not size and not spec.images and model.size != (model.side, model.side):
        size = model.size
    return replace(
        spec,
        model=name,
        loras=loras,
        size=size,
        steps=spec.steps or model.steps,
        guidance_scale=guidance,
        sampler=(spec.sampler or model.sampler) if model.takes_sampler else None,
        warnings=(*spec.warnings, *warnings),
    )


def _look_up_loras(
    asked: Sequence[Lora], catalogue: Catalogue
) -> tuple[tuple[Lora, ...], list[str]]:
    """Those that have any effect, under their own names, and any warnings."""
    scales: dict[str, float] = {}
    warnings = []
    for lora in asked:
        name = catalogue.lora(lora.name)
        if name in scales:
            warnings.append(f"The LoRA {name} was named twice, and its first scale was used.")
        scales.setdefault(name, lora.scale)
    return tuple(Lora(name, scale) for name, scale in scales.items() if scale), warnings


def _check_loadable(kind: str, file: ModelInfo | LoraInfo | None) -> None:
    if file and file.problem:
        raise TaskError("failed", f"the {kind} {file.path!r} cannot be loaded: {file.problem}")


def _count_crops(edit: Edit) -> int:
    """How many images the model draws for one picture."""
    return len(edit.sources) or 1


async def _edits_for(
    spec: ImageSpec, model: ModelInfo, config: ServiceConfig
) -> tuple[list[Edit], list[int]]:
    """Each picture's edit, and its pixels.

    Uploads are decoded one at a time, so that other requests take their turns in between, and so
    that the work stops if this one is given up.
    """
    canvas = Canvas(model.side, model.grid, config.area_range)
    edits: list[Edit] = []
    pixels = []
    for index, image in enumerate(spec.images):
        mask = spec.masks[index % len(spec.masks)] if spec.masks else None
        largest = max([await count_pixels(upload.data) for upload in (image, mask) if upload])
        edit = await on_picture_thread(largest, _edit_of, image, mask, spec, canvas, config.limits)
        edits.append(edit)
        pixels.append(max(largest, math.prod(edit.size)))
    if not edits:
        edits.append(Generation(canvas, spec.size))
        pixels.append(math.prod(edits[0].size))
    with _blaming("output_format"):
        for edit in edits:
            check_fits(edit.size, spec.output_format)
    variants = spec.count // len(edits)
    return edits * variants, pixels * variants


def _edit_of(
    image: Upload, mask: Upload | None, spec: ImageSpec, canvas: Canvas, limits: Limits
) -> Edit:
    if not mask:
        picture = _decode(image, "image", limits)
        if spec.strength or not hole_in(picture, "it", spec.soft_mask):
            return Redrawing(picture, canvas, spec.size)
    # One request's crops must fit in the queue.
    max_crops = max(1, min(limits.crops, limits.queued_images // spec.count))
    decode = functools.partial(_decode_with_mask, image, mask, spec.soft_mask, limits)
    return Repainting(decode, canvas, spec.size, max_crops, fill=not mask)


def _decode_with_mask(
    image: Upload, mask: Upload | None, soft: bool, limits: Limits
) -> tuple[Picture, Mask]:
    """With no mask, the picture's own transparent hole is the mask."""
    picture, name = _decode(image, "image", limits), _name_in_messages(image, "image")
    if not mask:
        hole = hole_in(picture, f"the hole in {name}", soft)
        assert hole
        return picture, hole
    with _blaming("mask"):
        mask_name = _name_in_messages(mask, "mask")
        decoded_mask = mask_of(_decode(mask, "mask", limits), mask_name, soft)
        check_same_size(picture, name, decoded_mask, mask_name)
    return picture, decoded_mask


def _decode(upload: Upload, field: str, limits: Limits) -> Picture:
    with _blaming(field):
        return open_picture(upload.data, _name_in_messages(upload, field), limits.input_pixels)


def _name_in_messages(upload: Upload, field: str) -> str:
    return f"the {field}" if upload.name in ("", field) else f"the {field} {upload.name!r}"


@contextlib.contextmanager
def _blaming(field: str) -> Iterator[None]:
    """An error within names this field of the request."""
    try:
        yield
    except UserError as error:
        raise FieldError(str(error), field) from None
