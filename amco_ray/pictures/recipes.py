"""The ways of making a picture: from a prompt, from another picture, and by inpainting.

No recipe keeps the decoded upload, since a request's worth of those can fill memory. Those that
need it again are given a function that decodes it.
"""

import io
import math
from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import NamedTuple, Protocol

import numpy as np
from PIL import Image, ImageOps

from amco_ray.pictures.colour import in_srgb
from amco_ray.pictures.encoding import encode_without_metadata
from amco_ray.pictures.framing import (
    DrawableSizes,
    covering,
    crop_to_aspect_ratio,
    framed,
    unframed,
)
from amco_ray.pictures.masks import Mask
from amco_ray.pictures.picture import (
    SMOOTH,
    Box,
    Picture,
    Size,
    crop_array,
    format_size,
    size_of_box,
    to_16_bit,
)
from amco_ray.pictures.regions import find_regions


class Source(NamedTuple):
    """A picture for the model to start from, as PNG. In the mask, white repaints."""

    image: bytes
    mask: bytes | None

    @property
    def size(self) -> Size:
        """The image's size, which a PNG has at a fixed place in its header."""
        return int.from_bytes(self.image[16:20]), int.from_bytes(self.image[20:24])


class PictureRecipe(Protocol):
    """The plan for one picture: what the model must draw, and how the picture is made from that."""

    draw_size: Size
    """The size that the model draws at. If there are several crops, it is the first one's."""
    size: Size
    """The size of the finished picture."""
    sources: list[Source]
    """One for each crop. It is empty for a picture from a prompt alone."""
    warnings: list[str]

    def assemble(self, drawn: Sequence[bytes]) -> Picture:
        """Make the picture from the files of the images that the model drew for it."""


class Generation:
    """The recipe for text-to-image. With hires fix, `draw_size` is the first pass's."""

    def __init__(
        self, drawable: DrawableSizes, size: Size | None, hires_size: Size | None = None
    ) -> None:
        first_size = size or (drawable.side, drawable.side)
        self.size = hires_size or first_size
        self.draw_size = drawable.for_size(size) if size else drawable.for_aspect_ratio(first_size)
        self.image_size = self.draw_size
        """The size of the image that the model gives back, after any second pass."""
        self.sources: list[Source] = []
        if not hires_size:
            self.warnings = _resize_warnings(drawable, self.draw_size, self.size)
            return
        # A second pass keeps the first one's layout, so it may be far beyond the native area.
        second_pass = drawable._replace(suits_any_size=True)
        uncropped_size = covering(hires_size, first_size)
        self.image_size = second_pass.for_size(uncropped_size)
        self.warnings = _resize_warnings(second_pass, self.image_size, uncropped_size)
        self.warnings += _crop_warnings(uncropped_size, (0, 0, *hires_size), hires_size)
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
    """The recipe for image-to-image. The result keeps the upload's transparency and metadata."""

    def __init__(self, picture: Picture, drawable: DrawableSizes, size: Size | None) -> None:
        self.size = size or picture.size
        self.draw_size = (
            drawable.for_size(size) if size else drawable.for_aspect_ratio(picture.size)
        )
        box = crop_to_aspect_ratio(picture.size, self.size)
        self.warnings = [*picture.warnings, *_crop_warnings(picture.size, box, self.size)]
        self.warnings += _resize_warnings(drawable, self.draw_size, self.size)
        picture = picture.crop(box)
        self._metadata = picture.metadata
        self._alpha = picture.alpha
        image = picture.opaque_rgb()
        if picture.is_16_bit:
            self.warnings.append("The picture has 16 bits for each channel, and the result has 8.")
        if picture.is_grey and picture.metadata.profile:  # the result is in colour
            image = in_srgb(image.convert("L"), picture.metadata.profile)
            self._metadata = replace(picture.metadata, profile=b"")
            self.warnings.append("The result is in sRGB, without the picture's grey profile.")
        self.sources = [Source(encode_without_metadata(framed(image, self.draw_size)), mask=None)]

    def assemble(self, drawn: Sequence[bytes]) -> Picture:
        image = unframed(open_trusted(drawn[0]), self.size)
        if self._alpha is not None:
            image.putalpha(Image.fromarray(self._alpha).resize(self.size, SMOOTH))
        return replace(Picture.of(image), metadata=self._metadata)


