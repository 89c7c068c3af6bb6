"""Between the size of people's pictures and the size that the model draws at."""

import io
import math
from typing import NamedTuple

from PIL import Image

from amco_ray.pictures.encoding import encode, flatten

Size = tuple[int, int]
Box = tuple[int, int, int, int]
_GRID = 8
_MOST_AREAS = 4  # a model draws badly, and very slowly, beyond twice its own side
_CONTEXT = 2.0  # the repainted window's side, over the mask's
_SMOOTH = Image.Resampling.LANCZOS


class Source(NamedTuple):
    """A picture to start from, as PNG at the size to be rendered. In the mask, white repaints."""

    image: bytes
    mask: bytes | None


def render_size(size: Size, side: int, native: bool = False) -> Size:
    """The size to draw at. One far above the model's, or any if `native`, gets the model's area."""
    areas = size[0] * size[1] / side**2
    scale = 1 / math.sqrt(areas) if native or areas > _MOST_AREAS else 1.0
    width, height = (
        min(max(round(each * scale / _GRID), 2) * _GRID, _MOST_AREAS * side) for each in size
    )
    return width, height


def window(mask: Image.Image, side: int) -> Box:
    """The part of a picture that the model sees: a square about the mask, as far as one fits."""
    left, top, right, bottom = mask.getbbox() or (0, 0, *mask.size)
    wanted = max(side, round(_CONTEXT * max(right - left, bottom - top)))

    def span(low: int, high: int, limit: int) -> tuple[int, int]:
        length = min(wanted, limit)
        start = min(max((low + high - length) // 2, 0), limit - length)
        return start, start + length

    (x0, x1), (y0, y1) = span(left, right, mask.width), span(top, bottom, mask.height)
    return x0, y0, x1, y1


def whole_source(image: Image.Image, size: Size) -> Source:
    return Source(encode(flatten(image).resize(size, _SMOOTH)), None)


def masked_source(image: Image.Image, mask: Image.Image, side: int) -> Source:
    box = window(mask, side)
    small = flatten(image.crop(box)).resize((side, side), _SMOOTH)
    # The model sees the mask in cells of up to 8 pixels, and a thin scratch must not fall between.
    cells = (side // _GRID, side // _GRID)
    covered = mask.crop(box).convert("F").resize(cells, Image.Resampling.BOX)
    grown = covered.point(lambda share: share * 1e6).convert("L").point(lambda v: 255 * (v > 0))
    return Source(encode(small), encode(grown.resize((side, side), Image.Resampling.NEAREST)))


def paste_back(image: Image.Image, mask: Image.Image, drawn: bytes, side: int) -> Image.Image:
    """The picture with what was drawn inside the mask. No other pixel changes."""
    box = window(mask, side)
    patch = resized(drawn, (box[2] - box[0], box[3] - box[1]))
    result = image.copy()
    if image.mode == "I;16":
        result = image.convert("I")  # Pillow cannot paste through a mask in 16 bits
        patch = patch.convert("L").convert("I").point(lambda value: value * 257)
    result.paste(patch.convert(result.mode), box, mask.crop(box))
    return result.convert(image.mode)


def resized(drawn: bytes, size: Size) -> Image.Image:
    return Image.open(io.BytesIO(drawn)).resize(size, _SMOOTH)
