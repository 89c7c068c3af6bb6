"""Choosing the recipe for each of a request's pictures, for which its uploads are decoded."""

import contextlib
import functools
import math
from collections.abc import Iterator

from amco_ray.errors import FieldError, UserError
from amco_ray.pictures.decoding import open_picture
from amco_ray.pictures.encoding import check_fits
from amco_ray.pictures.framing import DrawableSizes
from amco_ray.pictures.masks import Mask, check_same_size, hole_in, mask_of, scaled_to
from amco_ray.pictures.picture import Picture
from amco_ray.pictures.recipes import (
    Generation,
    PictureRecipe,
    Redrawing,
    Repainting,
    Unchanged,
    WorkflowEdit,
)
from amco_ray.service.config import Limits, ServiceConfig
from amco_ray.service.profiles import ModelInfo
from amco_ray.service.station.image_spec import ImageSpec, Upload
from amco_ray.service.station.limits import check_request_pixels
from amco_ray.service.station.picture_threads import measure_work, on_picture_thread


async def recipes_for(
    spec: ImageSpec, model: ModelInfo, config: ServiceConfig
) -> tuple[list[PictureRecipe], list[int]]:
    """Each picture's recipe, and the larger of its pixels and its upload's bytes.

    Uploads are decoded one at a time, so that other requests take their turns in between, and so
    that the work stops if this one is given up.
    """
    drawable = DrawableSizes(model.side, model.grid, config.area_range, model.size_is_guessed)
    recipes: list[PictureRecipe] = []
    pixels_or_bytes = []
    for index, image in enumerate(spec.images):  # the uploads, if there are any
        mask = spec.masks[index % len(spec.masks)] if spec.masks else None
        largest = max([await measure_work(upload.data) for upload in (image, mask) if upload])
        recipe = await on_picture_thread(
            largest, _recipe_of, image, mask, spec, model, drawable, config.limits
        )
        recipes.append(recipe)
        pixels_or_bytes.append(max(largest, math.prod(recipe.size)))
    if not recipes:
        recipes.append(Generation(drawable, spec.size, spec.hires_size))
        pixels = math.prod(recipes[0].size)
        pixels_or_bytes.append(pixels)
        # A size that follows from defaults was not known when the other limits were checked.
        check_request_pixels(spec, spec.count * pixels, config.limits)
    with _blaming("output_format"):
        for recipe in recipes:
            check_fits(recipe.size, spec.output_format)
    variants = spec.count // len(recipes)
    return recipes * variants, pixels_or_bytes * variants


def _recipe_of(
    image: Upload,
    mask: Upload | None,
    spec: ImageSpec,
    model: ModelInfo,
    drawable: DrawableSizes,
    limits: Limits,
) -> PictureRecipe:
    if spec.strength == 0:
        return Unchanged(functools.partial(_decode, image, "image", limits), spec.size)
    if not mask:
        picture = _decode(image, "image", limits)
        if spec.strength or not hole_in(picture, "it", spec.soft_mask):
            if model.needs_picture:
                return WorkflowEdit(picture, spec.size, limits.output_pixels)
            return Redrawing(picture, drawable, spec.size)
    # One request's crops must fit in the queue.
    max_crops = max(1, min(limits.crops, limits.queued_images // spec.count))
    decode = functools.partial(_decode_with_mask, image, mask, spec, limits)
    return Repainting(decode, drawable, spec.size, max_crops, fill=not mask)


def _decode_with_mask(
    image: Upload, mask: Upload | None, spec: ImageSpec, limits: Limits
) -> tuple[Picture, Mask]:
    """The decoded picture and mask. With no mask, the picture's transparent hole is the mask."""
    picture = _decode(image, "image", limits)
    name = _name_in_messages(image, "image")
    if not mask:
        hole = hole_in(picture, f"the hole in {name}", spec.soft_mask)
        assert hole
        return picture, hole
    with _blaming("mask"):
        mask_name = _name_in_messages(mask, "mask")
        decoded_mask = mask_of(_decode(mask, "mask", limits), mask_name, spec.soft_mask)
        if spec.forgiving:
            decoded_mask = scaled_to(decoded_mask, picture.size)
        check_same_size(picture, name, decoded_mask, mask_name)
    return picture, decoded_mask


def _decode(upload: Upload, field: str, limits: Limits) -> Picture:
    with _blaming(field):
        return open_picture(upload.data, _name_in_messages(upload, field), limits.input_pixels)


def _name_in_messages(upload: Upload, field: str) -> str:
    return f"the {field}" if upload.name in ("", field) else f"the {field} {upload.name!r}"


@contextlib.contextmanager
def _blaming(field: str) -> Iterator[None]:
    """Turn a UserError that is raised within into one that names this field of the request."""
    try:
        yield
    except UserError as error:
        raise FieldError(str(error), field) from None
