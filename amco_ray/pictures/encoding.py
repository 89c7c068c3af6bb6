"""Writing pictures, with all of their metadata that the format can hold."""

import io
import struct
import zlib
from dataclasses import replace
from typing import Any, Literal, NamedTuple

import numpy as np
from PIL import Image, PngImagePlugin

from amco_ray.errors import UserError
from amco_ray.pictures.chunks import HEAD, chunk
from amco_ray.pictures.decoding import in_srgb
from amco_ray.pictures.metadata import IPTC_KEY, XMP_KEY, Metadata, Tag
from amco_ray.pictures.picture import Picture, format_size

ImageFormat = Literal["png", "jpeg", "webp"]
_PNG_LEVEL = 3
_JPEG_SEGMENT = 65_400
_LONGEST_SIDE = {"png": 2**31 - 1, "jpeg": 65_500, "webp": 16_383}
_SRGB_GAMMA = struct.pack(">I", 45455)
_TAG_OF_TEXT = {
    "Title": Tag.DocumentName,
    "Author": Tag.Artist,
    "Copyright": Tag.Copyright,
    "Description": Tag.ImageDescription,
    "Software": Tag.Software,
    "Source": Tag.Model,
}


class Encoded(NamedTuple):
    data: bytes
    warnings: tuple[str, ...]
    """What the format could not hold."""


def check_fits(size: tuple[int, int], output_format: ImageFormat) -> None:
    if max(size) > (most := _LONGEST_SIDE[output_format]):
        raise UserError(f"{format_size(size)} cannot be {output_format}, whose sides end at {most}")


def encode_without_metadata(
    image: Image.Image, output_format: ImageFormat = "png", quality: int = 100
) -> bytes:
    return encode(Picture.of(image), output_format, quality).data


def encode(picture: Picture, output_format: ImageFormat = "png", quality: int = 100) -> Encoded:
    """PNG is exact, and so is WebP of eight bits at quality 100. JPEG never is."""
    if output_format == "png":
        return Encoded(_png(picture), ())
    metadata, lost = picture.metadata, ["16 bits for each channel"] * picture.deep
    image = picture.image()
    if output_format == "jpeg" and image.has_transparency_data:
        lost += ["transparency"] * bool(np.asarray(picture.alpha).min() < 255)
        image = picture.flat().convert("L" if picture.grey else "RGB")
    if output_format == "webp" and picture.grey and metadata.profile:  # it has no grey mode
        image, alpha = in_srgb(image.getchannel(0), metadata.profile), picture.alpha
        if alpha is not None:
            image.putalpha(Image.fromarray(alpha))
        metadata = replace(metadata, profile=b"")
        lost.append("grey colour profile")
    chunks = metadata.colour_chunks
    plain_srgb = b"sRGB" in chunks or chunks.get(b"gAMA", _SRGB_GAMMA) == _SRGB_GAMMA
    lost += ["colour space"] * (not metadata.profile and (b"cICP" in chunks or not plain_srgb))
    options = (_jpeg_options if output_format == "jpeg" else _webp_options)(metadata, quality, lost)
    buffer = io.BytesIO()
    image.save(buffer, output_format, icc_profile=metadata.profile, **options)
    warning = f"As {output_format}, the picture lost its {', '.join(lost)}; png keeps everything."
    return Encoded(buffer.getvalue(), (warning,) if lost else ())


