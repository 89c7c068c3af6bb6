"""Decoding the pictures that people send, which may be in many formats, damaged or hostile."""

import contextlib
import io
import math
import struct
import sys
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import pillow_heif
from PIL import Image

from amco_ray.errors import UserError
from amco_ray.pictures.colour import in_srgb
from amco_ray.pictures.metadata import Tag, read_metadata
from amco_ray.pictures.picture import MAX_16_BIT, Picture, Size, format_size

pillow_heif.register_heif_opener()

ENDINGS = (
    *(".png", ".jpg", ".jpeg", ".jpe", ".jfif", ".heic", ".heif", ".hif"),
    *(".avif", ".webp", ".gif", ".bmp", ".tif", ".tiff"),
)
"""The endings of the names of files that can be decoded."""
_PILLOW_FORMATS = ("PNG", "JPEG", "AVIF", "HEIF", "WEBP", "GIF", "BMP", "TIFF")
_FORMAT_NAMES = "PNG, JPEG, HEIC, AVIF, WebP, GIF, BMP, TIFF"
# Pillow raises any of these for a damaged file.
_DAMAGE_ERRORS = (
    OSError,
    SyntaxError,
    ValueError,
    EOFError,
    LookupError,
    RuntimeError,
    TypeError,
    struct.error,
)
# The last letter of a Pillow raw mode is its byte order: big-endian, little-endian or native.
_OPPOSITE_BYTE_ORDER = {"B": "L", "L": "B", "N": "B" if sys.byteorder == "little" else "L"}


class _Orientation(NamedTuple):
    """The steps that turn a file's stored pixels upright, in the order in which they are taken."""

    swap_axes: bool = False
    flip_rows: bool = False
    flip_columns: bool = False

    def apply(self, pixels: np.ndarray) -> np.ndarray:
        if self.swap_axes:
            pixels = pixels.swapaxes(0, 1)
        if self.flip_rows:
            pixels = pixels[::-1]
        if self.flip_columns:
            pixels = pixels[:, ::-1]
        return pixels


_EXIF_ORIENTATIONS = {
    2: _Orientation(flip_columns=True),
    3: _Orientation(flip_rows=True, flip_columns=True),
    4: _Orientation(flip_rows=True),
    5: _Orientation(swap_axes=True),
    6: _Orientation(swap_axes=True, flip_columns=True),
    7: _Orientation(swap_axes=True, flip_rows=True, flip_columns=True),
    8: _Orientation(swap_axes=True, flip_rows=True),
}


class _TooManyParts(Exception):
    """A file has far more chunks, segments or frames than its size calls for."""


class _MeteredFile(io.BytesIO):
    """A file's bytes, which may be read only so many times.

    Pillow walks a file's parts in Python, so a million empty ones would take it many seconds.
    """

    def __init__(self, data: bytes) -> None:
        super().__init__(data)
        # This is enough for a GIF, whose blocks have 255 bytes. A BMP has no limit, since Pillow
        # reads a compressed one byte by byte.
        self._reads_left = math.inf if data.startswith(b"BM") else 200_000 + len(data) / 100

    def read(self, size: int | None = -1) -> bytes:
        self._reads_left -= 1
        if self._reads_left < 0:
            raise _TooManyParts
        return super().read(size)


def open_picture(data: bytes, name: str, max_pixels: int) -> Picture:
    """Decode a file, upright and at its full depth. Errors and warnings call it `name`.

    Its size is checked against `max_pixels` before any pixel is decoded.
    """
    try:
        return _open(data, name, max_pixels)
    except _TooManyParts:
        raise UserError(f"{name} is cut into far too many parts; save it again") from None


def open_header(data: bytes) -> Image.Image | None:
    """Open a file without decoding its pixels. None if its header cannot be read."""
    with contextlib.suppress(Image.DecompressionBombError, _TooManyParts, *_DAMAGE_ERRORS):
        return Image.open(_MeteredFile(data), formats=_PILLOW_FORMATS)
    return None


def size_in_header(data: bytes) -> Size | None:
    file = open_header(data)
    return file.size if file else None


def _open(data: bytes, name: str, max_pixels: int) -> Picture:
    try:
        file = Image.open(_MeteredFile(data), formats=_PILLOW_FORMATS)
    except Image.DecompressionBombError:
        raise UserError(f"{name} has far more than the limit of {max_pixels} pixels") from None
    except _DAMAGE_ERRORS:
        raise UserError(
            f"{name} is truncated, or is not an image in one of {_FORMAT_NAMES}"
        ) from None
    if file.width * file.height > max_pixels:
        raise UserError(
            f"{name} is {format_size(file.size)}, above the limit of {max_pixels} pixels"
        )
    try:
        return _decode(file, data, name[0].upper() + name[1:])
    except _DAMAGE_ERRORS as error:
        raise UserError(f"{name} is truncated or damaged: {error}") from None


