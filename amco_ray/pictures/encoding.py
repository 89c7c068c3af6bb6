"""Encoding pictures, with all of their metadata that the format can hold."""

import io
import struct
import zlib
from dataclasses import replace
from typing import Any, Literal, NamedTuple

import numpy as np
from PIL import Image, PngImagePlugin

from amco_ray.errors import UserError
from amco_ray.pictures.chunks import HEADER_END, PNG_SIGNATURE, make_chunk, read_chunks
from amco_ray.pictures.colour import in_srgb
from amco_ray.pictures.metadata import IPTC_KEY, XMP_KEY, Metadata, Tag, writable_tags
from amco_ray.pictures.picture import Picture, Size, format_size

ImageFormat = Literal["png", "jpeg", "webp"]

_MAX_SIDE = {"png": 2**31 - 1, "jpeg": 65_500, "webp": 16_383}
_PNG_COMPRESSION_LEVEL = 3
_PNG_COLOUR_TYPES = {"L": 0, "LA": 4, "RGB": 2, "RGBA": 6}
_PNG_UP_FILTER = 2  # each byte is stored as its difference from the one above it
_SRGB_GAMMA = struct.pack(">I", 45455)  # 1 / 2.2, as a gAMA chunk holds it
_MAX_JPEG_PART_BYTES = 65_400  # a segment holds 64 KB, of which its label takes a few bytes
_BEST_JPEG_QUALITY = 95  # a higher one makes a far larger file that looks the same
_EXIF_INCHES = 2
_MAX_LOST_TEXTS_NAMED = 5
# The keys of a PNG's texts that have an EXIF tag of the same meaning.
_TAG_OF_TEXT = {
    "Title": Tag.DocumentName,
    "Author": Tag.Artist,
    "Copyright": Tag.Copyright,
    "Description": Tag.ImageDescription,
    "Software": Tag.Software,
    "Source": Tag.Model,
}


class Encoded(NamedTuple):
    """A picture's file."""

    data: bytes
    warnings: tuple[str, ...] = ()
    """What the format could not hold."""


def check_fits(size: Size, output_format: ImageFormat) -> None:
    """Raise UserError if a picture of that size is too large for the format."""
    max_side = _MAX_SIDE[output_format]
    if max(size) > max_side:
        raise UserError(
            f"{format_size(size)} cannot be {output_format}, whose sides end at {max_side}"
        )


def encode_without_metadata(
    image: Image.Image, output_format: ImageFormat = "png", quality: int = 100
) -> bytes:
    return encode(Picture.of(image), output_format, quality).data


def encode(picture: Picture, output_format: ImageFormat = "png", quality: int = 100) -> Encoded:
    """Encode a picture with its metadata, and warn of whatever the format cannot hold.

    PNG is always lossless, and so is WebP of eight bits at quality 100. JPEG never is.
    """
    if output_format == "png":
        return Encoded(_encode_png(picture))
    # Each step adds the names of what it must leave out.
    lost = ["16 bits for each channel"] if picture.is_16_bit else []
    if output_format == "jpeg":
        data = _encode_jpeg(picture, quality, lost)
    else:
        data = _encode_webp(picture, quality, lost)
    if not lost:
        return Encoded(data)
    warning = f"As {output_format}, the picture lost its {', '.join(lost)}; png keeps everything."
    return Encoded(data, (warning,))


def _save(image: Image.Image, output_format: ImageFormat, **options: Any) -> bytes:
    buffer = io.BytesIO()
    image.save(buffer, output_format, **options)
    return buffer.getvalue()


def _encode_jpeg(picture: Picture, quality: int, lost: list[str]) -> bytes:
    metadata = picture.metadata
    if picture.has_alpha:
        image = picture.opaque_rgb().convert("L" if picture.is_grey else "RGB")
    else:
        image = picture.image()
    if picture.has_transparency():
        lost.append("transparency")
    if _needs_colour_chunks(metadata):
        lost.append("colour space")

    # A JPEG has places of its own for a comment and the resolution, so EXIF need not hold those.
    text = dict(metadata.text)
    comment = text.pop("Comment", "")
    parts = {
        "comment": comment.encode(),
        "exif": _exif_with_text_and_dpi(replace(metadata, text=text, dpi=None), lost),
        "xmp": metadata.xmp,
        "iptc": metadata.iptc,
    }
    options = {}
    for name, part in parts.items():
        if len(part) > _MAX_JPEG_PART_BYTES:
            lost.append(f"{name} data")
        elif part:
            options[name] = part
    if iptc := options.pop("iptc", b""):  # Pillow has no option for it
        options["extra"] = _jpeg_iptc_segment(iptc)
    return _save(
        image,
        "jpeg",
        # 100 is a request's default, and stands for the best quality that is worth its size.
        quality=_BEST_JPEG_QUALITY if quality == 100 else quality,
        icc_profile=metadata.profile,
        dpi=metadata.dpi or (0, 0),
        **options,
    )


def jpeg_segment(marker: bytes, contents: bytes) -> bytes:
    """A segment of a JPEG. Its length counts the two bytes that hold the length."""
    return marker + (len(contents) + 2).to_bytes(2) + contents


