"""Following one prompt on a server, from queueing it until its picture is back."""

import time
import uuid
from queue import Empty, SimpleQueue
from typing import Any, Protocol

from amco_ray.service.comfy.api import ComfyApi, PromptRefused
from amco_ray.service.comfy.cleaner import SentPrompt
from amco_ray.service.comfy.events import CLOSED, PICTURE, Event, EventStream
from amco_ray.service.comfy.graph import Graph, Link
from amco_ray.service.comfy.timing import PromptTimer
from amco_ray.service.server_client import BadServerReply, ServerDied, ServerUnavailable

SENDS_PICTURE = "SaveImageWebsocket"  # it writes no file
PREVIEWS_PICTURE = "PreviewImage"  # it writes one in the server's temporary folder

_OUTPUT_NODE = "amco-output"
_WAKE_S = 0.05  # how soon a cancellation is noticed
_QUEUE_CHECK_S = 1.0  # while it waits, a change in the queue is looked into after this long


class ConnectionLost(Exception):
    """The websocket closed. The prompt may still be running, but nothing more will be heard."""


class RunObserver(Protocol):
    """Whoever waits for a prompt. Any of these may raise, to give it up."""

    def on_wait(self) -> None:
        """It is called often, and is no sign of progress."""

    def on_queue(self, is_next: bool) -> None:
        """The server's queue has changed. With `is_next`, it holds nobody else's prompt."""

    def on_start(self, follows_others: bool) -> None:
        """Other people's prompts, if it follows any, may have pushed its model off the device."""

    def on_node(self, loads_weights: bool) -> None: ...

    def on_step(self, share_done: float) -> None: ...


class PromptRun:
    """One prompt on a server, followed from its queueing to its picture."""

    def __init__(
        self, api: ComfyApi, graph: Graph, picture: Link, output_class: str, observer: RunObserver
    ) -> None:
        """`picture` is the link to be fetched, by a node of `output_class` that this adds."""
        self._api = api
        self._graph = graph.copy()
        self._graph.add(_OUTPUT_NODE, output_class, images=picture)
        self._observer = observer
        self._output_class = output_class
        self.sent = SentPrompt(token=str(uuid.uuid4()))
        self.number: float | None = None
        self.timer = PromptTimer(graph, picture.node, time.monotonic())
        self.picture_count = 0
        self._first_picture: bytes | None = None
        self._files: Any = None
        self._failure: Exception | None = None

    def run(self, stream: EventStream, number: float | None) -> bytes | None:
        """The first of its pictures, if it gave any. `number` is a place in the server's queue.

        Raises BadServerReply, ServerUnavailable or ConnectionLost.
        """
        with stream.listening() as events:
            try:
                accepted = self._api.queue_prompt(
                    self._graph, stream.client_id, self.sent.token, number
                )
            except PromptRefused:
                self.sent.has_ended = True
                raise
            self.sent.prompt_id = accepted.prompt_id
            self.number = accepted.number
            try:
                if accepted.problem:
                    raise BadServerReply(accepted.problem)
                self._follow(stream, events)
            finally:
                stream.backlog.ours_is_leaving = not (self.timer.has_started or self.sent.has_ended)
        if self._failure:
            raise self._failure
        return self._first_picture if self._output_class == SENDS_PICTURE else self._download()

    def _is_known_to_server(self) -> bool:
        """Whether the server has it, in its queue or in its history."""
        assert self.sent.prompt_id
        is_queued = self.sent.token in self._api.our_queue()
        return is_queued or bool(self._api.history_of(self.sent.prompt_id))

    def _follow(self, stream: EventStream, events: "SimpleQueue[Event]") -> None:
        check_queue_at: float | None = time.monotonic() + _QUEUE_CHECK_S
        while not self.sent.has_ended:
            self._observer.on_wait()
            try:
                event = events.get(timeout=_WAKE_S)
            except Empty:
                if check_queue_at and time.monotonic() > check_queue_at:
                    check_queue_at = None
                    self._check_still_queued()
                continue
            if event.kind == CLOSED:
                raise ConnectionLost
            if event.kind == "status":
                check_queue_at = check_queue_at or event.at + _QUEUE_CHECK_S
                if not self.timer.has_started:
                    self._observer.on_queue(is_next=not stream.backlog.prompts)
            elif event.data.get("prompt_id") == self.sent.prompt_id:
                self._take(event, stream)

    def _check_still_queued(self) -> None:
        """Someone may clear the server's queue, and no event says whose prompts went with it."""
        if not (self.timer.has_started or self._is_known_to_server()):
            self.sent.has_ended = True
            raise ServerUnavailable("someone removed our prompt from its queue")

    def _take(self, event: Event, stream: EventStream) -> None:
        self.timer.note(event)
        node_id = event.data.get("node")
        match event.kind:
            case "execution_start":
                self.timer.follows_others = stream.backlog.ours_follows_others
                self._observer.on_start(self.timer.follows_others)
            case "executing" if node_id is None:  # only this says that its history is written
                self.sent.has_ended = True
            case "executing":
                node = self._graph.nodes.get(str(node_id))
                self._observer.on_node(loads_weights=bool(node and node.loads_weights))
            case "progress":
                self._observer.on_step(self.timer.share_done)
            case "executed" if node_id == _OUTPUT_NODE:
                self._files = event.data.get("output")
            case "execution_error":
                self._failure = self._node_error(event.data)
            case "execution_interrupted":
                self._failure = ServerDied("our prompt was interrupted on it")
            case kind if kind == PICTURE and node_id == _OUTPUT_NODE:
                self._first_picture = self._first_picture or event.data["png"]
                self.picture_count += 1

    def _node_error(self, error: dict[str, Any]) -> BadServerReply:
        """The event's traceback and inputs are left out, since they may hold paths and keys."""
        cause = f"{error.get('exception_type', 'Error')}: {error.get('exception_message', '')}"
        is_memory = "outofmemory" in cause.lower().replace(" ", "")
        node = self._graph.describe(str(error.get("node_id")))
        subject = f"{node} {'ran out of memory' if is_memory else 'failed'}"
        return BadServerReply(self._api.error_text(self._graph, subject, cause))

    def _download(self) -> bytes | None:
        assert self.sent.prompt_id
        files = self._files
        if not files:  # an older server sends no event for an output that it has cached
            match self._api.history_of(self.sent.prompt_id):
                case {"outputs": dict(outputs)}:
                    files = outputs.get(_OUTPUT_NODE)
        match files:
            case {"images": [first, *others]}:
                self.picture_count = 1 + len(others)
                return self._api.download(first)
        return None
