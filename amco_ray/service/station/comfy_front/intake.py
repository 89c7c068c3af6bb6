"""Examining a new prompt: whether it is valid, which servers can run it, and what it will cost."""

import asyncio
import contextlib
from collections.abc import Sequence
from dataclasses import dataclass, field
from pathlib import Path, PurePosixPath
from typing import NamedTuple

from amco_ray.core.cost import Shape
from amco_ray.pictures.decoding import size_in_header
from amco_ray.pictures.picture import Size
from amco_ray.service.comfy.front import graph_cost
from amco_ray.service.comfy.front.definitions import NodeDefinitions
from amco_ray.service.comfy.front.errors import ComfyError
from amco_ray.service.comfy.front.file_names import FileRef
from amco_ray.service.comfy.front.input_files import FileMention, file_mentions
from amco_ray.service.comfy.front.limits import check_limits
from amco_ray.service.comfy.front.needs import GraphNeeds
from amco_ray.service.comfy.front.splitting import PART_CLASS, SplittableBatch, splittable_batch
from amco_ray.service.comfy.front.submission import Submission
from amco_ray.service.comfy.front.validation import CheckedGraph, check_graph
from amco_ray.service.comfy.graph import Graph, Input, comparable_name
from amco_ray.service.server_client import BadServerReply, ServerUnavailable
from amco_ray.service.station.comfy_front.front_server import FrontServer
from amco_ray.service.station.comfy_front.results import ResultFiles
from amco_ray.service.station.comfy_front.servers import (
    FrontServers,
    no_server_answers,
    no_server_can_run,
)
from amco_ray.service.station.comfy_front.uploads import UploadStore
from amco_ray.service.station.jobs.prompt_job import InputFile
from amco_ray.service.station.station import Station

_MAX_STORED_FILES = 5000  # in one graph, with those in its folders
_MAX_SERVER_FILES = 100  # in one graph; every server is asked for each
_MAX_PIXELS = 2**50  # far above any real graph, and within what a message can hold
_LONGEST_MODEL_NAME = 300
_HEADER_BYTES = 2**20


class ExaminedPrompt(NamedTuple):
    """A prompt that some server can run."""

    checked: CheckedGraph
    needs: GraphNeeds
    able_servers: tuple[str, ...]
    inputs: tuple[InputFile, ...]
    canvas: graph_cost.Canvas
    batch: SplittableBatch | None
    shape: Shape


@dataclass
class _FoundFiles:
    """Where the files are that a graph names."""

    stored: list[InputFile] = field(default_factory=list)
    on_servers: dict[Input, tuple[str, list[str]]] = field(default_factory=dict)
    """For each file that we do not have, its name and the servers that have it."""
    exists: dict[Input, bool] = field(default_factory=dict)


