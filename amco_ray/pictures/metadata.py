"""A picture's colour profile, resolution, EXIF, XMP, IPTC and text, read from any format."""

import re
from collections.abc import Container, Mapping
from dataclasses import dataclass, field
from typing import Any

from PIL import ExifTags, Image

from amco_ray.pictures.chunks import read_chunks

Tag = ExifTags.Base
IFD = ExifTags.IFD

# The keys of the text chunks in which a PNG keeps other kinds of metadata.
XMP_KEY = "XML:com.adobe.xmp"
IPTC_KEY = "Raw profile type iptc"
_EXIF_KEYS = ("Raw profile type exif", "Raw profile type APP1")

_IPTC_RESOURCE = 0x0404  # its number among Photoshop's resources in a JPEG
_PHOTOSHOP_LAYERS_TAG = 37724
_COLOUR_CHUNKS = (b"gAMA", b"cHRM", b"sRGB", b"cICP")
_PLAIN_PRIMARIES = (1, 2)  # sRGB's, and "unspecified"
_UNITS_PER_INCH = {2: 1, 3: 2.54}  # by EXIF's ResolutionUnit, which is inches or centimetres
_MAX_DPI = 2**16 - 1  # a JPEG has two bytes for it
# These tags are not copied into the result. They either describe how the upload stored its
# pixels, or hold data that has a field of its own in `Metadata`.
_STALE_TAGS = {
    *range(Tag.NewSubfileType, Tag.DocumentName),
    *range(Tag.StripOffsets, Tag.XResolution),  # the orientation is among them
    *range(Tag.ColorMap, Tag.YCbCrPositioning),
    *(Tag.PlanarConfiguration, Tag.Predictor, Tag.T4Options, Tag.T6Options, Tag.XMLPacket),
    *(Tag.InterColorProfile, Tag.IPTCNAA, Tag.ImageResources, _PHOTOSHOP_LAYERS_TAG),
    *(Tag.ExifImageWidth, Tag.ExifImageHeight),
}
# XMP repeats the orientation and the size, as attributes or as elements.
_STALE_XMP = re.compile(
    rb"""\s(?:tiff:Orientation|exif:Pixel[XY]Dimension)=["']\d*["']"""
    rb"|<(tiff:Orientation|exif:Pixel[XY]Dimension)>\d*</\1>"
)


@dataclass(frozen=True)
class Metadata:
    """All that a result keeps of an upload, apart from its pixels. A missing part is empty."""

    profile: bytes = b""
    """The ICC colour profile."""
    dpi: tuple[float, float] | None = None
    exif: bytes = b""
    xmp: bytes = b""
    iptc: bytes = b""
    text: dict[str, str] = field(default_factory=dict)
    """A PNG's text chunks. The comment of any other format is under the key `Comment`."""
    colour_chunks: dict[bytes, bytes] = field(default_factory=dict)
    """The chunks with which a PNG names its colour space without a profile, by their kind."""


def read_metadata(file: Image.Image, data: bytes, swap_axes: bool) -> tuple[Metadata, list[str]]:
    """A loaded file's metadata, and the names of any parts that are too damaged to keep.

    `swap_axes` says that the picture's width and height swap as it is turned upright.
    """
    damaged_parts = []
    try:
        exif = _clean_exif(file.getexif(), swap_axes)
    except Exception:  # Pillow passes on whatever a damaged entry causes
        exif = b""
        damaged_parts.append("EXIF data")
    dpi = _read_dpi(file)
    if dpi and swap_axes:
        dpi = (dpi[1], dpi[0])
    metadata = Metadata(
        profile=_as_bytes(file.info.get("icc_profile")),
        dpi=dpi,
        exif=exif,
        xmp=_clean_xmp(_as_bytes(file.info.get("xmp"))),
        iptc=_read_iptc(file),
        text=_read_text(file),
        colour_chunks=_read_colour_chunks(file, data),
    )
    return metadata, damaged_parts


def writable_tags(tags: Mapping[int, Any], left_out: Container[int] = ()) -> dict[int, Any]:
    """EXIF tags that Pillow has read, in a form that it will write back unchanged.

    It reads text as Latin-1 but writes it as ASCII, so text such as "©" must be given as bytes.
    """
    writable = {}
    for tag, value in tags.items():
        if tag not in left_out:
            needs_bytes = isinstance(value, str) and not value.isascii()
            writable[tag] = value.encode("latin-1") if needs_bytes else value
    return writable


