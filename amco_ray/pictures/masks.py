"""Reading masks, which say which pixels of a picture to repaint.

A soft mask blends the old and new pixels by its greys. Any other is made black and white. Errors
and warnings call a picture by the `name` that is given with it.
"""

from typing import NamedTuple

import numpy as np
from PIL import Image

from amco_ray.errors import UserError
from amco_ray.pictures.picture import Picture, Size, format_size

_HALF = 128
_NOISE = 32  # a value within this of black or white is compression noise, and not a meant grey


class Mask(NamedTuple):
    """How far each pixel of a picture is repainted."""

    weights: np.ndarray
    """[height, width]: 0 keeps a pixel, and 255 repaints it."""
    warnings: tuple[str, ...] = ()


def hole_in(picture: Picture, name: str, soft: bool) -> Mask | None:
    """A mask of the picture's transparent pixels, or None if it has none."""
    alpha = picture.alpha
    min_opaque = 255 - _NOISE if soft else _HALF
    if alpha is None or alpha.min() >= min_opaque:
        return None
    return _mask_from_weights(255 - alpha, name, soft)


def mask_of(picture: Picture, name: str, soft: bool) -> Mask:
    """Read a picture as a mask: its transparent pixels if it has any, and else its bright ones."""
    if hole := hole_in(picture, name, soft):
        return hole
    image = picture.opaque_rgb() if picture.has_alpha else picture.image()
    brightness = np.asarray(image.convert("L"))
    mask = _mask_from_weights(brightness, name, soft)
    if not mask.weights.any():
        hint = "; soft_mask would use its greys" if brightness.max() >= _NOISE else ""
        raise UserError(
            f"{name} is empty: no pixel is transparent or white, so nothing repaints{hint}"
        )
    return mask


def _mask_from_weights(weights: np.ndarray, name: str, soft: bool) -> Mask:
    if soft:
        return Mask(weights)
    black_and_white = (weights >= _HALF) * np.uint8(255)
    has_greys = ((weights >= _NOISE) & (weights <= 255 - _NOISE)).any()
    if not has_greys:
        return Mask(black_and_white)
    warning = (
        f"{name[0].upper()}{name[1:]} has soft edges or greys, which were cut at half; "
        "soft_mask blends them."
    )
    return Mask(black_and_white, (warning,))


def scaled_to(mask: Mask, size: Size) -> Mask:
    """Stretch a mask to that size. Its weights are rounded up, so that no small spot is lost."""
    weights = Image.fromarray(mask.weights)
    if weights.size == size:
        return mask
    scaled = np.asarray(weights.convert("F").resize(size, Image.Resampling.BILINEAR))
    warning = f"The mask was scaled from {format_size(weights.size)} to {format_size(size)}."
    return Mask(np.ceil(scaled).clip(0, 255).astype(np.uint8), (*mask.warnings, warning))


def check_same_size(picture: Picture, name: str, mask: Mask, mask_name: str) -> None:
    height, width = mask.weights.shape
    if (width, height) == picture.size:
        return
    hint = ", once both are turned upright" if (height, width) == picture.size else ""
    raise UserError(
        f"{mask_name} is {format_size((width, height))}, but {name} is {format_size(picture.size)}"
        f"{hint}; a mask must have its image's size"
    )
