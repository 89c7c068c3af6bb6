"""Rows of pictures with captions, as one image."""

import io
from collections.abc import Mapping, Sequence

from PIL import Image, ImageDraw, ImageFont

# In pixels.
_TILE = 96
_GAP = 8
_TEXT_HEIGHT = 18


def contact_sheet(rows: Mapping[str, Sequence[tuple[Image.Image, str]]]) -> bytes:
    """A PNG with each row under its heading, and each picture over its caption."""
    row_height = _TILE + 2 * _TEXT_HEIGHT + 2 * _GAP
    width = max(map(len, rows.values())) * (_TILE + _GAP) + _GAP
    sheet = Image.new("RGB", (width, len(rows) * row_height + _GAP), "#e9e9ec")
    pen = ImageDraw.Draw(sheet)
    font = ImageFont.load_default(13)
    for row, (heading, pictures) in enumerate(rows.items()):
        top = _GAP + row * row_height
        pen.text((_GAP, top), heading, "black", font)
        for column, (picture, caption) in enumerate(pictures):
            left = _GAP + column * (_TILE + _GAP)
            sheet.paste(picture.resize((_TILE, _TILE)), (left, top + _TEXT_HEIGHT))
            pen.text((left, top + _TEXT_HEIGHT + _TILE + 2), caption, "#555555", font)
    buffer = io.BytesIO()
    sheet.save(buffer, "png")
    return buffer.getvalue()
