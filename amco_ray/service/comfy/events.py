"""A server's websocket, on which it tells of its queue, and of our prompts' steps."""

import contextlib
import json
import logging
import socket
import threading
import time
import uuid
from collections.abc import Callable, Iterator
from queue import SimpleQueue
from typing import Any, NamedTuple
from urllib.parse import urlsplit

from websockets.exceptions import InvalidStatus, WebSocketException
from websockets.sync.client import ClientConnection, connect

from amco_ray.service.comfy.backlog import OthersBacklog
from amco_ray.service.messages import FRAME
from amco_ray.service.server_client import (
    CONNECT_TIMEOUT_S,
    LISTING_TIMEOUT_S,
    MAX_REPLY_BYTES,
    ServerClient,
    ServerUnavailable,
    check_available,
)

CLOSED = "closed"
"""The kind of event that says the connection has closed.

All other kinds but FRAME are the server's.
"""

_PING_S = 5.0
_PING_TIMEOUT_S = 20.0  # a server that is loading a model can be deaf for several seconds
_MAX_QUEUE_LENGTH = 10**6  # a longer one is garbage

# At its debug level, the library would log the header that holds the server's key. This logger is
# not registered by name, so no configuration of logging can turn it on.
_library_logger = logging.Logger("websockets", level=logging.CRITICAL)


class Event(NamedTuple):
    """One message from a server."""

    kind: str
    data: dict[str, Any]
    at: float


class EventStream:
    """One websocket to a server, with a thread that reads it until it closes.

    Every stream has a new client id. With a reused id, the server would forget the new connection
    when it noticed that the old one had gone.
    """

    def __init__(self, server: ServerClient, on_backlog_change: Callable[[], None]) -> None:
        """Raises ServerUnavailable."""
        self.client_id = uuid.uuid4().hex
        self.backlog = OthersBacklog()
        self.is_open = True
        self._on_backlog_change = on_backlog_change
        self._listener: SimpleQueue[Event] | None = None
        self._executing: dict[str, Any] = {}
        self._closing = contextlib.ExitStack()
        try:
            connection = self._connect(server)
            # Once it has greeted us, it has our id, and no event for that can be missed.
            self._handle_message(connection.recv(LISTING_TIMEOUT_S))
        except (OSError, ValueError, WebSocketException) as error:
            self.close()
            raise _why_unavailable(error) from None
        threading.Thread(target=self._read, args=(connection,), name="comfy", daemon=True).start()

    def close(self) -> None:
        self.is_open = False
        self._closing.close()

    @contextlib.contextmanager
    def listening(self) -> Iterator["SimpleQueue[Event]"]:
        """Give a queue of all events from now on, while one prompt of ours is on the server."""
        events: SimpleQueue[Event] = SimpleQueue()
        self._listener = events
        self.backlog.ours_is_queued = True
        if not self.is_open:
            events.put(Event(CLOSED, {}, time.monotonic()))
        try:
            yield events
        finally:
            self._listener = None
            self.backlog.ours_is_queued = False

    def _connect(self, server: ServerClient) -> ClientConnection:
        """We open the socket ourselves, so that the library follows no proxy and no redirect."""
        address = urlsplit(server.url)
        is_secure = address.scheme == "https"
        port = address.port or (443 if is_secure else 80)
        tcp_socket = socket.create_connection((address.hostname, port), CONNECT_TIMEOUT_S)
        self._closing.enter_context(tcp_socket)
        tcp_socket.settimeout(None)
        connecting = connect(
            f"{'wss' if is_secure else 'ws'}://{address.netloc}{address.path}"
            f"/ws?clientId={self.client_id}",
            sock=tcp_socket,
            ssl=server.tls,
            additional_headers=server.headers,
            compression=None,
            proxy=None,
            open_timeout=LISTING_TIMEOUT_S,
            ping_interval=_PING_S,
            ping_timeout=_PING_TIMEOUT_S,
            close_timeout=1.0,
            max_size=MAX_REPLY_BYTES,
            logger=_library_logger,
        )
        return self._closing.enter_context(connecting)

    def _read(self, connection: ClientConnection) -> None:
        try:
            with contextlib.suppress(WebSocketException):
                for message in connection:
                    self._handle_message(message)
        finally:
            self.is_open = False
            self._pass_on(CLOSED, {})
            self.close()

    def _handle_message(self, message: str | bytes) -> None:
        if isinstance(message, bytes):
            # A frame names neither its prompt nor its node.
            self._pass_on(FRAME, self._executing | {"frame": message})
            return
        try:
            parsed = json.loads(message)
        except (ValueError, RecursionError):
            return
        match parsed:  # custom nodes send messages of any form
            case {"type": "status", "data": {"status": {"exec_info": {"queue_remaining": int(n)}}}}:
                if 0 <= n <= _MAX_QUEUE_LENGTH:
                    self._on_queue_length(n)
            case {"type": str(kind)} if kind in (CLOSED, FRAME, "status"):
                pass
            case {"type": str(kind), "data": {"prompt_id": str()} as data}:
                self._on_prompt_event(kind, data)
            case {"type": str(kind), "data": dict(data)}:
                self._pass_on(kind, data)

    def _on_prompt_event(self, kind: str, data: dict[str, Any]) -> None:
        """A server tells of a prompt's start and its nodes only to the client that queued it."""
        if kind == "execution_start":
            self.backlog.on_ours_started(time.monotonic())
        elif kind == "executing":
            if "node" not in data:
                return
            self._executing = data
            if data["node"] is None:
                self.backlog.on_ours_ended(time.monotonic())
        self._pass_on(kind, data)

    def _on_queue_length(self, length: int) -> None:
        before = self.backlog.prompts
        self.backlog.on_queue_length(length, time.monotonic())
        self._pass_on("status", {})
        if self.backlog.prompts != before:
            self._on_backlog_change()

    def _pass_on(self, kind: str, data: dict[str, Any]) -> None:
        if listener := self._listener:
            listener.put(Event(kind, data, time.monotonic()))


def _why_unavailable(error: Exception) -> ServerUnavailable:
    if isinstance(error, OSError):
        return ServerUnavailable(f"it does not answer ({type(error).__name__})")
    if isinstance(error.__cause__, InvalidStatus):  # a redirect
        error = error.__cause__
    cause = type(error).__name__
    if isinstance(error, InvalidStatus):
        check_available(error.response.status_code)
        cause = f"status {error.response.status_code}"
    return ServerUnavailable(f"it refuses a websocket ({cause}); a proxy before it must pass /ws")