class WorkflowEdit:
    """The recipe for a saved workflow that loads a picture, and so chooses its own sizes.

    The workflow gets the whole picture. Its result is not resized, as it may be an enlargement.
    """

    def __init__(self, picture: Picture, size: Size | None, max_pixels: int) -> None:
        self.warnings = list(picture.warnings)
        if size:
            box = crop_to_aspect_ratio(picture.size, size)
            self.warnings += _crop_warnings(picture.size, box, size)
            picture = picture.crop(box)
        elif (scale := math.sqrt(max_pixels / math.prod(picture.size))) < 1:
            width, height = picture.size
            size = (max(1, int(width * scale)), max(1, int(height * scale)))
            change = f"reduced from {format_size(picture.size)} to {format_size(size)}"
            self.warnings.append(f"The picture was {change}, for the limit on a picture's pixels.")
        self.size = size or picture.size
        self.draw_size = self.size
        if picture.has_transparency():
            self.warnings.append("The picture's transparent parts were made white.")
        image = picture.opaque_rgb()
        if profile := picture.metadata.profile:  # the result will have no profile
            image = in_srgb(image.convert("L") if picture.is_grey else image, profile)
        self.sources = [Source(encode_without_metadata(image.resize(self.size, SMOOTH)), mask=None)]

    def assemble(self, drawn: Sequence[bytes]) -> Picture:
        return Picture.of(open_trusted(drawn[0]))


class Unchanged:
    """The recipe for a strength of 0: nothing is drawn, and the upload is only fitted to `size`."""

    def __init__(self, decode: Callable[[], Picture], size: Size | None) -> None:
        self._decode = decode
        picture = decode()
        self.size = size or picture.size
        self.draw_size = self.size
        self.sources: list[Source] = []
        self._box = crop_to_aspect_ratio(picture.size, self.size)
        self.warnings = [*picture.warnings, *_crop_warnings(picture.size, self._box, self.size)]

    def assemble(self, drawn: Sequence[bytes]) -> Picture:
        return self._decode().crop(self._box).resized(self.size)


