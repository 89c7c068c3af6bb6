"""A prompt that has not ended, with all that is kept of it only in memory."""

import asyncio
import functools
from typing import Any

from amco_ray.service.comfy.front.clients import Clients
from amco_ray.service.comfy.front.file_names import FileRef
from amco_ray.service.comfy.front.narrator import Message, Narrator
from amco_ray.service.comfy.front.needs import GraphNeeds
from amco_ray.service.comfy.front.plain_json import read_json
from amco_ray.service.station.jobs.job import Job
from amco_ray.service.station.jobs.prompt_job import PromptSpec
from amco_ray.service.station.jobs.quota import RoomClaim


class OpenPrompt:
    """An unfinished prompt. It outlasts each of the tasks that try to run it."""

    def __init__(
        self, job: Job, row: bytes, needs: GraphNeeds, room: RoomClaim, clients: Clients
    ) -> None:
        assert isinstance(job.spec, PromptSpec)
        self.job = job
        """Its job, as the store last had it."""
        self.spec = job.spec
        self.row = row
        """Its number, id, graph, extra data and outputs, as the JSON list that /queue shows."""
        self.needs = needs
        self.room = room
        """Its claim on the store, for the files that it makes."""
        self.keys: dict[str, Any] = {}
        """The entries of its `extra_data` that are never stored. A restart loses them."""
        self.secrets: tuple[str, ...] = ()
        self.is_stored = asyncio.Event()
        self.has_ended = asyncio.Event()
        self.narrator: Narrator | None = None
        """It has a narrator only while it counts as running."""
        self.has_started = False
        """Whether its client has heard a start.

        It must then hear an end, even if it waits again.
        """
        self.failed_on: set[str] = set()
        """The servers that could not load it, or had too little memory."""
        self.lost_fetches = 0
        """How often its server went away before its files had been copied."""
        self.copied_files: set[FileRef] = set()
        self.unrunnable_since: float | None = None
        """When it was first found that no server has what it needs any longer."""
        self._clients = clients
        self._run_key = object()

    @property
    def is_running(self) -> bool:
        return self.narrator is not None

    @functools.cached_property
    def node_names(self) -> dict[str, tuple[str, str]]:
        """Each node's class and title, by its id."""
        return _node_names_in(read_json(self.row)[2])

    def begin_run(self) -> Narrator:
        """Count it as running, and tell its client that it starts, unless it runs already."""
        if not self.narrator:
            self.has_started = True
            self._run_key = object()
            self.narrator = Narrator(self.spec.prompt_id, self._tell)
            self.narrator.start()
        return self.narrator

    def end_run(self) -> None:
        """Stop counting it as running, as it has ended or waits again.

        Its client may now hear of its other prompts.
        """
        self.narrator = None
        self._clients.end_run(self.spec.client_id, self._run_key)

    def _tell(self, message: Message) -> None:
        """Send a message to its client, unless the prompt has ended.

        Its task may outlast it by a moment, and would otherwise begin a run that never ends.
        """
        if self.spec.client_id and not self.has_ended.is_set():
            self._clients.tell(self.spec.client_id, self._run_key, message)


def _node_names_in(nodes: dict[str, Any]) -> dict[str, tuple[str, str]]:
    names = {}
    for node_id, node in nodes.items():
        class_type = str(node.get("class_type"))
        meta = node.get("_meta")
        title = meta.get("title") if isinstance(meta, dict) else None
        is_plain = isinstance(title, str) and title.isprintable()
        names[node_id] = (class_type, str(title)[:100] if title and is_plain else class_type)
    return names
