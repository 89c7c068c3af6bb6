"""A connection's bytes as frames: a header, and then one value in MessagePack."""

import asyncio
import enum
import logging
import socket
import struct
from typing import cast

logger = logging.getLogger("ray.serve")

Address = tuple[str, int]

HEADER = struct.Struct("!BQI")  # the frame's kind, its call's number, and its payload's length
HANDSHAKE_S = 5.0
_MAX_PAYLOAD_BYTES = 2**30
_PIECE_BYTES = 2**18
_UNACKNOWLEDGED_MS = 10_000  # after which the system gives a connection up


class FrameKind(enum.IntEnum):
    """What a frame is. Callers send the first two, and listeners the others."""

    CALL = 1
    """A method's name, and its arguments."""
    CANCEL = 2
    RESULT = 3
    ERROR = 4
    """The method raised, with this message."""
    ITEM = 5
    """One item of a stream."""


class FramedConnection(asyncio.Protocol):
    """One end of a connection. A frame that makes no sense closes this connection alone."""

    def __init__(self) -> None:
        self._received = bytearray()
        self.closed = False

    def on_frame(self, kind: FrameKind, number: int, payload: bytes) -> None:
        """Handle a frame of the call with this number. Raise if it is damaged or out of place."""
        raise NotImplementedError

    def on_closed(self, error: Exception | None) -> None:
        """Called once. With no `error`, the other end closed the connection."""
        raise NotImplementedError

    @property
    def unsent_bytes(self) -> int:
        return 0 if self.closed else self._transport.get_write_buffer_size()

    def send(self, kind: FrameKind, number: int, payload: bytes = b"") -> None:
        """Send a frame in pieces, so that the other end decrypts one as this encrypts the next."""
        for start in range(0, len(payload) or 1, _PIECE_BYTES):
            if self.closed or self._transport.is_closing():
                return
            header = b"" if start else HEADER.pack(kind, number, len(payload))
            self._transport.write(header + payload[start : start + _PIECE_BYTES])

    def close(self, error: Exception | None = None) -> None:
        if not self.closed:
            self.closed = True
            self._transport.abort()
            self.on_closed(error)

    # What asyncio calls, once the other end's certificate has been accepted.

    def connection_made(self, transport: asyncio.BaseTransport) -> None:
        self._transport = cast(asyncio.Transport, transport)
        tcp = transport.get_extra_info("socket")
        tcp.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
        tcp.setsockopt(socket.SOL_SOCKET, socket.SO_KEEPALIVE, 1)
        if hasattr(socket, "TCP_USER_TIMEOUT"):
            tcp.setsockopt(socket.IPPROTO_TCP, socket.TCP_USER_TIMEOUT, _UNACKNOWLEDGED_MS)

    def connection_lost(self, error: Exception | None) -> None:
        if not self.closed:
            self.closed = True
            self.on_closed(error)

    def data_received(self, data: bytes) -> None:
        self._received += data
        try:
            while self._received and not self.closed and (frame := self._take_frame()):
                self.on_frame(*frame)
        except Exception as error:
            logger.warning("closing a connection, for a frame that cannot be used: %r", error)
            self.close(error)

    def _take_frame(self) -> tuple[FrameKind, int, bytes] | None:
        """Remove the first frame from the buffer, or return None if it is not yet whole."""
        if len(self._received) < HEADER.size:
            return None
        kind_code, number, length = HEADER.unpack_from(self._received)
        kind = FrameKind(kind_code)
        if length > _MAX_PAYLOAD_BYTES:
            raise ValueError(f"a frame of {length} bytes is above the limit")
        end = HEADER.size + length
        if len(self._received) < end:
            return None
        payload = bytes(memoryview(self._received)[HEADER.size : end])
        del self._received[:end]
        return kind, number, payload