def _decode(file: Image.Image, data: bytes, name: str) -> Picture:
    warnings = []
    # A phone's JPEG may have a second frame too, but that is a preview or a gain map.
    if file.format != "MPO" and (frames := getattr(file, "n_frames", 1)) > 1:
        warnings.append(f"{name} has {frames} frames or pages, and only one was used.")
    pixels = _read_16_bit_colour(file, data)  # first, since `load` forgets the file's raw mode
    file.load()

    orientation = _orientation_of(file)
    metadata, damaged_parts = read_metadata(file, data, swap_axes=orientation.swap_axes)
    warnings += [f"{name} has damaged {part}, which was left out." for part in damaged_parts]
    if file.mode in ("CMYK", "LAB"):
        warnings.append(f"{name} was converted from {file.mode} to sRGB.")
        file = in_srgb(file, metadata.profile)
        metadata = replace(metadata, profile=b"")

    if pixels is None and file.mode.startswith(("I", "F")):
        pixels, was_scaled = _read_16_bit_grey(file)
        if was_scaled:
            warnings.append(f"{name} was converted from 32 bits to 16.")
    if pixels is None:
        pixels = _read_8_bit(file)
    elif (transparent_colour := file.info.get("transparency")) is not None:
        is_opaque = (pixels != transparent_colour).any(axis=2)
        pixels = np.dstack([pixels, is_opaque * np.uint16(MAX_16_BIT)])
    return Picture(orientation.apply(pixels), metadata, tuple(warnings))


def _orientation_of(file: Image.Image) -> _Orientation:
    """A file with no orientation, or with a damaged one, is taken to be upright."""
    try:
        number = file.getexif().get(Tag.Orientation, 1)
    except _DAMAGE_ERRORS:
        number = 1
    return _EXIF_ORIENTATIONS.get(number, _Orientation())


def _read_8_bit(file: Image.Image) -> np.ndarray:
    mode = "L" if file.mode in ("1", "L", "LA") else "RGB"
    if file.has_transparency_data:
        mode += "A"
    return Picture.of(file.convert(mode)).pixels


def _read_16_bit_grey(file: Image.Image) -> tuple[np.ndarray, bool]:
    """The pixels of a file in one of Pillow's I or F modes, and whether they had to be scaled."""
    values = np.nan_to_num(np.atleast_3d(np.asarray(file)))
    needs_scaling = bool(file.mode == "F" or values.max() > MAX_16_BIT)
    if needs_scaling:
        # A 32-bit file does not say which value is white, so that is guessed from its brightest.
        brightest = values.max()
        white = next((usual for usual in (1, 255) if brightest <= usual), brightest)
        values = (values / white * MAX_16_BIT).round()
    return values.clip(0, MAX_16_BIT).astype(np.uint16), needs_scaling


def _read_16_bit_colour(file: Image.Image, data: bytes) -> np.ndarray | None:
    """The pixels of a file that Pillow would cut down to eight bits. None for any other file."""
    if file.format == "HEIF" and file.info.get("bit_depth", 8) > 8:
        return np.atleast_3d(np.array(pillow_heif.open_heif(data, convert_hdr_to_8bit=False)))
    raw_mode = _raw_mode_of(file)
    if raw_mode == "LA;16B":  # its pixels have four bytes, as those of 8-bit RGBA do
        return _decode_as(data, "RGBA").view(">u2").astype(np.uint16)
    if not raw_mode.startswith(("RGB;16", "RGBA;16", "RGBX;16")):
        return None
    # Pillow keeps each value's high byte. Told the opposite byte order, it keeps the low byte.
    pixels = np.asarray(file).astype(np.uint16) << 8
    pixels |= _decode_as(data, raw_mode[:-1] + _OPPOSITE_BYTE_ORDER[raw_mode[-1]])
    return pixels


def _raw_mode_of(file: Image.Image) -> str:
    """Pillow's name for how a PNG or TIFF stores its pixels. Empty for other formats."""
    tiles = getattr(file, "tile", None)
    if not tiles or file.format not in ("PNG", "TIFF"):
        return ""
    arguments = tiles[0].args
    return arguments if isinstance(arguments, str) else arguments[0]


def _decode_as(data: bytes, raw_mode: str) -> np.ndarray:
    """Decode a file as if it stored its pixels in that raw mode."""
    file = Image.open(io.BytesIO(data), formats=_PILLOW_FORMATS)
    file.tile = [
        tile._replace(args=(raw_mode, *tile.args[1:]) if isinstance(tile.args, tuple) else raw_mode)
        for tile in file.tile
    ]
    return np.asarray(file)
