"""Reading the images in a server's reply."""

import base64
import contextlib
import io
import json
from typing import Any

from PIL import Image

from amco_ray.pictures.chunks import pixels_only
from amco_ray.pictures.picture import Size
from amco_ray.service.server_client import BadServerReply
from amco_ray.service.worker.backends.protocol import Drawing

_MAX_ENLARGEMENT = 4  # an image with a side of more times the asked one is not even decoded
_PNG_DEPTH_AND_COLOUR = slice(24, 26)  # where a PNG's header has them
_EIGHT_BIT_RGB = b"\x08\x02"


def images_in_reply(reply: Any, asked_size: Size) -> list[Drawing]:
    """The images that open and are not far too large, without any grid that the reply declares."""
    if not isinstance(reply, dict) or not isinstance(reply.get("images"), list):
        raise BadServerReply("its reply has no images")
    encoded_images = reply["images"]
    with contextlib.suppress(ValueError, LookupError, TypeError):
        first_image = json.loads(reply["info"])["index_of_first_image"]
        encoded_images = encoded_images[first_image:]
    drawings = []
    for encoded in encoded_images:
        with contextlib.suppress(Exception):  # Pillow raises many kinds
            drawings.append(_decode_image(encoded, asked_size))
    return drawings


def _decode_image(encoded: str, asked_size: Size) -> Drawing:
    """Decode one image, from base64 or from a data URL."""
    data = base64.b64decode(encoded.rpartition(",")[2])
    image = Image.open(io.BytesIO(data), formats=("PNG", "JPEG", "WEBP"))
    width, height = asked_size
    if image.width > _MAX_ENLARGEMENT * width or image.height > _MAX_ENLARGEMENT * height:
        raise ValueError("the image is far too large")
    if image.format == "PNG" and data[_PNG_DEPTH_AND_COLOUR] == _EIGHT_BIT_RGB:
        return drawing_with_png(image, data)
    return Drawing(image.convert("RGB"))


def drawing_with_png(image: Image.Image, png: bytes) -> Drawing:
    """A Drawing that keeps its PNG, less any text, so that it need not be encoded again.

    `image` must be that PNG, just opened.
    """
    image.verify()
    png = pixels_only(png)
    return Drawing(Image.open(io.BytesIO(png)), png=png)
