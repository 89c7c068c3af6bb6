"""One ComfyUI server, as a place where graphs are run."""

import contextlib
import threading
import time
import uuid
from collections.abc import Callable, Iterator
from typing import NamedTuple

from amco_ray.pictures.recipes import Source
from amco_ray.service.comfy.api import ComfyApi
from amco_ray.service.comfy.cleaner import PromptCleaner
from amco_ray.service.comfy.events import EventStream
from amco_ray.service.comfy.graph import Graph, Link
from amco_ray.service.comfy.graph_run import GraphRun
from amco_ray.service.comfy.node_classes import NodeClasses
from amco_ray.service.comfy.parts import Uploads
from amco_ray.service.comfy.picture_run import PREVIEWS_PICTURE, SENDS_PICTURE, PictureRun
from amco_ray.service.comfy.prompt_run import ConnectionLost, PromptRun, RunObserver
from amco_ray.service.comfy.timing import PromptTimer
from amco_ray.service.messages import GraphResult
from amco_ray.service.server_client import (
    BadServerReply,
    ServerClient,
    ServerDied,
    ServerUnavailable,
)

_MAX_DROPS = 4  # of the websocket, while one graph waits, and again while it runs
_DROPS_BEFORE_FILE = 2  # after so many in mid-run, the picture may be what a proxy will not pass


class RunResult(NamedTuple):
    """What a server made of one graph."""

    png: bytes
    picture_count: int
    """How many pictures it made. `png` is the first of them."""
    timer: PromptTimer


class ComfyServer:
    """Runs one graph at a time on a server that other people may be using too.

    One thread may upload and run graphs, while another calls `refresh`. All of these raise
    ServerUnavailable or BadServerReply.
    """

    def __init__(self, client: ServerClient, on_backlog_change: Callable[[], None]) -> None:
        self.api = ComfyApi(client)
        self.classes = NodeClasses(self.api)
        self._on_backlog_change = on_backlog_change
        self._cleaner = PromptCleaner(self.api)
        self._stream: EventStream | None = None
        self._connecting = threading.Lock()
        self._can_send_pictures = True
        self._upload_stem = f"amco-ray-{uuid.uuid4().hex[:12]}"

    def refresh(self) -> None:
        """Connect if need be, forget its lists of files, and remove any prompts that we left."""
        self._open_stream()
        self.classes.forget_files()
        self._cleaner.clean()

    def others_backlog_s(self, guess_s: float) -> float:
        stream = self._stream
        if not (stream and stream.is_open):
            return 0.0
        return stream.backlog.backlog_s(guess_s, time.monotonic())

    def upload(self, source: Source) -> Uploads:
        """Send a picture and any mask.

        They replace the last ones, since no route deletes a file.
        """
        image = self.api.upload(f"{self._upload_stem}-image.png", source.image)
        if not source.mask:
            return Uploads(image, None)
        return Uploads(image, self.api.upload(f"{self._upload_stem}-mask.png", source.mask))

    def run(self, graph: Graph, picture: Link, observer: RunObserver) -> RunResult:
        """Run a graph of our own making, and return its picture.

        If the websocket drops, the graph is queued again in the same place. A server that has drawn
        it has it cached, and does not draw it again. If the picture does not come through the
        websocket, it is asked for as a file.
        """
        runs: list[PictureRun] = []
        needs_file = False
        drops_while_waiting = 0
        drops_in_mid_run = 0
        try:
            while max(drops_while_waiting, drops_in_mid_run) < _MAX_DROPS:
                stream = self._open_stream()
                number = runs[-1].number if runs else None
                output_class = PREVIEWS_PICTURE if needs_file else self._output_class()
                run = PictureRun(self.api, graph, picture, output_class, observer)
                run.timer.is_repeat = bool(runs)
                runs.append(run)
                try:
                    png = run.run(stream, number)
                except ConnectionLost:
                    had_begun = self._reconnect_after(run)
                    if had_begun:
                        drops_in_mid_run += 1
                    else:
                        drops_while_waiting += 1
                    if drops_in_mid_run >= _DROPS_BEFORE_FILE:
                        needs_file = True
                    continue
                if png:
                    if needs_file:  # a proxy may not pass binary frames, or large ones
                        self._can_send_pictures = False
                    return RunResult(png, run.picture_count, run.timer)
                if output_class != SENDS_PICTURE:
                    source = graph.describe(picture.node)
                    raise BadServerReply(
                        f"it ran only a part of the graph: {source} gave no picture"
                    )
                needs_file = True
            problem = "it keeps dropping its websocket"
            raise ServerDied(problem) if drops_in_mid_run else ServerUnavailable(problem)
        finally:
            for run in runs:
                self._cleaner.discard(run.sent)

    def run_graph(self, run: GraphRun) -> GraphResult:
        """Run a caller's graph.

        It is never queued twice, as its nodes may charge or write files.
        """
        stream = self._open_stream()
        try:
            with _outage_as_death_if_started(run):
                return run.run(stream)
        finally:
            self._cleaner.discard(run.sent)

    def _reconnect_after(self, run: PromptRun) -> bool:
        """Connect again after a drop, and return whether the prompt had begun.

        The server is asked for that, since a drop can lose the last events.
        """
        with _outage_as_death_if_started(run):
            self._open_stream()
            return not self._remove_if_waiting(run)

    def _remove_if_waiting(self, run: PromptRun) -> bool:
        """Delete the prompt if it still waits, and return whether it did.

        Its place in the queue is then free for the next try.
        """
        assert run.sent.prompt_id
        queued = self.api.our_queue().get(run.sent.token)
        if queued and not queued.is_running:
            self.api.delete_from_queue(queued.prompt_id)
            return True
        if not (queued or self.api.history_of(run.sent.prompt_id)):
            raise ServerUnavailable("it has restarted")  # so our uploads and its numbering are gone
        return False

    def _output_class(self) -> str:
        can_send = self._can_send_pictures and self.classes.has(SENDS_PICTURE)
        return SENDS_PICTURE if can_send else PREVIEWS_PICTURE

    def _open_stream(self) -> EventStream:
        """The websocket, opened again if it has closed.

        The server may then have restarted as another version, so all that we knew of it is
        forgotten.
        """
        with self._connecting:
            if not (self._stream and self._stream.is_open):
                self.api.identify()
                self._stream = EventStream(self.api.server, self._on_backlog_change)
                self.classes.forget_all()
                self._can_send_pictures = True
            return self._stream


@contextlib.contextmanager
def _outage_as_death_if_started(run: PromptRun) -> Iterator[None]:
    """Raise ServerDied for an outage under a running prompt, since that may have caused it."""
    try:
        yield
    except ServerUnavailable as error:
        if run.timer.has_started:
            raise ServerDied(str(error)) from None
        raise
