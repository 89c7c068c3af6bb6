"""The listening end of calls between nodes."""

import asyncio
import contextlib
import functools
from collections.abc import Iterable
from typing import Any, Generic

import msgspec

from amco_ray.service.rpc.certificates import Credentials
from amco_ray.service.rpc.frames import HANDSHAKE_S, Address, FramedConnection, FrameKind
from amco_ray.service.rpc.interface import Api, Interface, Method, encode

_MAX_UNSENT_BYTES = 2**18  # of an endless stream; a frozen caller misses the items beyond this
_decode_call = msgspec.msgpack.Decoder(tuple[str, msgspec.Raw]).decode


class RpcServer(Generic[Api]):
    """Answers calls to one object's methods, from processes that have the service's certificate."""

    def __init__(self, interface: Interface[Api], target: Api, credentials: Credentials) -> None:
        self.methods = interface.methods
        self.target = target
        self.connections: set[_ServerConnection] = set()
        self._credentials = credentials
        self._last_item: tuple[object, bytes] = (None, encode(None))

    async def listen(self, host: str, ports: Iterable[int]) -> Address:
        """Listen on the first of the ports that is free, and return that address."""
        for port in ports:
            with contextlib.suppress(OSError):
                self._server = await asyncio.get_running_loop().create_server(
                    lambda: _ServerConnection(self),
                    host,
                    port,
                    ssl=self._credentials.listening,
                    ssl_handshake_timeout=HANDSHAKE_S,
                )
                return host, self._server.sockets[0].getsockname()[1]
        raise OSError(f"no port is free on {host}")

    def close(self) -> None:
        self._server.close()
        for connection in list(self.connections):
            connection.close()

    def encode_item(self, item: object) -> bytes:
        """An item that goes to many callers in a row, as a heartbeat does, is encoded once."""
        if item is not self._last_item[0]:
            self._last_item = (item, encode(item))
        return self._last_item[1]


class _ServerConnection(FramedConnection):
    """One caller's connection. Each call runs as a task, which ends with the connection."""

    def __init__(self, server: RpcServer[Any]) -> None:
        super().__init__()
        self._server = server
        self._running: dict[int, asyncio.Task[None]] = {}

    def connection_made(self, transport: asyncio.BaseTransport) -> None:
        super().connection_made(transport)
        self._server.connections.add(self)

    def on_frame(self, kind: FrameKind, number: int, payload: bytes) -> None:
        if kind == FrameKind.CALL and number not in self._running:
            name, encoded_arguments = _decode_call(payload)
            method = self._server.methods[name]
            arguments = method.decode_arguments(encoded_arguments)
            self._running[number] = asyncio.create_task(self._answer(number, method, arguments))
            self._running[number].add_done_callback(lambda _: self._running.pop(number))
        elif kind == FrameKind.CANCEL:
            if number in self._running:  # or else it has just been answered
                self._running[number].cancel()
        else:
            raise ValueError(f"a {kind.name} frame is out of place")

    def on_closed(self, error: Exception | None) -> None:
        self._server.connections.discard(self)
        for task in self._running.values():
            task.cancel()

    async def _answer(self, number: int, method: Method, arguments: tuple[Any, ...]) -> None:
        if method.is_stream:
            arguments = (*arguments, functools.partial(self._send_item, number, method))
        try:
            result = await getattr(self._server.target, method.name)(*arguments)
            self.send(FrameKind.RESULT, number, encode(result))
        except Exception as error:
            message = (str(error) or repr(error)).encode(errors="replace").decode()
            self.send(FrameKind.ERROR, number, encode(message))

    def _send_item(self, number: int, method: Method, item: object) -> None:
        if not method.is_endless or self.unsent_bytes < _MAX_UNSENT_BYTES:
            self.send(FrameKind.ITEM, number, self._server.encode_item(item))
