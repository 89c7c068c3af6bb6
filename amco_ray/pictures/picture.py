"""A decoded picture. Pillow has no mode for 16-bit colour, so the pixels are an array."""

from dataclasses import dataclass, field, replace

import numpy as np
from PIL import Image

from amco_ray.pictures.metadata import Metadata

Size = tuple[int, int]
"""A width and a height, in pixels."""
Box = tuple[int, int, int, int]
"""The left, top, right and bottom of a rectangle. The right and the bottom lie just outside it."""

SMOOTH = Image.Resampling.LANCZOS
MAX_16_BIT = 2**16 - 1
_MODE_OF_CHANNELS = {1: "L", 2: "LA", 3: "RGB", 4: "RGBA"}


def format_size(size: Size) -> str:
    """Spell a size as WIDTHxHEIGHT."""
    return f"{size[0]}x{size[1]}"


def size_of_box(box: Box) -> Size:
    left, top, right, bottom = box
    return right - left, bottom - top


def crop_array(array: np.ndarray, box: Box) -> np.ndarray:
    """A view of the part of a [height, width, ...] array that lies within the box."""
    left, top, right, bottom = box
    return array[top:bottom, left:right]


def to_16_bit(values: np.ndarray) -> np.ndarray:
    """Widen 8-bit values, so that 255 becomes 65535."""
    return values * np.uint16(257)


@dataclass(frozen=True)
class Picture:
    """A picture's pixels, at 8 or 16 bits for each channel, with its metadata."""

    pixels: np.ndarray
    """[height, width, channels] of uint8 or uint16: grey or RGB, and then alpha if it has one."""
    metadata: Metadata = field(default_factory=Metadata)
    warnings: tuple[str, ...] = ()
    """What was changed or left out when its file was decoded."""

    @classmethod
    def of(cls, image: Image.Image) -> "Picture":
        """The pixels of an image in mode L, LA, RGB or RGBA, with no metadata."""
        return cls(np.atleast_3d(np.asarray(image)))

    @property
    def size(self) -> Size:
        return self.pixels.shape[1], self.pixels.shape[0]

    @property
    def mode(self) -> str:
        """Pillow's name for its channels: L, LA, RGB or RGBA."""
        return _MODE_OF_CHANNELS[self.pixels.shape[2]]

    @property
    def is_16_bit(self) -> bool:
        return self.pixels.dtype == np.uint16

    @property
    def is_grey(self) -> bool:
        return self.mode in ("L", "LA")

    @property
    def has_alpha(self) -> bool:
        return self.mode in ("LA", "RGBA")

    @property
    def alpha(self) -> np.ndarray | None:
        """The alpha channel in eight bits, or None if there is none."""
        return _to_8_bit(self.pixels[..., -1]) if self.has_alpha else None

    def has_transparency(self) -> bool:
        """Whether any pixel is less than opaque."""
        alpha = self.alpha
        return alpha is not None and bool(alpha.min() < 255)

    def crop(self, box: Box) -> "Picture":
        return replace(self, pixels=crop_array(self.pixels, box))

    def image(self) -> Image.Image:
        """The picture as a Pillow image of the same mode, in eight bits."""
        pixels = _to_8_bit(self.pixels)
        return Image.fromarray(pixels[..., 0] if self.mode == "L" else pixels)

    def opaque_rgb(self) -> Image.Image:
        """The picture as an 8-bit RGB image, with white behind anything transparent."""
        image = self.image()
        if self.has_alpha:
            white = Image.new("RGBA", image.size, "white")
            image = Image.alpha_composite(white, image.convert("RGBA"))
        return image.convert("RGB")

    def resized(self, size: Size) -> "Picture":
        if size == self.size:
            return self
        if not self.is_16_bit:
            return replace(self, pixels=Picture.of(self.image().resize(size, SMOOTH)).pixels)
        # Pillow keeps all 16 bits only if each channel is resized alone, as floats.
        channels = [
            np.asarray(Image.fromarray(channel.astype(np.float32)).resize(size, SMOOTH))
            for channel in self.pixels.transpose(2, 0, 1)
        ]
        pixels = np.dstack(channels).clip(0, MAX_16_BIT)
        return replace(self, pixels=pixels.round().astype(np.uint16))


def _to_8_bit(values: np.ndarray) -> np.ndarray:
    return (values >> 8).astype(np.uint8) if values.dtype == np.uint16 else values
