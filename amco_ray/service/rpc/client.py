"""The calling end of calls between nodes."""

import asyncio
import functools
import itertools
from collections.abc import Callable
from types import SimpleNamespace
from typing import Any, NamedTuple, cast

import msgspec

from amco_ray.service.rpc.certificates import Credentials, certified_name
from amco_ray.service.rpc.frames import HANDSHAKE_S, Address, FramedConnection, FrameKind
from amco_ray.service.rpc.interface import Api, Interface, Method, encode


class Unreachable(Exception):
    """A call's error when the other process does not answer, or is not the one that was meant."""


class Died(Unreachable):
    """A call's error when the other process ended during it."""


class RemoteError(Exception):
    """A call's error when the method raised in the other process."""


def connect(
    interface: Interface[Api],
    node: str,
    address: Callable[[], Address | None],
    credentials: Credentials,
) -> Api:
    """An object whose methods run in that node's process. Pass their arguments by position.

    It connects at the first call, and again after a fault or whenever `address` gives another.
    Calls arrive in their order, and cancelling one cancels it there too.
    """
    client = _RpcClient(certified_name(interface.role, node), address, credentials)
    methods = {
        name: functools.partial(client.call, method) for name, method in interface.methods.items()
    }
    return cast(Api, SimpleNamespace(**methods))


async def is_listening(address: Address, timeout_s: float) -> bool:
    """Whether any process takes connections at the address."""
    try:
        async with asyncio.timeout(timeout_s):
            _, writer = await asyncio.open_connection(*address)
    except OSError:
        return False
    writer.close()
    return True


class _RpcClient:
    """Keeps one connection to one process, and makes calls over it."""

    def __init__(
        self, name: str, address: Callable[[], Address | None], credentials: Credentials
    ) -> None:
        self._name = name
        self._address = address
        self._credentials = credentials
        self._connection: _ClientConnection | None = None
        self._connected_to: Address | None = None
        self._connecting = asyncio.Lock()

    async def call(self, method: Method, *arguments: Any) -> Any:
        async with self._connecting:
            connection = await self._connect()
        return await connection.call(method, arguments)

    async def _connect(self) -> "_ClientConnection":
        address = self._address()
        if self._connection and not self._connection.closed:
            if address == self._connected_to:
                return self._connection
            self._connection.close()  # that process has been replaced
        if not address:
            raise Unreachable("it has not started")
        try:
            async with asyncio.timeout(HANDSHAKE_S):
                _, connection = await asyncio.get_running_loop().create_connection(
                    _ClientConnection,
                    *address,
                    ssl=self._credentials.calling,
                    server_hostname=self._name,
                )
        except OSError as error:
            raise Unreachable(repr(error)) from None
        self._connection = connection
        self._connected_to = address
        return connection


class _OpenCall(NamedTuple):
    """A call that waits for its result."""

    method: Method
    result: "asyncio.Future[Any]"
    on_item: Callable[[Any], None] | None


class _ClientConnection(FramedConnection):
    """A caller's connection, which matches each answer to its call."""

    def __init__(self) -> None:
        super().__init__()
        self._numbers = itertools.count()
        self._open_calls: dict[int, _OpenCall] = {}

    async def call(self, method: Method, arguments: tuple[Any, ...]) -> Any:
        if self.closed:
            raise Unreachable("the connection was closed")
        on_item = None
        if method.is_stream:
            on_item = arguments[-1]
            arguments = arguments[:-1]
        number = next(self._numbers)
        self.send(FrameKind.CALL, number, encode((method.name, arguments)))
        self._open_calls[number] = _OpenCall(method, asyncio.Future(), on_item)
        try:
            return await self._open_calls[number].result
        except asyncio.CancelledError:
            self.send(FrameKind.CANCEL, number)
            # An endless stream is cancelled when it goes silent, so the connection may be dead.
            if method.is_endless:
                self.close(Unreachable("it went silent"))
            raise
        finally:
            del self._open_calls[number]

    def on_frame(self, kind: FrameKind, number: int, payload: bytes) -> None:
        call = self._open_calls.get(number)
        if call is None or call.result.done():
            return  # it was cancelled while this was on its way
        method, result, on_item = call
        if kind == FrameKind.RESULT:
            result.set_result(method.decode_result(payload))
        elif kind == FrameKind.ERROR:
            result.set_exception(RemoteError(msgspec.msgpack.decode(payload, type=str)))
        elif kind == FrameKind.ITEM and on_item and method.decode_item:
            on_item(method.decode_item(payload))
        else:
            raise ValueError(f"a {kind.name} frame is out of place")

    def on_closed(self, error: Exception | None) -> None:
        died = error is None or isinstance(error, ConnectionError)
        problem = Died("its process ended") if died else Unreachable(repr(error))
        for call in self._open_calls.values():
            if not call.result.done():
                call.result.set_exception(problem)