def _as_bytes(value: object) -> bytes:
    if isinstance(value, str):
        return value.encode()
    return value if isinstance(value, bytes) else b""


def _read_text(file: Image.Image) -> dict[str, str]:
    text = {
        key: str(value)
        for key, value in getattr(file, "text", {}).items()
        if key not in (XMP_KEY, IPTC_KEY, *_EXIF_KEYS)
    }
    if comment := _as_bytes(file.info.get("comment")):
        text.setdefault("Comment", comment.decode(errors="replace"))
    return text


def _read_iptc(file: Image.Image) -> bytes:
    """A JPEG keeps IPTC data among Photoshop's resources, a TIFF in a tag, and a PNG as text."""
    in_jpeg = file.info.get("photoshop", {}).get(_IPTC_RESOURCE)
    if iptc := in_jpeg or getattr(file, "tag_v2", {}).get(Tag.IPTCNAA):
        return _as_bytes(iptc)
    # The text is the word "iptc", the data's length, and then lines of hexadecimal digits.
    hex_lines = file.info.get(IPTC_KEY, "").split()[2:]
    try:
        return bytes.fromhex("".join(hex_lines))
    except ValueError:
        return b""


def _read_dpi(file: Image.Image) -> tuple[float, float] | None:
    try:
        dpi = file.info.get("dpi")
        exif = file.getexif()
        if not dpi:
            units_per_inch = _UNITS_PER_INCH[exif.get(Tag.ResolutionUnit, 2)]
            dpi = [units_per_inch * exif[tag] for tag in (Tag.XResolution, Tag.YResolution)]
        x_dpi, y_dpi = (round(float(value), 2) for value in dpi)
    except Exception:  # none is given, or it is damaged
        return None
    return (x_dpi, y_dpi) if 1 < x_dpi < _MAX_DPI and 1 < y_dpi < _MAX_DPI else None


def _clean_exif(original: Image.Exif, swap_axes: bool) -> bytes:
    """The EXIF data without its stale tags. The thumbnail goes too, as Pillow never writes it."""
    tags = writable_tags(original, _STALE_TAGS)
    if IFD.GPSInfo in tags:
        tags[IFD.GPSInfo] = writable_tags(original.get_ifd(IFD.GPSInfo))
    if IFD.Exif in tags:
        tags[IFD.Exif] = writable_tags(original.get_ifd(IFD.Exif), _STALE_TAGS)
        if IFD.Interop in tags[IFD.Exif]:
            tags[IFD.Exif][IFD.Interop] = writable_tags(original.get_ifd(IFD.Interop))
    if swap_axes and Tag.XResolution in tags and Tag.YResolution in tags:
        tags[Tag.XResolution], tags[Tag.YResolution] = tags[Tag.YResolution], tags[Tag.XResolution]
    if not tags:
        return b""
    cleaned = Image.Exif()
    # A maker's note is copied as it is, and may depend on the byte order.
    cleaned.endian = original.endian
    cleaned.update(tags)
    return cleaned.tobytes()


def _clean_xmp(xmp: bytes) -> bytes:
    """The XMP data without the upload's thumbnails, orientation and size."""
    before, opening_tag, rest = xmp.partition(b"<xmp:Thumbnails>")
    if opening_tag:
        _, _, after = rest.partition(b"</xmp:Thumbnails>")
        xmp = before + after
    return _STALE_XMP.sub(b"", xmp)


def _read_colour_chunks(file: Image.Image, data: bytes) -> dict[bytes, bytes]:
    # A HEIC names its colour space by the same numbers as a PNG's cICP chunk.
    if (nclx := file.info.get("nclx_profile")) and not file.info.get("icc_profile"):
        primaries = nclx["color_primaries"]
        if primaries in _PLAIN_PRIMARIES:
            return {}
        # The last two numbers say that the pixels are RGB, and use the full range of values.
        return {b"cICP": bytes([primaries, nclx["transfer_characteristics"], 0, 1])}
    if file.format != "PNG":
        return {}
    colour_chunks = {}
    for chunk in read_chunks(data):
        if chunk.kind == b"IDAT":
            break
        if chunk.kind in _COLOUR_CHUNKS:
            colour_chunks[chunk.kind] = bytes(chunk.contents)
    return colour_chunks
