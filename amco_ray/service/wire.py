"""Calls between stations and workers, over connections of their own.

They need no head, and cost a small part of what a call through a Serve handle does. Each end
proves that it has the service's secret before anything is unpickled.
"""

import asyncio
import contextlib
import hmac
import itertools
import pickle
import secrets
import socket
import struct
from collections.abc import Awaitable, Callable, Iterable
from typing import Any

Address = tuple[str, int]
Call = Callable[..., Awaitable[Any]]
"""`call(method, *arguments)`. A function as the only argument gets all that the method sends it."""

_HEAD = struct.Struct("!BQQ")  # kind, call, length
_CALL, _STREAM, _CANCEL, _RESULT, _ERROR, _ITEM = range(6)
_NONCE, _PROOF = 16, 32
_GREETING_S = 5.0
_UNACKNOWLEDGED_MS = 10_000  # after which the system gives a connection up
_MOST_UNREAD = 2**18  # bytes of a stream; a frozen caller misses the rest


class Unreachable(Exception):
    pass


class Died(Unreachable):
    """Its process ended during the call."""


class _Connection:
    def __init__(self, reader: asyncio.StreamReader, writer: asyncio.StreamWriter) -> None:
        self._reader, self.writer = reader, writer
        own = writer.get_extra_info("socket")
        own.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
        own.setsockopt(socket.SOL_SOCKET, socket.SO_KEEPALIVE, 1)
        if hasattr(socket, "TCP_USER_TIMEOUT"):
            own.setsockopt(socket.IPPROTO_TCP, socket.TCP_USER_TIMEOUT, _UNACKNOWLEDGED_MS)

    async def greet(self, secret: bytes, calling: bool) -> None:
        def proof(of_caller: bool, nonces: bytes) -> bytes:
            return hmac.digest(secret, bytes([of_caller]) + nonces, "sha256")

        async with asyncio.timeout(_GREETING_S):
            self.writer.write(own := secrets.token_bytes(_NONCE))
            other = await self._reader.readexactly(_NONCE)
            self.writer.write(proof(calling, own + other))
            given = await self._reader.readexactly(_PROOF)
        if not hmac.compare_digest(given, proof(not calling, other + own)):
            raise PermissionError("it is of another service")

    def send(self, kind: int, call: int, data: bytes = b"") -> None:
        if not self.writer.is_closing():
            self.writer.write(_HEAD.pack(kind, call, len(data)) + data)

    async def receive(self) -> tuple[int, int, bytes]:
        kind, call, length = _HEAD.unpack(await self._reader.readexactly(_HEAD.size))
        return kind, call, await self._reader.readexactly(length)

    def close(self) -> None:
        self.writer.transport.abort()


async def listen(target: object, secret: bytes, host: str, ports: Iterable[int]) -> asyncio.Server:
    """Answer calls to the target's methods, on the first of the ports that is free."""

    async def accept(reader: asyncio.StreamReader, writer: asyncio.StreamWriter) -> None:
        running: dict[int, asyncio.Task[None]] = {}
        try:
            await (connection := _Connection(reader, writer)).greet(secret, calling=False)
            while True:
                kind, call, data = await connection.receive()
                if kind != _CANCEL:
                    running[call] = asyncio.create_task(answer(connection, kind, call, data))
                    running[call].add_done_callback(lambda _, own=call: running.pop(own))  # type: ignore[misc]
                elif call in running:
                    running[call].cancel()
        except (OSError, EOFError, asyncio.CancelledError):
            writer.transport.abort()
            for task in running.values():
                task.cancel()

    async def answer(connection: _Connection, kind: int, call: int, data: bytes) -> None:
        def send(item: bytes) -> None:
            if connection.writer.transport.get_write_buffer_size() < _MOST_UNREAD:
                connection.send(_ITEM, call, item)

        try:
            method, arguments = pickle.loads(data)
            result = await getattr(target, method)(*([send] if kind == _STREAM else arguments))
            connection.send(_RESULT, call, pickle.dumps(result))
        except Exception as error:
            connection.send(_ERROR, call, repr(error).encode(errors="replace"))

    for port in ports:
        with contextlib.suppress(OSError):
            return await asyncio.start_server(accept, host, port)
    raise OSError(f"no port is free on {host}")


class Peer:
    """A `Call` to whatever is at an address, which may change. Calls arrive in their order."""

    def __init__(self, address: Callable[[], Address | None], secret: bytes) -> None:
        self._address, self._secret = address, secret
        self._connection: _Connection | None = None
        self._connected_to: Address | None = None
        self._connecting = asyncio.Lock()
        self._serials = itertools.count()
        self._waiting: dict[int, tuple[asyncio.Future[Any], Any, _Connection]] = {}
        self._readers: set[asyncio.Task[None]] = set()

    async def __call__(self, method: str, *arguments: Any) -> Any:
        connection, call, result = await self._connect(), next(self._serials), asyncio.Future[Any]()
        take = arguments[0] if arguments and callable(arguments[0]) else None
        self._waiting[call] = (result, take, connection)
        data = pickle.dumps((method, () if take else arguments))
        connection.send(_STREAM if take else _CALL, call, data)
        try:
            return pickle.loads(await result)
        except asyncio.CancelledError:
            connection.send(_CANCEL, call)
            if take:  # a stream is given up for its silence, so its connection is in doubt
                connection.close()
            raise
        finally:
            del self._waiting[call]

    async def _connect(self) -> _Connection:
        async with self._connecting:
            address, old = self._address(), self._connection
            if old and address == self._connected_to and not old.writer.is_closing():
                return old
            if old:
                old.close()
            if not address:
                raise Unreachable("it has not started")
            try:
                async with asyncio.timeout(_GREETING_S):
                    new = _Connection(*await asyncio.open_connection(*address))
                try:
                    await new.greet(self._secret, calling=True)
                except BaseException:
                    new.close()
                    raise
            except (OSError, EOFError) as error:
                raise Unreachable(repr(error)) from None
            self._connection, self._connected_to = new, address
            self._readers.add(reader := asyncio.create_task(self._read(new)))
            reader.add_done_callback(self._readers.discard)
            return new

    async def _read(self, connection: _Connection) -> None:
        problem = Unreachable("the connection was closed")
        try:
            while True:
                kind, call, data = await connection.receive()
                if call not in self._waiting or (result := self._waiting[call][0]).done():
                    continue
                if kind == _ITEM:
                    self._waiting[call][1](data)
                elif kind == _RESULT:
                    result.set_result(data)
                else:
                    result.set_exception(RuntimeError(data.decode()))
        except (EOFError, ConnectionError) as error:
            problem = Died(repr(error))
        except OSError as error:
            problem = Unreachable(repr(error))
        finally:
            connection.close()
            for result, _, own in self._waiting.values():
                if own is connection and not result.done():
                    result.set_exception(problem)
