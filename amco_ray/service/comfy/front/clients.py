"""The clients' websockets, and the order in which they hear of their prompts."""

import asyncio
import itertools
from collections.abc import Hashable
from dataclasses import dataclass, field

from amco_ray.service.comfy import frames
from amco_ray.service.comfy.front.narrator import Message

_MAX_UNSENT_BYTES = 2**27  # for one websocket, and for one run that waits to be told


class _Outbox:
    """Messages that wait to be sent. Of those that replace one another, it keeps the latest."""

    def __init__(self) -> None:
        self._messages: dict[Hashable, Message] = {}
        self._numbers = itertools.count()
        self.size_bytes = 0

    def __bool__(self) -> bool:
        return bool(self._messages)

    def put(self, message: Message, may_replace: bool) -> None:
        key = message.replaces if may_replace and message.replaces else next(self._numbers)
        if older := self._messages.pop(key, None):
            self.size_bytes -= len(older.data)
        self._messages[key] = message
        self.size_bytes += len(message.data)

    def take(self) -> Message:
        message = self._messages.pop(next(iter(self._messages)))
        self.size_bytes -= len(message.data)
        return message


class Connection:
    """One websocket of a client, as a queue of what it is to be sent."""

    _BEHIND_BYTES = 2**20  # a client that is this far behind misses steps and previews

    def __init__(self) -> None:
        self.takes_preview_metadata = False
        self._outbox = _Outbox()
        self._has_messages = asyncio.Event()

    def send(self, message: Message) -> None:
        if self._outbox.size_bytes <= _MAX_UNSENT_BYTES:
            self._outbox.put(message, may_replace=self._outbox.size_bytes > self._BEHIND_BYTES)
            self._has_messages.set()

    async def next_message(self) -> str | bytes | None:
        """Wait for the next message to send.

        Returns None once the client has fallen so far behind that messages were lost. Its websocket
        must then be closed.
        """
        while not self._outbox:
            self._has_messages.clear()
            await self._has_messages.wait()
        if self._outbox.size_bytes > _MAX_UNSENT_BYTES:
            return None
        data, metadata, _ = self._outbox.take()
        if metadata and self.takes_preview_metadata and isinstance(data, bytes):
            return frames.with_metadata(data, metadata)
        return data


@dataclass
class _Run:
    """The messages of one run that its client has not yet been told of."""

    held: _Outbox = field(default_factory=_Outbox)
    has_ended: bool = False


class Clients:
    """All the connected clients, and the messages that are held back for them.

    One client's prompts may run on several workers at once. But a client follows only one run at a
    time, and a preview does not name its prompt. So it hears one run from start to end, and the
    messages of its other runs are held until then.
    """

    def __init__(self) -> None:
        self._connections: dict[str, set[Connection]] = {}
        self._runs: dict[str, dict[Hashable, _Run]] = {}  # the first of each is being told

    def __len__(self) -> int:
        return sum(map(len, self._connections.values()))

    def connect(self, client_id: str) -> Connection:
        connection = Connection()
        self._connections.setdefault(client_id, set()).add(connection)
        return connection

    def disconnect(self, client_id: str, connection: Connection) -> None:
        self._connections[client_id].remove(connection)
        if not self._connections[client_id]:
            del self._connections[client_id]

    def broadcast(self, message: Message) -> None:
        for client_id in self._connections:
            self._send(client_id, message)

    def tell(self, client_id: str, run_key: Hashable, message: Message) -> None:
        """Send a message of one run, or hold it while the client is hearing of another.

        Nothing is held for a client that is not connected. As in ComfyUI, it can read the history.
        """
        runs = self._runs.setdefault(client_id, {})
        run = runs.setdefault(run_key, _Run())
        if next(iter(runs)) == run_key:
            self._send(client_id, message)
        elif client_id in self._connections and (
            isinstance(message.data, str) or run.held.size_bytes < _MAX_UNSENT_BYTES / 2
        ):
            run.held.put(message, may_replace=True)

    def end_run(self, client_id: str, run_key: Hashable) -> None:
        """Mark a run as ended.

        If the client was hearing of it, the client now gets the other runs that have ended, and
        then starts to follow the oldest that has not.
        """
        runs = self._runs.get(client_id, {})
        if run_key not in runs:
            return
        runs[run_key].has_ended = True
        if next(iter(runs)) != run_key:
            return
        for key in [key for key, run in runs.items() if run.has_ended]:
            self._send_held(client_id, runs.pop(key))
        if runs:
            self._send_held(client_id, next(iter(runs.values())))
        else:
            del self._runs[client_id]

    def _send_held(self, client_id: str, run: _Run) -> None:
        while run.held:
            self._send(client_id, run.held.take())

    def _send(self, client_id: str, message: Message) -> None:
        for connection in self._connections.get(client_id, ()):
            connection.send(message)
