"""What ComfyUI's /view and /upload/mask do to a picture. Each function raises UserError."""

import contextlib
import io
from collections.abc import Iterator
from pathlib import Path
from typing import BinaryIO

from PIL import Image, PngImagePlugin

from amco_ray.errors import UserError

_FORMATS = ("PNG", "JPEG", "WEBP", "GIF", "BMP", "TIFF")
_USUAL_QUALITY = 90


def with_alpha_of(original: Path | bytes, mask: BinaryIO, max_pixels: int) -> bytes:
    """A PNG of the original, with its texts, and with the mask's transparency."""
    with _reading():
        picture = _open(original, max_pixels)
        mask_picture = _open(mask, max_pixels)
        if picture.size != mask_picture.size:
            raise UserError("the mask must have the size of its picture")
        texts = PngImagePlugin.PngInfo()
        for key, text in getattr(picture, "text", {}).items():
            texts.add_text(key, text)
        masked = picture.convert("RGBA")
        masked.putalpha(mask_picture.convert("RGBA").getchannel("A"))
        return _encoded(masked, "png", compress_level=4, pnginfo=texts)


def as_viewed(
    original: Path | bytes, preview: str | None, channel: str, max_pixels: int
) -> tuple[bytes, str]:
    """A picture as /view converts it, and its media type.

    `preview` is a format and a quality, as in "webp;90".
    """
    with _reading():
        picture = _open(original, max_pixels)
        if preview is not None:
            kind, _, quality = preview.partition(";")
            kind = "jpeg" if kind == "jpeg" and channel != "a" else "webp"
            is_opaque = kind == "jpeg" or channel == "rgb" or not picture.has_transparency_data
            percent = min(int(quality[:4]), 100) if quality.isdecimal() else _USUAL_QUALITY
            shown = picture.convert("RGB" if is_opaque else "RGBA")
            return _encoded(shown, kind, quality=percent), f"image/{kind}"
        shown = picture.convert("RGB")
        if channel == "a":
            shown = Image.new("RGBA", picture.size)
            shown.putalpha(picture.convert("RGBA").getchannel("A"))
        return _encoded(shown, "png", compress_level=1), "image/png"


def _open(source: Path | bytes | BinaryIO, max_pixels: int) -> Image.Image:
    picture = Image.open(
        io.BytesIO(source) if isinstance(source, bytes) else source, formats=_FORMATS
    )
    if picture.width * picture.height > max_pixels:
        raise UserError(f"the picture is above the limit of {max_pixels} pixels")
    return picture


def _encoded(picture: Image.Image, kind: str, **options: object) -> bytes:
    buffer = io.BytesIO()
    picture.save(buffer, kind, **options)
    return buffer.getvalue()


@contextlib.contextmanager
def _reading() -> Iterator[None]:
    try:
        yield
    except (UserError, FileNotFoundError):
        raise
    except Exception:  # Pillow raises many kinds
        raise UserError("the file cannot be read as a picture") from None
