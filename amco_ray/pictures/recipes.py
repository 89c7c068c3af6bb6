"""The ways of making a picture: from a prompt, from another picture, and by inpainting.

None keeps the decoded picture, since a request's worth of those can fill memory.
"""

import io
import math
from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import NamedTuple, Protocol

import numpy as np
from PIL import Image, ImageOps

from amco_ray.pictures.decoding import in_srgb
from amco_ray.pictures.encoding import encode_without_metadata
from amco_ray.pictures.framing import (
    DrawableSizes,
    covering,
    crop_to_aspect_ratio,
    framed,
    unframed,
)
from amco_ray.pictures.masks import Mask
from amco_ray.pictures.picture import SMOOTH, Box, Picture, Size, format_size
from amco_ray.pictures.regions import find_regions


class Source(NamedTuple):
    """A picture for the model to start from, as PNG. In the mask, white repaints."""

    image: bytes
    mask: bytes | None

    @property
    def size(self) -> Size:
        return int.from_bytes(self.image[16:20]), int.from_bytes(self.image[20:24])  # from IHDR


class PictureRecipe(Protocol):
    """For one picture: what the model must draw, and how the picture is made of that."""

    draw_size: Size
    """The size that the model draws at; of the first crop, if there are several."""
    size: Size
    """The picture's."""
    sources: list[Source]
    """One for each crop. Empty for a picture from a prompt alone."""
    warnings: list[str]

    def assemble(self, drawn: Sequence[bytes]) -> Picture: ...


class Generation:
    """The recipe for text-to-image. With hires fix, `draw_size` is the first pass's."""

    def __init__(
        self, drawable: DrawableSizes, size: Size | None, hires_size: Size | None = None
    ) -> None:
        first_size = size or (drawable.side, drawable.side)
        self.size = hires_size or first_size
        self.draw_size = drawable.for_size(size) if size else drawable.for_aspect_ratio(first_size)
        self.image_size = self.draw_size
        """Of what the model gives back."""
        self.sources: list[Source] = []
        if not hires_size:
            self.warnings = _resizing(drawable, self.draw_size, self.size)
            return
        # A second pass keeps the first one's layout, so it may be far beyond the model's own area.
        second_pass = drawable._replace(any_size=True)
        uncropped = covering(hires_size, first_size)
        self.image_size = second_pass.for_size(uncropped)
        self.warnings = _resizing(second_pass, self.image_size, uncropped)
        self.warnings += _cropping(uncropped, (0, 0, *hires_size), hires_size)
        if self.draw_size != first_size:
            change = f"drawn at {format_size(self.draw_size)}, not {format_size(first_size)}"
            reason = _why_not_drawn_at(drawable, self.draw_size, first_size)
            self.warnings.append(f"The first pass was {change}, because the model {reason}.")

    def assemble(self, drawn: Sequence[bytes]) -> Picture:
        image = open_trusted(drawn[0])
        if image.size != self.image_size:  # a saved workflow has enlarged it on purpose
            return Picture.of(image)
        return Picture.of(ImageOps.fit(image, self.size, SMOOTH))


class Redrawing:
    """The recipe for image-to-image."""

    def __init__(self, picture: Picture, drawable: DrawableSizes, size: Size | None) -> None:
        self.size = size or picture.size
        self.draw_size = (
            drawable.for_size(size) if size else drawable.for_aspect_ratio(picture.size)
        )
        box = crop_to_aspect_ratio(picture.size, self.size)
        self.warnings = [*picture.warnings, *_cropping(picture.size, box, self.size)]
        self.warnings += _resizing(drawable, self.draw_size, self.size)
        picture = picture.crop(box)
        self._metadata, self._alpha, image = picture.metadata, picture.alpha, picture.flat()
        if picture.deep:
            self.warnings.append("The picture has 16 bits for each channel, and the result has 8.")
        if picture.grey and picture.metadata.profile:
            image = in_srgb(image.convert("L"), picture.metadata.profile)
            self._metadata = replace(picture.metadata, profile=b"")
            self.warnings.append("The result is in sRGB, without the picture's grey profile.")
        self.sources = [Source(encode_without_metadata(framed(image, self.draw_size)), None)]

    def assemble(self, drawn: Sequence[bytes]) -> Picture:
        image = unframed(open_trusted(drawn[0]), self.size)
        if self._alpha is not None:
            image.putalpha(Image.fromarray(self._alpha).resize(self.size, SMOOTH))
        return replace(Picture.of(image), metadata=self._metadata)


class WorkflowEdit:
    """The recipe for a saved workflow that loads a picture, and so chooses its own sizes.

    It gets the picture whole, and its result stays as it is: it may well be an enlargement.
    """

    def __init__(self, picture: Picture, size: Size | None, max_pixels: int) -> None:
        self.warnings = list(picture.warnings)
        if size:
            box = crop_to_aspect_ratio(picture.size, size)
            self.warnings += _cropping(picture.size, box, size)
            picture = picture.crop(box)
        elif (scale := math.sqrt(max_pixels / math.prod(picture.size))) < 1:
            size = max(1, int(picture.size[0] * scale)), max(1, int(picture.size[1] * scale))
            change = f"reduced from {format_size(picture.size)} to {format_size(size)}"
            self.warnings.append(f"The picture was {change}, for the limit on a picture's pixels.")
        self.size = self.draw_size = size or picture.size
        if picture.alpha is not None and picture.alpha.min() < 255:
            self.warnings.append("The picture's transparent parts were made white.")
        image = picture.flat()
        if picture.metadata.profile:  # the result will have none
            image = in_srgb(image.convert("L") if picture.grey else image, picture.metadata.profile)
        self.sources = [Source(encode_without_metadata(image.resize(self.size, SMOOTH)), None)]

    def assemble(self, drawn: Sequence[bytes]) -> Picture:
        return Picture.of(open_trusted(drawn[0]))


