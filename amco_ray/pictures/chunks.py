"""Changing what a PNG says of itself, without decoding it."""

import zlib

HEAD = 33  # the signature and IHDR
_PIXEL_CHUNKS = (b"IHDR", b"IDAT", b"IEND")


def chunk(kind: bytes, data: bytes) -> bytes:
    checksum = zlib.crc32(data, zlib.crc32(kind))
    return b"".join((len(data).to_bytes(4), kind, data, checksum.to_bytes(4)))


def with_text(png: bytes, key: str, text: str) -> bytes:
    """As Pillow writes it: in the older chunk if Latin-1 will do, since some read only that."""
    try:
        added = chunk(b"tEXt", f"{key}\0{text}".encode("latin-1"))
    except UnicodeError:
        added = chunk(b"iTXt", f"{key}\0\0\0\0\0{text}".encode())
    return b"".join((png[:HEAD], added, memoryview(png)[HEAD:]))


def pixels_only(png: bytes) -> bytes:
    """For a PNG with no palette. One that has nothing else is not copied."""
    view = memoryview(png)
    kept, at = [view[:8]], 8
    while at < len(png):
        end = at + 12 + int.from_bytes(png[at : at + 4])
        if png[at + 4 : at + 8] in _PIXEL_CHUNKS:
            kept.append(view[at:end])
        at = end
    return png if sum(map(len, kept)) == len(png) else b"".join(kept)
