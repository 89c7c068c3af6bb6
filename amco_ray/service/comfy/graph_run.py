"""Running a graph that a caller queued at the ComfyUI port, and collecting its nodes' outputs."""

import json
import time
from collections.abc import Callable, Iterable
from typing import Any

from amco_ray.service.comfy.api import AcceptedPrompt, ComfyApi
from amco_ray.service.comfy.events import Event, EventStream
from amco_ray.service.comfy.graph import Graph
from amco_ray.service.comfy.prompt_run import WAKE_S, ConnectionLost, PromptRun, RunObserver
from amco_ray.service.comfy.timing import PromptTimer
from amco_ray.service.messages import FRAME, GraphResult, PromptEvent, PromptRequest
from amco_ray.service.server_client import ServerBusy, ServerSilent, ServerUnavailable

_STOPS = ("execution_error", "execution_interrupted")
# The station writes these events for its clients itself.
_NOT_PASSED_ON = (*_STOPS, "execution_success", "progress_state")
_POLL_S = 0.5
# A node that holds Python's lock, as some that encode a video do, makes its server deaf meanwhile.
_LONGEST_SILENCE_S = 120.0
_LONGEST_BUSY_S = 15.0  # a proxy says the same of a moment's trouble and of a server that has gone


class _CallersGraph(Graph):
    """A graph that goes to its server just as it came. Its secrets include its caller's keys."""

    def __init__(self, text: str, secrets: Iterable[str]) -> None:
        self._as_sent: dict[str, Any] = json.loads(text)
        self._secrets = tuple(secrets)
        super().__init__(Graph.from_json(self._as_sent).nodes)

    def as_json(self) -> dict[str, Any]:
        return self._as_sent

    def secrets(self) -> Iterable[str]:
        return (*super().secrets(), *self._secrets)


class GraphRun(PromptRun):
    """One graph of a caller's prompt on a server. Its events are passed on as they come."""

    def __init__(
        self,
        api: ComfyApi,
        graph_json: str,
        request: PromptRequest,
        observer: RunObserver,
        on_event: Callable[[PromptEvent], None],
    ) -> None:
        self.graph = _CallersGraph(graph_json, request.secrets)
        timer = PromptTimer(self.graph, request.output_node, time.monotonic())
        super().__init__(api, self.graph, timer, observer)
        self.stop: Event | None = None
        """The event of its error or its interruption, if it had either."""
        self._request = request
        self._pass_on = on_event
        self._outputs: dict[str, Any] = {}

    def run(self, stream: EventStream) -> GraphResult:
        """Raises BadServerReply or ServerUnavailable."""
        try:
            self._queue_and_follow(stream, None, json.loads(self._request.extra_data))
        except ConnectionLost:
            # A new connection would not get its events, so the queue is polled instead. Without
            # the events, its time cannot be learned from.
            self.timer.is_repeat = True
        self._take_history(self._wait_for_history())
        stop = None
        if self.stop:
            stop = PromptEvent(self.stop.kind, self._as_json(self.stop.data).encode())
        return GraphResult(self._as_json(self._outputs), stop)

    def _can_go_on(self, accepted: AcceptedPrompt) -> bool:
        """As in ComfyUI, the valid outputs run, unless one is left out for a missing model.

        Another server may have that model, and could then run the whole graph.
        """
        return not accepted.lacks_weights

    def _on_event(self, event: Event) -> None:
        match event.kind, event.data:
            case "executed", {"node": str(node_id), "output": dict(output)}:
                self._outputs[node_id] = output
            case kind, {"prompt_id": _} if kind in _STOPS:
                self.stop = event
        if event.kind == FRAME:
            self._pass_on(PromptEvent(FRAME, event.data["frame"]))
        elif event.kind not in _NOT_PASSED_ON and event.kind.isprintable():
            self._pass_on(PromptEvent(event.kind, self._as_json(event.data).encode()))

    def _wait_for_history(self) -> dict[str, Any] | None:
        """Wait until the prompt has left the queue, and return its entry in the history.

        That is None if the prompt is known to have ended, and someone has already cleared the
        history.
        """
        answered_at = time.monotonic()
        while True:
            try:
                if self.sent.has_ended or not self._is_in_queue():
                    return self._read_history()
                answered_at = time.monotonic()
            except (ServerSilent, ServerBusy) as error:
                is_busy = isinstance(error, ServerBusy)
                patience_s = _LONGEST_BUSY_S if is_busy else _LONGEST_SILENCE_S
                if time.monotonic() > answered_at + patience_s:
                    raise
            for _ in range(round(_POLL_S / WAKE_S)):
                self._observer.on_wait()
                time.sleep(WAKE_S)

    def _is_in_queue(self) -> bool:
        """Ask whether it still waits or runs. If its start was missed, that is noted now."""
        queued = self._api.our_queue().get(self.sent.token)
        if queued and queued.is_running and not self.timer.has_started:
            start = Event("execution_start", {}, time.monotonic())
            self.timer.note(start)
            self._observer.on_start(follows_others=True)
            self._on_event(start)
        return bool(queued)

    def _read_history(self) -> dict[str, Any] | None:
        assert self.sent.prompt_id
        entry = self._api.history_of(self.sent.prompt_id)
        if not (entry or self.sent.has_ended):
            raise ServerUnavailable("it has restarted")
        self.sent.has_ended = True
        return entry

    def _take_history(self, entry: dict[str, Any] | None) -> None:
        """Complete the result from the history, which has what the events may lack.

        An older server, for one, sends no event for an output that was cached.
        """
        match entry:
            case {"outputs": dict(outputs)}:
                self._outputs = outputs
        match entry:
            case {"status": {"messages": [*_, [str(kind), dict(data)]]}} if kind in _STOPS:
                self.stop = Event(kind, data, time.monotonic())

    def _as_json(self, value: object) -> str:
        """JSON with no key in it. An error lists its node's inputs, and keys are among them."""
        return json.dumps(self._without_keys(value))

    def _without_keys(self, value: object) -> object:
        if isinstance(value, str):
            return self._api.server.without_secrets(value, self._request.secrets)
        if isinstance(value, list):
            return [self._without_keys(item) for item in value]
        if isinstance(value, dict) and {"filename", "type"} <= value.keys():
            return value  # a short password may be a word of its name, by which it is fetched
        if isinstance(value, dict):
            return {name: self._without_keys(item) for name, item in value.items()}
        return value
