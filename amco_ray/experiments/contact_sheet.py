"""Rows of pictures with captions, as one image."""

import io
from collections.abc import Mapping, Sequence

from PIL import Image, ImageDraw, ImageFont

_TILE, _GAP, _LINE = 96, 8, 18


def contact_sheet(rows: Mapping[str, Sequence[tuple[Image.Image, str]]]) -> bytes:
    """A PNG with each row under its heading, and each picture over its caption."""
    row_height = _TILE + 2 * _LINE + 2 * _GAP
    width = max(map(len, rows.values())) * (_TILE + _GAP) + _GAP
    sheet = Image.new("RGB", (width, len(rows) * row_height + _GAP), "#e9e9ec")
    pen, font = ImageDraw.Draw(sheet), ImageFont.load_default(13)
    for row, (heading, pictures) in enumerate(rows.items()):
        top = _GAP + row * row_height
        pen.text((_GAP, top), heading, "black", font)
        for column, (picture, caption) in enumerate(pictures):
            left = _GAP + column * (_TILE + _GAP)
            sheet.paste(picture.resize((_TILE, _TILE)), (left, top + _LINE))
            pen.text((left, top + _LINE + _TILE + 2), caption, "#555555", font)
    buffer = io.BytesIO()
    sheet.save(buffer, "png")
    return buffer.getvalue()