class Unchanged:
    """The recipe for a strength of 0: nothing is drawn, and the picture only takes its size."""

    def __init__(self, read: Callable[[], Picture], size: Size | None) -> None:
        self._read = read
        picture = read()
        self.size = self.draw_size = size or picture.size
        self.sources: list[Source] = []
        self._box = crop_to_aspect_ratio(picture.size, self.size)
        self.warnings = [*picture.warnings, *_cropping(picture.size, self._box, self.size)]

    def assemble(self, drawn: Sequence[bytes]) -> Picture:
        return self._read().crop(self._box).resized(self.size)


class Repainting:
    """The recipe for inpainting. No pixel changes where the mask is 0."""

    def __init__(
        self,
        read: Callable[[], tuple[Picture, Mask]],
        drawable: DrawableSizes,
        size: Size | None,
        most_crops: int,
        fill: bool = False,
    ) -> None:
        """With `fill` the mask is the picture's own hole, which comes back opaque."""
        self._read, self._fill = read, fill
        picture, mask = read()
        self.size = size or picture.size
        if size and drawable.any_size:  # its side is a guess, which may be far beyond that size
            drawable = drawable._replace(side=min(drawable.side, max(size)))
        self._regions = find_regions(mask.weights > 0, drawable.side, most_crops)
        self._box = crop_to_aspect_ratio(
            picture.size, self.size, Image.fromarray(mask.weights).getbbox()
        )
        self.warnings = [*picture.warnings, *mask.warnings]
        self.warnings += _cropping(picture.size, self._box, self.size)
        if self._regions.coarsened:
            self.warnings.append(
                f"The mask needs more than the limit of {most_crops} crops, so parts of it were "
                "drawn with less detail."
            )
        self.sources = [_masked(picture, mask, box, drawable) for box in self._regions.windows]
        self.draw_size = self.sources[0].size

    def assemble(self, drawn: Sequence[bytes]) -> Picture:
        picture, mask = self._read()
        pixels = picture.pixels.copy()
        for crop, (left, top, right, bottom) in enumerate(self._regions.windows):
            patch = unframed(open_trusted(drawn[crop]), (right - left, bottom - top))
            mode = ("L", "LA", "RGB", "RGBA")[pixels.shape[2] - 1]
            weights = mask.weights[top:bottom, left:right]
            own = self._regions.owned(crop) & (weights > 0)
            window = pixels[top:bottom, left:right]
            new = Picture.of(patch.convert(mode)).pixels[own].astype(pixels.dtype)
            new *= 257 if picture.deep else 1
            window[own] = self._blend(window[own], new, weights[own])
        return replace(picture, pixels=pixels).crop(self._box).resized(self.size)

    def _blend(self, old: np.ndarray, new: np.ndarray, weights: np.ndarray) -> np.ndarray:
        """Each is [pixels, channels]. An old pixel counts for as much as it is opaque."""
        soft = np.flatnonzero(weights < 255)
        share = weights[soft, None] / np.float32(255)
        kept = 1 - share
        if has_alpha := old.shape[1] % 2 == 0 and not self._fill:
            kept = kept * old[soft, -1:] / np.iinfo(old.dtype).max
        colours = slice(old.shape[1] - 1 + old.shape[1] % 2)
        mixed = (old[soft, colours] * kept + new[soft, colours] * share) / (kept + share)
        new[soft, colours] = mixed.round()
        if has_alpha:
            new[soft, -1:] = (new[soft, -1:] * (kept + share)).round()
        return new


def _masked(picture: Picture, mask: Mask, box: Box, drawable: DrawableSizes) -> Source:
    """All of the mask within the window is repainted, so that no damage serves as context."""
    crop = picture.crop(box)
    draw_size = drawable.for_crop(crop.size)
    weights = mask.weights[box[1] : box[3], box[0] : box[2]]
    covered = framed(Image.fromarray(np.float32(weights > 0)), draw_size, Image.Resampling.BOX)
    # The model sees the mask in cells, and a thin scratch must not fall between them.
    cells = Image.fromarray((np.asarray(covered.reduce(drawable.grid)) > 0) * np.uint8(255))
    grown = cells.resize(draw_size, Image.Resampling.NEAREST)
    return Source(
        encode_without_metadata(framed(crop.flat(), draw_size)), encode_without_metadata(grown)
    )


def open_trusted(data: bytes) -> Image.Image:
    """A picture that the service made itself, and so need not check."""
    return Image.open(io.BytesIO(data))


def _resizing(drawable: DrawableSizes, draw_size: Size, size: Size) -> list[str]:
    if draw_size == size:
        return []
    change = f"Drawn at {format_size(draw_size)} and resized to {format_size(size)}"
    return [f"{change}, because the model {_why_not_drawn_at(drawable, draw_size, size)}."]


def _why_not_drawn_at(drawable: DrawableSizes, draw_size: Size, size: Size) -> str:
    if drawable.suits(size) and draw_size == drawable.for_size(size):
        return f"draws in multiples of {drawable.grid} pixels"
    return f"draws well only near its own {format_size((drawable.side, drawable.side))}"


def _cropping(own: Size, box: Box, size: Size) -> list[str]:
    kept = box[2] - box[0], box[3] - box[1]
    if kept == own:
        return []
    change = f"cropped from {format_size(own)} to {format_size(kept)}"
    return [f"The picture was {change}, to fit {format_size(size)}."]