class Intake:
    """Examines new prompts. Its methods raise ComfyError."""

    def __init__(
        self, station: Station, servers: FrontServers, uploads: UploadStore, results: ResultFiles
    ) -> None:
        self._station = station
        self._servers = servers
        self._uploads = uploads
        self._results = results

    async def examine(self, submission: Submission) -> ExaminedPrompt:
        """Examine a prompt against the servers' lists.

        If that finds any fault, the lists may be out of date. They are then fetched again, and if
        they have changed, the prompt is examined once more.
        """
        definitions = self._servers.definitions
        verdict = await self._verdict_on(submission)
        if isinstance(verdict, ComfyError) or verdict.checked.node_errors:
            await self._servers.refresh()
            if self._servers.definitions != definitions:
                verdict = await self._verdict_on(submission)
        if not isinstance(verdict, ComfyError):
            return verdict
        if unheard := [server.name for server in self._servers.unheard]:
            note = f"These servers have not yet answered: {', '.join(unheard)}"
            verdict.error["details"] = f"{verdict.error['details']}\n{note}".strip()
        raise verdict

    async def _verdict_on(self, submission: Submission) -> ExaminedPrompt | ComfyError:
        try:
            return await self._examine(submission)
        except ComfyError as error:
            return error

    async def _examine(self, submission: Submission) -> ExaminedPrompt:
        servers = {
            server.name: server.definitions for server in self._servers.known if server.definitions
        }
        if not servers:
            raise no_server_answers()
        mentions = file_mentions(submission.graph, list(servers.values()))
        files = await self._find_files(await asyncio.to_thread(list, mentions))
        return await asyncio.to_thread(self._check, submission, servers, files)

    def _check(
        self, submission: Submission, servers: dict[str, NodeDefinitions], files: _FoundFiles
    ) -> ExaminedPrompt:
        graph = submission.graph
        definitions = list(servers.values())
        checked = check_graph(graph, definitions, submission.targets, files.exists)
        running = checked.running
        server_files = dict(
            file for place, file in files.on_servers.items() if place.node in running.nodes
        )
        sent = Graph(
            {
                node_id: node
                for node_id, node in graph.nodes.items()
                if node_id not in checked.left_out
            }
        )
        needs = GraphNeeds.of(sent, running.nodes, definitions, files.exists, server_files)
        lacks = {name: needs.lacks(name, classes) for name, classes in servers.items()}
        if not (able := tuple(name for name in servers if not lacks[name])):
            raise no_server_can_run(lacks)

        inputs = tuple(file for file in dict.fromkeys(files.stored) if file.node in running.nodes)
        canvas = graph_cost.canvas_of(running, self._picture_size(inputs))
        check_limits(running, canvas, self._station.config.limits)
        can_split = all(servers[name].get(PART_CLASS) for name in able)
        batch = splittable_batch(running) if can_split else None
        shape = Shape(
            pixels=max(1, min(canvas.pixels // (batch.images if batch else 1), _MAX_PIXELS)),
            steps=graph_cost.steps_of(running),
            model=self._model_name(graph_cost.main_weights(running)),
            other_files=(needs.name,),
            graph=graph_cost.timing_digest(running),
        )
        return ExaminedPrompt(
            checked=checked,
            needs=needs,
            able_servers=able,
            inputs=inputs,
            canvas=canvas,
            batch=batch,
            shape=shape,
        )

    async def _find_files(self, mentions: Sequence[FileMention]) -> _FoundFiles:
        found = _FoundFiles()
        elsewhere: dict[FileRef, list[FileMention]] = {}
        has_folders = any(mention.is_folder for mention in mentions)
        folders = self._uploads.names_by_subfolder("input") if has_folders else {}
        for mention in mentions:
            place = mention.place
            ref = mention.ref
            if mention.must_exist:
                found.exists[place] = False
            if stored := await self._stored_files(mention, folders):
                found.stored += stored
                found.exists[place] = True
            elif ref and mention.is_likely:
                elsewhere.setdefault(ref, []).append(mention)
            if len(found.stored) > _MAX_STORED_FILES:
                raise ComfyError(
                    "above_limit", f"The graph has over {_MAX_STORED_FILES} input files"
                )
        if len(elsewhere) > _MAX_SERVER_FILES:
            message = f"The graph names more than {_MAX_SERVER_FILES} files that were not uploaded"
            raise ComfyError("above_limit", message)
        for ref, same_file in elsewhere.items():
            if not (holders := await self._holders_of(ref)):
                continue
            for mention in same_file:
                found.on_servers[mention.place] = (mention.value, holders)
                found.exists[mention.place] = True
        return found

    async def _stored_files(
        self, mention: FileMention, folders: dict[str, list[FileRef]]
    ) -> list[InputFile]:
        place = mention.place
        ref = mention.ref
        if ref and mention.is_folder:
            return [
                InputFile(
                    node=place.node,
                    input=place.name,
                    named_as=mention.value,
                    digest=digest,
                    ending=member.ending,
                    name_in_folder=member.path[len(ref.path) + 1 :],
                )
                for member in folders.get(ref.path, ())
                if (digest := self._uploads.use(member))
            ]
        if ref and (digest := await self._stored_digest(ref)):
            return [
                InputFile(
                    node=place.node,
                    input=place.name,
                    named_as=mention.value,
                    digest=digest,
                    ending=ref.ending,
                )
            ]
        return []

    async def _stored_digest(self, ref: FileRef) -> str | None:
        result = self._results.get(ref)
        if result and await self._uploads.adopt(result.file, result.path):
            return result.file.digest
        return self._uploads.use(ref)

    async def _holders_of(self, ref: FileRef) -> list[str]:
        """The servers that have this input file.

        They may have different files under one name. The one that /view shows is meant, and the
        others are told from it by their sizes.
        """

        async def size_on(server: FrontServer) -> int | None:
            with contextlib.suppress(ServerUnavailable, BadServerReply):
                return await server.files.size_of(ref)
            return None

        servers = self._servers.answering()
        sizes = await asyncio.gather(*map(size_on, servers))
        first = next((size for size in sizes if size is not None), None)
        pairs = zip(servers, sizes, strict=True)
        return [server.name for server, size in pairs if size is not None and size == first]

    def _picture_size(self, inputs: Sequence[InputFile]) -> Size | None:
        digests = dict.fromkeys(file.digest for file in inputs)
        sizes = (_size_of_picture(self._uploads.path_of(digest)) for digest in digests)
        return next(filter(None, sizes), None)

    def _model_name(self, files: Sequence[str]) -> str:
        """The name under which a graph's weights count as a model.

        A checkpoint keeps the name that it has in the catalogue, so that other requests for it find
        it loaded.
        """
        for name, info in self._station.workers.catalogue.models.items():
            if [comparable_name(info.path)] == files and not info.workflow:
                return name
        name = " + ".join(str(PurePosixPath(file).with_suffix("")) for file in files)
        return name[:_LONGEST_MODEL_NAME].encode(errors="replace").decode()


def _size_of_picture(path: Path) -> Size | None:
    with contextlib.suppress(OSError), path.open("rb") as file:
        return size_in_header(file.read(_HEADER_BYTES))
    return None
