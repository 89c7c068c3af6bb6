"""JSON that holds pictures, which is too large to encode on the event loop in one go."""

import asyncio
import json
import math
import secrets
from collections.abc import AsyncIterator, Iterator
from typing import Any

import pybase64
from fastapi import Response
from fastapi.responses import StreamingResponse

_PIECE_BYTES = 3 * 2**18  # a multiple of three, so that pieces of base64 can be joined


class PictureJson:
    """A value as JSON, with each `bytes` in it as base64. It is encoded a piece at a time."""

    def __init__(self, value: Any) -> None:
        self._pictures: list[bytes] = []
        marker = secrets.token_hex(16)

        def set_aside(picture: bytes) -> str:
            self._pictures.append(picture)
            return marker

        # The JSON before, between and after the pictures.
        self._texts = json.dumps(value, default=set_aside).encode().split(marker.encode())

    def response(self) -> Response:
        size = sum(map(len, self._texts))
        size += sum(4 * math.ceil(len(picture) / 3) for picture in self._pictures)
        if size <= _PIECE_BYTES:
            return Response(b"".join(self._pieces()), media_type="application/json")
        headers = {"content-length": str(size)}
        return StreamingResponse(self.stream(), headers=headers, media_type="application/json")

    async def stream(self, before: bytes = b"", after: bytes = b"") -> AsyncIterator[bytes]:
        """The JSON in parts, between `before` and `after`. Other requests run between the parts."""
        part = before
        for piece in self._pieces():
            part += piece
            if len(part) >= _PIECE_BYTES:
                yield part
                part = b""
                await asyncio.sleep(0)
        yield part + after

    def _pieces(self) -> Iterator[bytes]:
        yield self._texts[0]
        for picture, text in zip(self._pictures, self._texts[1:], strict=True):
            for start in range(0, len(picture), _PIECE_BYTES):
                # The standard library's encoder takes twenty times as long.
                yield pybase64.b64encode(memoryview(picture)[start : start + _PIECE_BYTES])
            yield text
