"""Reading and adding the `parameters` text in a picture's file, without decoding any pixel.

A PNG keeps the text in a chunk, and other formats keep it in their EXIF data.
"""

import struct
import zlib
from collections.abc import Iterator
from typing import NamedTuple

from PIL import Image

from amco_ray.errors import UserError
from amco_ray.pictures.chunks import PNG_SIGNATURE, PngChunk, read_chunks, with_text
from amco_ray.pictures.decoding import open_header
from amco_ray.pictures.encoding import Encoded, ImageFormat, jpeg_segment
from amco_ray.pictures.metadata import IFD, Tag
from amco_ray.pictures.picture import Size

_MAX_CHUNKS = 100_000
_MAX_TEXT_BYTES = 8 * 2**20  # in all of a PNG's chunks. ComfyUI's graphs can have a few MB
_TEXT_CHUNKS = (b"tEXt", b"zTXt", b"iTXt")
_COMFY_KEYS = ("prompt", "workflow")

_EXIF_PREFIX = b"Exif\0\0"
# The first eight bytes of EXIF's UserComment name its encoding.
_UNICODE_PREFIX = b"UNICODE\0"
_ASCII_PREFIX = b"ASCII\0\0\0"

_MAX_JPEG_SEGMENT_CONTENTS = 2**16 - 3
_JFIF_MARKER = b"\xff\xe0"
_EXIF_MARKER = b"\xff\xe1"
_WEBP_HAS_EXIF = 0b1000  # a flag in the VP8X chunk


class EmbeddedText(NamedTuple):
    """The texts in a picture's file."""

    parameters: str
    """The `parameters` text. It is empty if the file has none."""
    others: dict[str, str]
    """The file's other texts, by their keys."""
    is_from_picture: bool = False
    """False if somebody typed or pasted the text."""

    @property
    def has_comfy_graph(self) -> bool:
        return any(self.others.get(key, "").startswith("{") for key in _COMFY_KEYS)


def read_embedded_text(data: bytes, name: str) -> EmbeddedText | None:
    """The texts in a file, or None if it is not a picture.

    Raises UserError, which calls the file `name`, if its texts are damaged or past a limit.
    """
    if data.startswith(PNG_SIGNATURE):
        texts, exif = _png_texts_and_exif(data, name)
    elif file := open_header(data):
        texts = {}
        exif = file.info.get("exif") or b""
        if isinstance(comment := file.info.get("comment"), bytes):  # a GIF has no other place
            texts["comment"] = comment.decode(errors="replace")
    else:
        return None
    texts = _exif_texts(exif) | texts
    user_comment = texts.pop("UserComment", "")
    parameters = texts.pop("parameters", user_comment) or texts.get("comment", "")
    return EmbeddedText(parameters, texts, is_from_picture=True)


def _whole_chunks(png: bytes, name: str) -> Iterator[PngChunk]:
    """Yield the chunks up to the picture's end, or up to where a truncated file breaks off."""
    for count, chunk in enumerate(read_chunks(png), start=1):
        if chunk.is_truncated or chunk.kind == b"IEND":
            return
        yield chunk
        if count == _MAX_CHUNKS:
            raise UserError(f"{name} is cut into far too many parts; save it again")


def _png_texts_and_exif(png: bytes, name: str) -> tuple[dict[str, str], bytes]:
    """A PNG's texts, from before and after its pixels, and its EXIF data."""
    texts: dict[str, str] = {}
    exif = b""
    bytes_left = _MAX_TEXT_BYTES
    for chunk in _whole_chunks(png, name):
        if chunk.kind == b"eXIf":
            exif = bytes(chunk.contents)
        if chunk.kind not in _TEXT_CHUNKS:
            continue
        key, text = _unpack_text_chunk(chunk, name, max_bytes=bytes_left + 1)
        bytes_left -= len(key) + len(text)
        if bytes_left < 0:
            raise UserError(f"{name} has more than the limit of {_MAX_TEXT_BYTES >> 20} MB of text")
        encoding = "utf-8" if chunk.kind == b"iTXt" else "latin-1"
        texts.setdefault(key.decode("latin-1"), text.decode(encoding, errors="replace"))
    return texts, exif


