"""Writing images."""

import io
from typing import Literal

from PIL import Image

ImageFormat = Literal["png", "jpeg", "webp"]


def encode(image: Image.Image, output_format: ImageFormat = "png", quality: int = 100) -> bytes:
    """PNG is exact, and so is WebP at quality 100. JPEG never is."""
    profile = image.info.get("icc_profile")
    if output_format != "png" and image.mode == "I;16":
        image = eight_bit(image)
    if output_format == "jpeg":
        image = flatten(image)
    options: dict[str, dict[str, object]] = {
        "png": {"compress_level": 3},
        "jpeg": {"quality": min(quality, 95)},
        "webp": {"quality": quality, "lossless": quality == 100, "exact": True, "method": 1},
    }
    buffer = io.BytesIO()
    image.save(buffer, output_format, icc_profile=profile, **options[output_format])
    return buffer.getvalue()


def eight_bit(image: Image.Image) -> Image.Image:
    """Pillow's own conversion clips 16-bit values instead of scaling them."""
    return image.point(lambda value: value / 257 + 0.5).convert("L")


def flatten(image: Image.Image) -> Image.Image:
    """Plain RGB, with white behind anything transparent."""
    if image.mode == "I;16":
        image = eight_bit(image)
    if image.has_transparency_data:
        white = Image.new("RGBA", image.size, "white")
        image = Image.alpha_composite(white, image.convert("RGBA"))
    return image.convert("RGB")
