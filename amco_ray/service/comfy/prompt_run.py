"""Following one prompt on a server, from queueing it until it has ended."""

import time
import uuid
from queue import Empty, SimpleQueue
from typing import Any, Protocol

from amco_ray.service.comfy.api import AcceptedPrompt, ComfyApi, PromptRefused
from amco_ray.service.comfy.cleaner import SentPrompt
from amco_ray.service.comfy.events import CLOSED, Event, EventStream
from amco_ray.service.comfy.graph import Graph
from amco_ray.service.comfy.timing import PromptTimer
from amco_ray.service.server_client import BadServerReply, ServerUnavailable

WAKE_S = 0.05  # how soon a cancellation is noticed
_QUEUE_CHECK_S = 1.0  # while it waits, a change in the queue is looked into after this long


class ConnectionLost(Exception):
    """The websocket closed. The prompt may still be running, but nothing more will be heard."""


class RunObserver(Protocol):
    """The one who waits for a prompt. Any of its methods may raise, to give the prompt up."""

    def on_wait(self) -> None:
        """This is called many times a second, and is no sign of progress."""

    def on_queue(self, is_next: bool) -> None:
        """The server's queue has changed. With `is_next`, it holds nobody else's prompt."""

    def on_start(self, follows_others: bool) -> None:
        """The prompt has started. With `follows_others`, its model may have left the device."""

    def on_node(self, loads_weights: bool) -> None: ...

    def on_step(self, share_done: float) -> None: ...


class PromptRun:
    """One prompt on a server, followed to its end. A subclass keeps what it wants of the events."""

    def __init__(
        self, api: ComfyApi, graph: Graph, timer: PromptTimer, observer: RunObserver
    ) -> None:
        self._api = api
        self._graph = graph
        self._observer = observer
        self.sent = SentPrompt(token=str(uuid.uuid4()))
        self.number: float | None = None
        self.timer = timer

    def _on_event(self, event: Event) -> None:
        raise NotImplementedError

    def _can_go_on(self, accepted: AcceptedPrompt) -> bool:
        """Whether to let a prompt run, though the server has accepted only a part of it."""
        return False

    def _queue_and_follow(
        self, stream: EventStream, number: float | None, extra_data: dict[str, Any] | None = None
    ) -> None:
        """Queue the prompt, and handle its events until it has ended.

        `number` is a place in the server's queue. Raises BadServerReply, ServerUnavailable or
        ConnectionLost.
        """
        with stream.listening() as events:
            try:
                accepted = self._api.queue_prompt(
                    self._graph, stream.client_id, self.sent.token, number, extra_data
                )
            except PromptRefused:
                self.sent.has_ended = True
                raise
            self.sent.prompt_id = accepted.prompt_id
            self.number = accepted.number
            try:
                if accepted.problem and not self._can_go_on(accepted):
                    raise BadServerReply(accepted.problem)
                self._follow(stream, events)
            finally:
                stream.backlog.ours_is_leaving = not (self.timer.has_started or self.sent.has_ended)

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
                event = events.get(timeout=WAKE_S)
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
                self._handle_our_event(event, stream)
            elif "prompt_id" not in event.data and self.timer.has_started:
                self._on_event(event)  # a custom node's message, which names no prompt

    def _check_still_queued(self) -> None:
        """Someone may clear the server's queue, and no event says whose prompts went with it."""
        if not (self.timer.has_started or self._is_known_to_server()):
            self.sent.has_ended = True
            raise ServerUnavailable("someone removed our prompt from its queue")

    def _handle_our_event(self, event: Event, stream: EventStream) -> None:
        self.timer.note(event)
        node_id = event.data.get("node")
        match event.kind:
            case "execution_start":
                self.timer.follows_others = stream.backlog.ours_follows_others
                self._observer.on_start(self.timer.follows_others)
            case "executing" if node_id is None:  # only this says that its history is written
                self.sent.has_ended = True
                return
            case "executing":
                node = self._graph.nodes.get(str(node_id))
                self._observer.on_node(loads_weights=bool(node and node.loads_weights))
            case "progress":
                self._observer.on_step(self.timer.share_done)
        self._on_event(event)

    def describe_error(self, error: dict[str, Any]) -> str:
        """A message for an `execution_error`.

        The event's traceback and inputs are left out, since they may hold paths and keys.
        """
        node = self._graph.describe(str(error.get("node_id")))
        subject = f"{node} {'ran out of memory' if is_out_of_memory(error) else 'failed'}"
        return self._api.error_text(self._graph, subject, _cause_of(error))


def is_out_of_memory(error: dict[str, Any]) -> bool:
    """Whether the data of an `execution_error` say that the server ran out of memory."""
    return "outofmemory" in _cause_of(error).lower().replace(" ", "")


def _cause_of(error: dict[str, Any]) -> str:
    return f"{error.get('exception_type', 'Error')}: {error.get('exception_message', '')}"