def _unpack_text_chunk(chunk: PngChunk, name: str, max_bytes: int) -> tuple[bytes, bytes]:
    """The chunk's key and text. A compressed text is cut off once it has `max_bytes`."""
    key, _, text = bytes(chunk.contents).partition(b"\0")
    if chunk.kind == b"zTXt":
        is_compressed = True
        text = text[1:]  # the first byte names the method of compression
    elif chunk.kind == b"iTXt":
        # Two bytes about compression come first, and then a language and a translated key.
        is_compressed = text.startswith(b"\1")
        text = text[2:].split(b"\0", 2)[-1]
    else:
        is_compressed = False
    if not is_compressed:
        return key, text
    try:
        return key, zlib.decompressobj().decompress(text, max_bytes)
    except zlib.error:
        raise UserError(f"{name} has a damaged text, {key[:40].decode('latin-1')!r}") from None


def _exif_texts(data: bytes) -> dict[str, str]:
    """The user's comment, and the graphs that ComfyUI keeps in a WebP's Make and Model tags."""
    if not data:
        return {}
    try:
        exif = Image.Exif()
        exif.load(data)
        comment = exif.get_ifd(IFD.Exif).get(Tag.UserComment) or exif.get(Tag.UserComment)
        make_and_model = [str(exif.get(tag, "")) for tag in (Tag.Make, Tag.Model)]
    except Exception:  # Pillow passes on whatever a damaged entry causes
        return {}
    texts = {}
    for value in make_and_model:
        key, _, graph = value.partition(":")
        if key.lower() in _COMFY_KEYS:
            texts[key.lower()] = graph
    if isinstance(comment, str):  # Pillow read it as Latin-1
        comment = comment.encode("latin-1", errors="replace")
    if isinstance(comment, bytes):
        texts["UserComment"] = _decode_user_comment(comment).rstrip("\0")
    return texts


def _decode_user_comment(comment: bytes) -> str:
    if not comment.startswith(_UNICODE_PREFIX):
        return comment.removeprefix(_ASCII_PREFIX).lstrip(b"\0").decode(errors="replace")
    # Programs differ on the byte order. The right reading has the settings, or else more ASCII.
    body = comment.removeprefix(_UNICODE_PREFIX)
    readings = [body.decode(order, errors="replace") for order in ("utf-16-be", "utf-16-le")]
    best = max(readings, key=lambda text: ("Steps: " in text, len(text.encode("ascii", "ignore"))))
    return best.removeprefix("\ufeff")


def with_parameters(data: bytes, image_format: ImageFormat, size: Size, text: str) -> Encoded:
    """Add the `parameters` text to a file that has just been encoded, and has no metadata."""
    if image_format == "png":
        return Encoded(with_text(data, "parameters", text))
    exif = Image.Exif()
    exif[IFD.Exif] = {Tag.UserComment: _UNICODE_PREFIX + text.encode("utf-16-be")}
    exif_data = exif.tobytes()
    if image_format == "webp":
        return Encoded(_webp_with_exif(data, size, exif_data.removeprefix(_EXIF_PREFIX)))
    if len(exif_data) > _MAX_JPEG_SEGMENT_CONTENTS:
        return Encoded(data, ("The prompt is too long to be kept in a JPEG; png keeps it.",))
    return Encoded(_jpeg_with_exif(data, exif_data))


def _jpeg_with_exif(jpeg: bytes, exif: bytes) -> bytes:
    """The new segment follows the file's two-byte signature, and JFIF's segment if it has one."""
    offset = 2
    if jpeg[2:4] == _JFIF_MARKER:
        offset = 4 + int.from_bytes(jpeg[4:6])
    return jpeg[:offset] + jpeg_segment(_EXIF_MARKER, exif) + jpeg[offset:]


def _webp_with_exif(webp: bytes, size: Size, exif: bytes) -> bytes:
    """A WebP with metadata must start with a VP8X chunk, which has its flags and its size."""
    chunks = bytearray(webp[12:])  # all that follows "RIFF", the length and "WEBP"
    if not chunks.startswith(b"VP8X"):
        no_flags = bytes(4)
        sides = b"".join((side - 1).to_bytes(3, "little") for side in size)
        chunks[:0] = _riff_chunk(b"VP8X", no_flags + sides)
    chunks[8] |= _WEBP_HAS_EXIF
    return _riff_chunk(b"RIFF", b"WEBP" + chunks + _riff_chunk(b"EXIF", exif))


def _riff_chunk(kind: bytes, contents: bytes) -> bytes:
    padding = b"\0" * (len(contents) % 2)
    return kind + struct.pack("<I", len(contents)) + contents + padding
