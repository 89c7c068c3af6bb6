"""What says how to show, print and file a picture, read from any format."""

import contextlib
import re
from dataclasses import dataclass, field
from typing import Any

from PIL import ExifTags, Image

Tag, IFD = ExifTags.Base, ExifTags.IFD
XMP_KEY, IPTC_KEY = "XML:com.adobe.xmp", "Raw profile type iptc"
_IPTC_RESOURCE = 0x0404
_COLOUR_CHUNKS = (b"gAMA", b"cHRM", b"sRGB", b"cICP")
_PLAIN_PRIMARIES = (1, 2)  # sRGB's, and "unspecified"
# These describe how the old file stored its pixels, or are kept elsewhere.
_STALE_TAGS = {
    *range(Tag.NewSubfileType, Tag.DocumentName),
    *range(Tag.StripOffsets, Tag.XResolution),  # the orientation is among them
    *range(Tag.ColorMap, Tag.YCbCrPositioning),
    *(Tag.PlanarConfiguration, Tag.Predictor, Tag.T4Options, Tag.T6Options, Tag.XMLPacket),
    *(Tag.InterColorProfile, Tag.IPTCNAA, Tag.ImageResources, 37724),  # Photoshop's layers
    *(Tag.ExifImageWidth, Tag.ExifImageHeight),
}
_STALE_XMP = re.compile(
    rb"""\s(?:tiff:Orientation|exif:Pixel[XY]Dimension)=["']\d*["']"""
    rb"|<(tiff:Orientation|exif:Pixel[XY]Dimension)>\d*</\1>"
)


@dataclass(frozen=True)
class Metadata:
    profile: bytes = b""
    dpi: tuple[float, float] | None = None
    exif: bytes = b""
    xmp: bytes = b""
    iptc: bytes = b""
    text: dict[str, str] = field(default_factory=dict)
    """PNG's text chunks. Other formats' comment is `Comment`."""
    colour_chunks: dict[bytes, bytes] = field(default_factory=dict)
    """PNG's ways to name a colour space without a profile."""


def read_metadata(file: Image.Image, data: bytes, sideways: bool) -> tuple[Metadata, list[str]]:
    """Of a loaded file, with the names of the parts that are too damaged to keep."""
    info, tags, damaged = file.info, getattr(file, "tag_v2", {}), []
    try:
        exif = _fresh_exif(file.getexif(), sideways)
    except Exception:  # Pillow passes on whatever a damaged entry causes
        exif, damaged = b"", ["EXIF data"]
    text = {
        key: str(value)
        for key, value in getattr(file, "text", {}).items()
        if key not in (XMP_KEY, IPTC_KEY, "Raw profile type exif", "Raw profile type APP1")
    }
    if comment := _as_bytes(info.get("comment")):
        text.setdefault("Comment", comment.decode(errors="replace"))
    iptc = info.get("photoshop", {}).get(_IPTC_RESOURCE) or tags.get(Tag.IPTCNAA)
    with contextlib.suppress(ValueError):
        iptc = iptc or bytes.fromhex("".join(info.get(IPTC_KEY, "").split()[2:]))
    dpi = _dpi(file)
    metadata = Metadata(
        _as_bytes(info.get("icc_profile")),
        (dpi[1], dpi[0]) if dpi and sideways else dpi,
        exif,
        _fresh_xmp(_as_bytes(info.get("xmp"))),
        _as_bytes(iptc),
        text,
        _colour_chunks(file, data),
    )
    return metadata, damaged


def _as_bytes(value: object) -> bytes:
    return value.encode() if isinstance(value, str) else value if isinstance(value, bytes) else b""


def _dpi(file: Image.Image) -> tuple[float, float] | None:
    try:
        dpi, exif = file.info.get("dpi"), file.getexif()
        if not dpi:
            per_inch = {2: 1, 3: 2.54}[exif.get(Tag.ResolutionUnit, 2)]
            dpi = [per_inch * exif[tag] for tag in (Tag.XResolution, Tag.YResolution)]
        x, y = (round(float(each), 2) for each in dpi)
    except Exception:  # none is given, or it is damaged
        return None
    return (x, y) if 1 < x < 2**16 - 1 and 1 < y < 2**16 - 1 else None


def _fresh_exif(old: Image.Exif, sideways: bool) -> bytes:
    """Without the stale tags. Pillow never writes the thumbnail."""

    def kept(tags: Any, stale: Any = _STALE_TAGS) -> dict[int, Any]:
        # Pillow reads text as Latin-1 and writes it as ASCII, so a © must pass as bytes.
        return {
            tag: value.encode("latin-1")
            if isinstance(value, str) and not value.isascii()
            else value
            for tag, value in tags.items()
            if tag not in stale
        }

    tags = kept(old)
    if IFD.GPSInfo in tags:
        tags[IFD.GPSInfo] = kept(old.get_ifd(IFD.GPSInfo), ())
    if IFD.Exif in tags:
        tags[IFD.Exif] = kept(old.get_ifd(IFD.Exif))
        if IFD.Interop in tags[IFD.Exif]:
            tags[IFD.Exif][IFD.Interop] = kept(old.get_ifd(IFD.Interop), ())
    if sideways and Tag.XResolution in tags and Tag.YResolution in tags:
        tags[Tag.XResolution], tags[Tag.YResolution] = tags[Tag.YResolution], tags[Tag.XResolution]
    new = Image.Exif()
    new.endian = old.endian  # a maker's note is opaque, and may depend on it
    new.update(tags)
    return new.tobytes() if tags else b""


def _fresh_xmp(xmp: bytes) -> bytes:
    before, found, rest = xmp.partition(b"<xmp:Thumbnails>")
    return _STALE_XMP.sub(b"", before + rest.partition(b"</xmp:Thumbnails>")[2] if found else xmp)


def _colour_chunks(file: Image.Image, data: bytes) -> dict[bytes, bytes]:
    if (nclx := file.info.get("nclx_profile")) and not file.info.get("icc_profile"):  # HEIC's way
        space = (nclx["color_primaries"], nclx["transfer_characteristics"])
        return {} if space[0] in _PLAIN_PRIMARIES else {b"cICP": bytes([*space, 0, 1])}
    chunks, at = {}, 8
    while file.format == "PNG" and (kind := data[at + 4 : at + 8]) not in (b"IDAT", b""):
        length = int.from_bytes(data[at : at + 4])
        if kind in _COLOUR_CHUNKS:
            chunks[kind] = data[at + 8 : at + 8 + length]
        at += length + 12
    return chunks
