"""Converting between the size of a caller's picture and the size that the model draws at.

Both axes always get the same scale. Where the aspect ratios differ, the model's frame is padded.
"""

import math
import re
from typing import NamedTuple

import numpy as np
from PIL import Image

from amco_ray.pictures.picture import SMOOTH, Box, Size

_MAX_SIDE_RATIO = 4  # a side that we choose is at most this many times the model's native side
_MIN_GRID_STEPS = 2  # along each side
_SAME_ASPECT_RATIO = 1.02  # aspect ratios within this factor differ only by rounding


class DrawableSizes(NamedTuple):
    """The sizes that a model draws well. Each `for_…` method gives the size to draw at."""

    side: int
    """The side of the square that the model was trained on. That square is its native area."""
    grid: int = 8
    """Its width and height must be multiples of this."""
    area_range: tuple[float, float] = (0.5, 2.25)
    """In multiples of the native area. Outside it, a model falls apart or repeats its subjects."""
    suits_any_size: bool = False
    """Whether a size that is asked for is drawn as it is, whatever its area."""

    def suits(self, size: Size) -> bool:
        min_area, max_area = self.area_range
        return self.suits_any_size or min_area <= math.prod(size) / self.side**2 <= max_area

    def for_size(self, size: Size) -> Size:
        """That size if it suits the model, and otherwise its aspect ratio at the native area."""
        if self.suits(size):
            return self._scaled_to_grid(size, 1.0)
        return self.for_aspect_ratio(size)

    def for_crop(self, size: Size) -> Size:
        """A crop's aspect ratio, at an area that grows with how long and thin the crop is.

        At the native area, a long crop leaves its subject too little room. At the largest area,
        the model draws the subject twice.
        """
        return self.for_aspect_ratio(size, relative_area=math.sqrt(max(size) / min(size)))

    def for_aspect_ratio(self, size: Size, relative_area: float = 1.0) -> Size:
        """That size's aspect ratio, at `relative_area` times the native area."""
        min_area, max_area = self.area_range
        relative_area = min(max(relative_area, min_area), max_area)
        return self._scaled_to_grid(size, self.side * math.sqrt(relative_area / math.prod(size)))

    def _scaled_to_grid(self, size: Size, scale: float) -> Size:
        max_length = max(size) if scale == 1 else _MAX_SIDE_RATIO * self.side

        def on_grid(length: int) -> int:
            steps = round(min(length * scale, max_length) / self.grid)
            return max(steps, _MIN_GRID_STEPS) * self.grid

        return on_grid(size[0]), on_grid(size[1])


def covering(size: Size, aspect: Size) -> Size:
    """The smallest size with the aspect ratio of `aspect` from which `size` can be cropped."""
    scales = (size[0] / aspect[0], size[1] / aspect[1])
    if max(scales) <= _SAME_ASPECT_RATIO * min(scales):
        return size
    return round(aspect[0] * max(scales)), round(aspect[1] * max(scales))


def framed(image: Image.Image, frame: Size, resample: Image.Resampling = SMOOTH) -> Image.Image:
    """Scale an image into the frame's top left, and repeat its edges to fill the rest."""
    pixels = np.asarray(image.resize(_largest_within(image.size, frame), resample))
    padding = [(0, frame[1] - pixels.shape[0]), (0, frame[0] - pixels.shape[1])]
    if pixels.ndim == 3:
        padding.append((0, 0))
    return Image.fromarray(np.pad(pixels, padding, "edge"))


def unframed(drawn: Image.Image, size: Size) -> Image.Image:
    """Undo `framed`: cut off the padding, and scale what is left to `size`."""
    width, height = _largest_within(size, drawn.size)
    return drawn.crop((0, 0, width, height)).resize(size, SMOOTH)


def crop_to_aspect_ratio(size: Size, aspect: Size, focus: Box | None = None) -> Box:
    """The largest part of a picture of that size that has the aspect ratio of `aspect`.

    As nearly as it can be, it is centred on `focus`, or else on the picture.
    """
    return centred_box(_largest_within(aspect, size), focus or (0, 0, *size), size)


def centred_box(size: Size, focus: Box, bounds: Size) -> Box:
    """A box of that size centred on `focus`, and then shrunk and moved to lie within the bounds."""
    focus_left, focus_top, focus_right, focus_bottom = focus
    left, right = _centred_span(size[0], focus_left, focus_right, bounds[0])
    top, bottom = _centred_span(size[1], focus_top, focus_bottom, bounds[1])
    return left, top, right, bottom


def _centred_span(length: int, focus_start: int, focus_end: int, limit: int) -> tuple[int, int]:
    length = min(length, limit)
    start = (focus_start + focus_end - length) // 2
    start = min(max(start, 0), limit - length)
    return start, start + length


def _largest_within(aspect: Size, frame: Size) -> Size:
    """The largest size with the aspect ratio of `aspect` that fits in the frame."""
    scale = min(frame[0] / aspect[0], frame[1] / aspect[1])
    return max(1, round(aspect[0] * scale)), max(1, round(aspect[1] * scale))


def parse_size(text: str) -> Size | None:
    """Read WIDTHxHEIGHT. Returns None for `auto` or a blank, and raises ValueError otherwise."""
    if len(text) < 100 and text.strip().lower() in ("auto", ""):
        return None
    sides = re.fullmatch(r"\s{0,9}(\d{1,6})\s{0,9}[xX×*]\s{0,9}(\d{1,6})\s{0,9}", text)
    if not sides:
        raise ValueError(f"must be WIDTHxHEIGHT, such as 512x512, or auto, not {text[:40]!r}")
    return int(sides[1]), int(sides[2])
