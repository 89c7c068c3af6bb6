"""Text in the encodings that editors and spreadsheets save."""

import codecs
import re

from amco_ray.errors import UserError

UNDECODABLE = "\ufffd"
# UTF-32's marks come first because its little-endian one starts with UTF-16's.
_BYTE_ORDER_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)


def decode(data: bytes, source: object) -> str:
    """Decode a file into text with LF line ends.

    A legacy code page is not guessed, so its special characters become `UNDECODABLE`.
    """
    text = data.decode(_encoding(data), errors="replace").rstrip("\x00\x1a")
    if "\x00" in text:
        raise UserError(f"{source} is not a text file")
    return re.sub(r"\r+\n|\r", "\n", text).replace("\ufeff", "")


def _encoding(data: bytes) -> str:
    for mark, encoding in _BYTE_ORDER_MARKS:
        if data.startswith(mark):
            return encoding
    # UTF-16 with no mark shows in its zeros: every other byte of an ASCII character is one.
    start = data[:64]
    for offset, encoding in ((1, "utf-16-le"), (0, "utf-16-be")):
        if start[offset::2].count(0) > len(start) / 4:
            return encoding
    return "utf-8"