def _jpeg_options(metadata: Metadata, quality: int, lost: list[str]) -> dict[str, Any]:
    text = dict(metadata.text)
    parts = {
        "comment": text.pop("Comment", "").encode(),
        "exif": _exif(replace(metadata, text=text, dpi=None), lost),
        "xmp": metadata.xmp,
        "iptc": metadata.iptc,
    }
    lost += [f"{name} data" for name, part in parts.items() if len(part) > _JPEG_SEGMENT]
    options: dict[str, Any] = {k: v for k, v in parts.items() if 0 < len(v) <= _JPEG_SEGMENT}
    if iptc := options.pop("iptc", b""):
        body = b"Photoshop 3.0\0008BIM\4\4\0\0" + struct.pack(">I", len(iptc)) + iptc
        body += b"\0" * (len(iptc) % 2)
        options["extra"] = b"\xff\xed" + struct.pack(">H", len(body) + 2) + body
    # 100 is the default, and stands for the best that is worth its size.
    return options | {"quality": 95 if quality == 100 else quality, "dpi": metadata.dpi or (0, 0)}


def _webp_options(metadata: Metadata, quality: int, lost: list[str]) -> dict[str, Any]:
    lost += ["iptc data"] * bool(metadata.iptc)
    options = {"quality": quality, "lossless": quality == 100, "exact": True, "method": 1}
    return options | {"exif": _exif(metadata, lost), "xmp": metadata.xmp}


def _exif(metadata: Metadata, lost: list[str]) -> bytes:
    """With the text and the resolution too, for a format that has no other place for them."""
    lost += [f"text {key[:40]!r}" for key in metadata.text if key not in _TAG_OF_TEXT][:5]
    more: dict[int, Any] = {
        tag: metadata.text[key].encode()
        for key, tag in _TAG_OF_TEXT.items()
        if key in metadata.text
    }
    if metadata.dpi:
        more |= {Tag.XResolution: metadata.dpi[0], Tag.YResolution: metadata.dpi[1]}
        more[Tag.ResolutionUnit] = 2
    if not more:
        return metadata.exif
    exif = Image.Exif()
    exif.load(metadata.exif)
    for tag, value in list(exif.items()):
        if isinstance(value, str):  # or Pillow would write all but ASCII as "?"
            exif[tag] = value.encode("latin-1")
    exif.update(more)
    return exif.tobytes()


def _png(picture: Picture) -> bytes:
    metadata, info = picture.metadata, PngImagePlugin.PngInfo()
    for kind, data in metadata.colour_chunks.items():
        info.add(kind, data)
    for key, text in metadata.text.items():
        info.add_text(key, text)
    if metadata.xmp:
        info.add_itxt(XMP_KEY, metadata.xmp)
    if metadata.iptc:  # as ImageMagick and ExifTool keep it
        info.add_text(IPTC_KEY, f"\niptc\n{len(metadata.iptc):8d}\n{metadata.iptc.hex()}\n")
    options = {"icc_profile": metadata.profile, "dpi": metadata.dpi, "exif": metadata.exif}
    buffer, image = io.BytesIO(), Image.new("L", (1, 1)) if picture.deep else picture.image()
    image.save(buffer, "png", pnginfo=info, compress_level=_PNG_LEVEL, **options)
    return _deepened(buffer.getvalue(), picture.pixels) if picture.deep else buffer.getvalue()


def _deepened(shell: bytes, pixels: np.ndarray) -> bytes:
    """Put 16-bit pixels, which Pillow cannot write in colour, in place of a PNG's own."""

    height, width, channels = pixels.shape
    at = HEAD
    while shell[at + 4 : at + 8] != b"IDAT":
        at += int.from_bytes(shell[at : at + 4]) + 12
    rows = np.ascontiguousarray(pixels, ">u2").view(np.uint8).reshape(height, -1)
    filtered = np.full((height, 1 + rows.shape[1]), 2, np.uint8)  # filter 2: less the row above
    filtered[:, 1:] = rows
    filtered[1:, 1:] -= rows[:-1]
    header = struct.pack(">IIBBBBB", width, height, 16, (0, 4, 2, 6)[channels - 1], 0, 0, 0)
    body = chunk(b"IDAT", zlib.compress(filtered.data, _PNG_LEVEL))
    return shell[:8] + chunk(b"IHDR", header) + shell[HEAD:at] + body + chunk(b"IEND", b"")