class Repainting:
    """The recipe for inpainting. No pixel changes where the mask is 0.

    With `fill`, the mask is the picture's own transparent hole, which comes back opaque.
    """

    def __init__(
        self,
        decode: Callable[[], tuple[Picture, Mask]],
        drawable: DrawableSizes,
        size: Size | None,
        max_crops: int,
        fill: bool = False,
    ) -> None:
        self._decode = decode
        self._fill = fill
        picture, mask = decode()
        self.size = size or picture.size
        if size and drawable.suits_any_size:
            # The model's side is only a guess, and may be far larger than the size asked for.
            drawable = drawable._replace(side=min(drawable.side, max(size)))
        self._regions = find_regions(mask.weights > 0, drawable.side, max_crops)
        masked_box = Image.fromarray(mask.weights).getbbox()
        self._box = crop_to_aspect_ratio(picture.size, self.size, focus=masked_box)
        self.warnings = [*picture.warnings, *mask.warnings]
        self.warnings += _crop_warnings(picture.size, self._box, self.size)
        if self._regions.coarsened:
            self.warnings.append(
                f"The mask needs more than the limit of {max_crops} crops, so parts of it were "
                "drawn with less detail."
            )
        self.sources = [
            _source_for_window(picture, mask, window, drawable) for window in self._regions.windows
        ]
        self.draw_size = self.sources[0].size

    def assemble(self, drawn: Sequence[bytes]) -> Picture:
        picture, mask = self._decode()
        pixels = picture.pixels.copy()
        for crop, window in enumerate(self._regions.windows):
            weights = crop_array(mask.weights, window)
            is_repainted = self._regions.repainted_by(crop) & (weights > 0)
            patch = unframed(open_trusted(drawn[crop]), size_of_box(window))
            new = Picture.of(patch.convert(picture.mode)).pixels[is_repainted]
            if picture.is_16_bit:
                new = to_16_bit(new)
            window_pixels = crop_array(pixels, window)
            window_pixels[is_repainted] = self._blend(
                window_pixels[is_repainted], new, weights[is_repainted], picture.has_alpha
            )
        return replace(picture, pixels=pixels).crop(self._box).resized(self.size)

    def _blend(
        self, old: np.ndarray, new: np.ndarray, weights: np.ndarray, has_alpha: bool
    ) -> np.ndarray:
        """Mix the old pixels into `new` wherever the mask is soft. Both are [pixels, channels].

        An old pixel counts in proportion to its opacity, unless the picture's hole is being filled.
        """
        soft = np.flatnonzero(weights < 255)
        colours = slice(0, -1) if has_alpha else slice(None)
        blends_alpha = has_alpha and not self._fill
        new_share = weights[soft, None] / np.float32(255)
        old_share = 1 - new_share
        if blends_alpha:
            old_share = old_share * old[soft, -1:] / np.iinfo(old.dtype).max
        opacity = old_share + new_share
        mixed = (old[soft, colours] * old_share + new[soft, colours] * new_share) / opacity
        new[soft, colours] = mixed.round()
        if blends_alpha:
            new[soft, -1:] = (new[soft, -1:] * opacity).round()
        return new


def _source_for_window(
    picture: Picture, mask: Mask, window: Box, drawable: DrawableSizes
) -> Source:
    """One crop of the picture and of its mask, at the size that the model draws it.

    The model repaints all of the mask within the window, even the parts that belong to other
    crops, so that it takes no damage for context.
    """
    crop = picture.crop(window)
    draw_size = drawable.for_crop(crop.size)
    is_masked = crop_array(mask.weights, window) > 0
    coverage = framed(Image.fromarray(np.float32(is_masked)), draw_size, Image.Resampling.BOX)
    # The model sees the mask on its own grid. Each square that the mask touches is masked whole,
    # so that a thin scratch cannot be missed.
    is_square_touched = np.asarray(coverage.reduce(drawable.grid)) > 0
    squares = Image.fromarray(is_square_touched * np.uint8(255))
    return Source(
        image=encode_without_metadata(framed(crop.opaque_rgb(), draw_size)),
        mask=encode_without_metadata(squares.resize(draw_size, Image.Resampling.NEAREST)),
    )


def open_trusted(data: bytes) -> Image.Image:
    """Open a file that the service made itself, and so need not check."""
    return Image.open(io.BytesIO(data))


def _resize_warnings(drawable: DrawableSizes, draw_size: Size, size: Size) -> list[str]:
    if draw_size == size:
        return []
    change = f"Drawn at {format_size(draw_size)} and resized to {format_size(size)}"
    return [f"{change}, because the model {_why_not_drawn_at(drawable, draw_size, size)}."]


def _why_not_drawn_at(drawable: DrawableSizes, draw_size: Size, size: Size) -> str:
    if drawable.suits(size) and draw_size == drawable.for_size(size):
        return f"draws in multiples of {drawable.grid} pixels"
    return f"draws well only near its own {format_size((drawable.side, drawable.side))}"


def _crop_warnings(uncropped_size: Size, box: Box, final_size: Size) -> list[str]:
    cropped_size = size_of_box(box)
    if cropped_size == uncropped_size:
        return []
    change = f"cropped from {format_size(uncropped_size)} to {format_size(cropped_size)}"
    return [f"The picture was {change}, to fit {format_size(final_size)}."]
