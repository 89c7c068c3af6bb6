"""Running a graph of our own making, for the one picture that it draws."""

import time
from typing import Any

from amco_ray.service.comfy.api import ComfyApi
from amco_ray.service.comfy.events import Event, EventStream
from amco_ray.service.comfy.frames import PNG_PREVIEW
from amco_ray.service.comfy.graph import Graph, Link
from amco_ray.service.comfy.prompt_run import PromptRun, RunObserver
from amco_ray.service.comfy.timing import PromptTimer
from amco_ray.service.messages import FRAME
from amco_ray.service.server_client import BadServerReply, ServerDied

SENDS_PICTURE = "SaveImageWebsocket"  # it writes no file
PREVIEWS_PICTURE = "PreviewImage"  # it writes one in the server's temporary folder

_OUTPUT_NODE = "amco-output"


class PictureRun(PromptRun):
    """One prompt on a server, followed from its queueing to its picture."""

    def __init__(
        self, api: ComfyApi, graph: Graph, picture: Link, output_class: str, observer: RunObserver
    ) -> None:
        """`picture` is the link to be fetched, by a node of `output_class` that this adds."""
        with_output = graph.copy()
        with_output.add(_OUTPUT_NODE, output_class, images=picture)
        timer = PromptTimer(graph, picture.node, time.monotonic())
        super().__init__(api, with_output, timer, observer)
        self._output_class = output_class
        self.picture_count = 0
        self._first_picture: bytes | None = None
        self._files: Any = None
        self._failure: Exception | None = None

    def run(self, stream: EventStream, number: float | None) -> bytes | None:
        """Run the graph, and return its first picture, or None if it gave none.

        `number` is a place in the server's queue. Raises BadServerReply, ServerUnavailable or
        ConnectionLost.
        """
        self._queue_and_follow(stream, number)
        if self._failure:
            raise self._failure
        return self._first_picture if self._output_class == SENDS_PICTURE else self._download()

    def _on_event(self, event: Event) -> None:
        if "prompt_id" not in event.data:
            return
        is_of_output = event.data.get("node") == _OUTPUT_NODE
        match event.kind:
            case "executed" if is_of_output:
                self._files = event.data.get("output")
            case "execution_error":
                self._failure = BadServerReply(self.describe_error(event.data))
            case "execution_interrupted":
                self._failure = ServerDied("our prompt was interrupted on it")
            case kind if kind == FRAME and is_of_output:
                if (frame := event.data["frame"]).startswith(PNG_PREVIEW):
                    self._first_picture = self._first_picture or frame[len(PNG_PREVIEW) :]
                    self.picture_count += 1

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