def _jpeg_iptc_segment(iptc: bytes) -> bytes:
    """An APP13 segment that holds one of Photoshop's resources, padded to an even length."""
    resource = b"8BIM\4\4\0\0" + len(iptc).to_bytes(4) + iptc + b"\0" * (len(iptc) % 2)
    return jpeg_segment(b"\xff\xed", b"Photoshop 3.0\0" + resource)


def _encode_webp(picture: Picture, quality: int, lost: list[str]) -> bytes:
    metadata = picture.metadata
    image = picture.image()
    if picture.is_grey and metadata.profile:  # WebP has no grey mode, so the profile would not fit
        image = in_srgb(image.getchannel(0), metadata.profile)
        if (alpha := picture.alpha) is not None:
            image.putalpha(Image.fromarray(alpha))
        metadata = replace(metadata, profile=b"")
        lost.append("grey colour profile")
    if _needs_colour_chunks(metadata):
        lost.append("colour space")
    if metadata.iptc:
        lost.append("iptc data")
    return _save(
        image,
        "webp",
        quality=quality,
        lossless=quality == 100,
        exact=True,  # keep the colours of transparent pixels
        method=1,  # from 0, the fastest, to 6, the smallest
        icc_profile=metadata.profile,
        exif=_exif_with_text_and_dpi(metadata, lost),
        xmp=metadata.xmp,
    )


def _needs_colour_chunks(metadata: Metadata) -> bool:
    """Whether the colour space is other than sRGB, and only a PNG's chunks say which it is."""
    if metadata.profile:
        return False
    chunks = metadata.colour_chunks
    has_srgb_gamma = b"sRGB" in chunks or chunks.get(b"gAMA", _SRGB_GAMMA) == _SRGB_GAMMA
    return b"cICP" in chunks or not has_srgb_gamma


def _exif_with_text_and_dpi(metadata: Metadata, lost: list[str]) -> bytes:
    """EXIF data that holds the texts and the resolution too, for a format with no other place."""
    keys_without_tag = [key for key in metadata.text if key not in _TAG_OF_TEXT]
    lost += [f"text {key[:40]!r}" for key in keys_without_tag[:_MAX_LOST_TEXTS_NAMED]]
    added_tags: dict[int, Any] = {
        tag: metadata.text[key].encode()
        for key, tag in _TAG_OF_TEXT.items()
        if key in metadata.text
    }
    if metadata.dpi:
        added_tags[Tag.XResolution] = metadata.dpi[0]
        added_tags[Tag.YResolution] = metadata.dpi[1]
        added_tags[Tag.ResolutionUnit] = _EXIF_INCHES
    if not added_tags:
        return metadata.exif
    exif = Image.Exif()
    exif.load(metadata.exif)
    exif.update(writable_tags(exif) | added_tags)
    return exif.tobytes()


def _encode_png(picture: Picture) -> bytes:
    metadata = picture.metadata
    info = PngImagePlugin.PngInfo()
    for kind, contents in metadata.colour_chunks.items():
        info.add(kind, contents)
    for key, text in metadata.text.items():
        info.add_text(key, text)
    if metadata.xmp:
        info.add_itxt(XMP_KEY, metadata.xmp)
    if metadata.iptc:  # in the form that ImageMagick and ExifTool use
        info.add_text(IPTC_KEY, f"\niptc\n{len(metadata.iptc):8d}\n{metadata.iptc.hex()}\n")
    # Pillow cannot write 16-bit colour, so it writes the metadata around a placeholder.
    image = Image.new("L", (1, 1)) if picture.is_16_bit else picture.image()
    png = _save(
        image,
        "png",
        pnginfo=info,
        compress_level=_PNG_COMPRESSION_LEVEL,
        icc_profile=metadata.profile,
        dpi=metadata.dpi,
        exif=metadata.exif,
    )
    return _with_16_bit_pixels(png, picture) if picture.is_16_bit else png


def _with_16_bit_pixels(placeholder: bytes, picture: Picture) -> bytes:
    """A PNG with the placeholder's metadata, and the picture's 16-bit pixels."""
    width, height = picture.size
    rows = np.ascontiguousarray(picture.pixels, ">u2").view(np.uint8).reshape(height, -1)
    # Each row begins with a byte that names its filter.
    filtered = np.full((height, 1 + rows.shape[1]), _PNG_UP_FILTER, np.uint8)
    filtered[:, 1:] = rows
    filtered[1:, 1:] -= rows[:-1]
    header = struct.pack(">IIBBBBB", width, height, 16, _PNG_COLOUR_TYPES[picture.mode], 0, 0, 0)
    metadata_end = next(chunk.start for chunk in read_chunks(placeholder) if chunk.kind == b"IDAT")
    parts = (
        PNG_SIGNATURE,
        make_chunk(b"IHDR", header),
        placeholder[HEADER_END:metadata_end],
        make_chunk(b"IDAT", zlib.compress(filtered.data, _PNG_COMPRESSION_LEVEL)),
        make_chunk(b"IEND", b""),
    )
    return b"".join(parts)
