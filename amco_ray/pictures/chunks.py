"""Reading, adding and removing a PNG's chunks, without decoding its pixels."""

import zlib
from collections.abc import Iterator
from typing import NamedTuple

PNG_SIGNATURE = b"\x89PNG\r\n\x1a\n"
HEADER_END = 33
"""The offset at which the first chunk, IHDR, ends. Other chunks may be inserted there."""
_PIXEL_CHUNKS = (b"IHDR", b"IDAT", b"IEND")


class PngChunk(NamedTuple):
    """One chunk of a PNG, and its place in the file."""

    kind: bytes
    contents: memoryview
    start: int
    end: int
    """The offset just past its checksum."""
    is_truncated: bool
    """The file ends before the chunk's contents do."""


def read_chunks(png: bytes) -> Iterator[PngChunk]:
    """Yield every chunk up to the end of the data. Checksums are not verified."""
    view = memoryview(png)
    start = len(PNG_SIGNATURE)
    while start < len(png):
        # A chunk is its length, its kind, its contents and a checksum. All but the contents
        # take four bytes.
        length = int.from_bytes(png[start : start + 4])
        contents_end = start + 8 + length
        chunk = PngChunk(
            kind=png[start + 4 : start + 8],
            contents=view[start + 8 : contents_end],
            start=start,
            end=contents_end + 4,
            is_truncated=contents_end > len(png),
        )
        yield chunk
        start = chunk.end


def make_chunk(kind: bytes, contents: bytes) -> bytes:
    checksum = zlib.crc32(contents, zlib.crc32(kind))
    return b"".join((len(contents).to_bytes(4), kind, contents, checksum.to_bytes(4)))


def with_text(png: bytes, key: str, text: str) -> bytes:
    """Add a text chunk, of the kind that Pillow would choose.

    Text that Latin-1 can hold goes into a tEXt chunk, since some programs read no other kind.
    """
    try:
        text_chunk = make_chunk(b"tEXt", f"{key}\0{text}".encode("latin-1"))
    except UnicodeError:
        text_chunk = make_chunk(b"iTXt", f"{key}\0\0\0\0\0{text}".encode())
    return b"".join((png[:HEADER_END], text_chunk, memoryview(png)[HEADER_END:]))


def pixels_only(png: bytes) -> bytes:
    """Remove all metadata from a PNG that has no palette. One with no metadata is not copied."""
    view = memoryview(png)
    kept = [view[: len(PNG_SIGNATURE)]]
    for chunk in read_chunks(png):
        if chunk.kind in _PIXEL_CHUNKS:
            kept.append(view[chunk.start : chunk.end])
    return png if sum(map(len, kept)) == len(png) else b"".join(kept)
