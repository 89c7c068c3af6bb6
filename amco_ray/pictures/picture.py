"""A decoded picture. Pillow has no mode for 16-bit colour, so the pixels are an array."""

from dataclasses import dataclass, field, replace

import numpy as np
from PIL import Image

from amco_ray.pictures.metadata import Metadata

Size = tuple[int, int]
Box = tuple[int, int, int, int]
SMOOTH = Image.Resampling.LANCZOS


def format_size(size: Size) -> str:
    """As WIDTHxHEIGHT."""
    return f"{size[0]}x{size[1]}"


@dataclass(frozen=True)
class Picture:
    pixels: np.ndarray
    """[height, width, channels] of uint8 or uint16: grey or RGB, and then alpha if it has one."""
    metadata: Metadata = field(default_factory=Metadata)
    warnings: tuple[str, ...] = ()
    """What reading it changed or left out."""

    @classmethod
    def of(cls, image: Image.Image) -> "Picture":
        return cls(np.atleast_3d(np.asarray(image)))

    @property
    def size(self) -> Size:
        return self.pixels.shape[1], self.pixels.shape[0]

    @property
    def deep(self) -> bool:
        return self.pixels.dtype == np.uint16

    @property
    def grey(self) -> bool:
        return self.pixels.shape[2] < 3

    @property
    def alpha(self) -> np.ndarray | None:
        """In eight bits."""
        if self.pixels.shape[2] % 2:
            return None
        return _eight_bit(self.pixels[..., -1])

    def crop(self, box: Box) -> "Picture":
        return replace(self, pixels=self.pixels[box[1] : box[3], box[0] : box[2]])

    def image(self) -> Image.Image:
        """In eight bits, as L, LA, RGB or RGBA."""
        pixels = _eight_bit(self.pixels)
        return Image.fromarray(pixels[..., 0] if pixels.shape[2] == 1 else pixels)

    def flat(self) -> Image.Image:
        """Plain RGB, with white behind anything transparent."""
        image = self.image()
        if image.has_transparency_data:
            white = Image.new("RGBA", image.size, "white")
            image = Image.alpha_composite(white, image.convert("RGBA"))
        return image.convert("RGB")

    def resized(self, size: Size) -> "Picture":
        if size == self.size:
            return self
        if not self.deep:
            return replace(self, pixels=Picture.of(self.image().resize(size, SMOOTH)).pixels)
        planes = self.pixels.transpose(2, 0, 1)
        scaled = [Image.fromarray(each.astype(np.float32)).resize(size, SMOOTH) for each in planes]
        pixels = np.dstack([np.asarray(each) for each in scaled]).clip(0, 2**16 - 1)
        return replace(self, pixels=pixels.round().astype(np.uint16))


def _eight_bit(values: np.ndarray) -> np.ndarray:
    return (values >> 8).astype(np.uint8) if values.dtype == np.uint16 else values
