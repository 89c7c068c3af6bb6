"""Converting pictures between colour spaces."""

import contextlib
import io

from PIL import Image, ImageCms


def in_srgb(image: Image.Image, profile: bytes) -> Image.Image:
    """Convert an image to sRGB through its ICC profile.

    If the profile is missing or damaged, Pillow's plain conversion is used instead.
    """
    with contextlib.suppress(ImageCms.PyCMSError):
        srgb = ImageCms.createProfile("sRGB")
        converted = ImageCms.profileToProfile(image, io.BytesIO(profile), srgb, outputMode="RGB")
        if converted is not None:
            return converted
    return image.convert("RGB")
