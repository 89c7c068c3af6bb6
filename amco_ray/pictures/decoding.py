"""Reading the pictures and masks that people send."""

import io
import struct

from PIL import Image, ImageOps

from amco_ray.errors import UserError
from amco_ray.pictures.encoding import eight_bit, flatten

_FORMATS = ("PNG", "JPEG", "WEBP", "GIF", "BMP", "TIFF")
_DECODING_ERRORS = (OSError, SyntaxError, ValueError, EOFError, IndexError, struct.error)


def open_picture(data: bytes, name: str, most_pixels: int) -> Image.Image:
    """Upright, in one of the modes L, LA, I;16, RGB and RGBA. The size is checked undecoded."""
    try:
        file = Image.open(io.BytesIO(data), formats=_FORMATS)
    except Image.DecompressionBombError:
        raise UserError(f"{name} has far more than the limit of {most_pixels} pixels") from None
    except _DECODING_ERRORS:
        raise UserError(
            f"{name} is truncated, or is not an image in one of {', '.join(_FORMATS)}"
        ) from None
    if file.width * file.height > most_pixels:
        raise UserError(
            f"{name} is {file.width}x{file.height}, above the limit of {most_pixels} pixels"
        )
    try:
        file.load()
        ImageOps.exif_transpose(file, in_place=True)
        return _plain(file)
    except _DECODING_ERRORS as error:
        raise UserError(f"{name} is truncated or damaged: {error}") from None


def _plain(image: Image.Image) -> Image.Image:
    if image.mode.startswith("I"):
        return image.convert("I").convert("I;16")
    mode = "L" if image.mode in ("1", "L", "LA", "F") else "RGB"
    plain = image.convert(mode + "A" * image.has_transparency_data)
    keep_profile = image.mode not in ("CMYK", "LAB") and "icc_profile" in image.info
    plain.info = {"icc_profile": image.info["icc_profile"]} if keep_profile else {}
    return plain


def open_mask(data: bytes, name: str, most_pixels: int) -> Image.Image:
    """White where to repaint: the transparent pixels if there are any, else the bright ones."""
    image = open_picture(data, name, most_pixels)
    if image.has_transparency_data:
        mask = image.getchannel("A").point(lambda alpha: 255 * (alpha < 128))
        if mask.getbbox():
            return mask
    grey = eight_bit(image) if image.mode == "I;16" else flatten(image).convert("L")
    mask = grey.point(lambda brightness: 255 * (brightness >= 128))
    if not mask.getbbox():
        raise UserError(f"{name} is empty: no pixel is transparent or white, so nothing repaints")
    return mask


def check_same_size(image: Image.Image, name: str, mask: Image.Image, mask_name: str) -> None:
    if mask.size != image.size:
        raise UserError(
            f"{mask_name} is {mask.width}x{mask.height}, but {name} is "
            f"{image.width}x{image.height}; a mask must have its image's size"
        )
