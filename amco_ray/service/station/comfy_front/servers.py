"""The servers as the front knows them: their classes of nodes, and which can run a graph."""

import asyncio
import contextlib
import hashlib
import logging
import math
import time
import weakref
from collections.abc import Collection, Mapping
from typing import Any

from amco_ray.core.cost import Shape
from amco_ray.service.comfy.front.definitions import NodeDefinitions
from amco_ray.service.comfy.front.errors import ComfyError
from amco_ray.service.comfy.front.needs import GraphNeeds
from amco_ray.service.comfy.front.plain_json import read_json
from amco_ray.service.comfy.node_classes import listed_lacks
from amco_ray.service.config import NodeConfig
from amco_ray.service.notifier import wait_for
from amco_ray.service.profiles import WorkerProfile
from amco_ray.service.server_client import BadServerReply, ServerClient, ServerUnavailable
from amco_ray.service.station.comfy_front.transfers import ServerFiles
from amco_ray.service.station.station import Station

logger = logging.getLogger("ray.serve")

_LISTING_S = 120.0  # a server with many custom nodes, or a slow disk, takes long to list them
_PATIENCE_S = 5.0  # for which a caller waits for a newer list, if there is an older one
_REFRESH_S = 300.0
_RETRY_S = 2.0
_REST_FACTOR = 10  # it draws more slowly while it lists, so it rests for this many times as long
_OUT_OF_MEMORY_S = 3600.0  # for which a server is spared a graph that did not fit
_RESTART_S = 180.0  # for which a prompt waits for a server that has gone, if no other will do
_MAX_REMEMBERED = 4096
_OTHER_LISTS = ("embeddings", "node_replacements")


class FrontServer:
    """One remote server. As a container, it holds the names of the GraphNeeds that it meets."""

    def __init__(self, node: NodeConfig, needs: Mapping[str, GraphNeeds]) -> None:
        assert node.remote
        self.name = node.name
        self.files = ServerFiles(ServerClient(node.remote, node.remote_key_file))
        self.profile: WorkerProfile | None = None
        self.definitions: NodeDefinitions | None = None
        """The last that it gave. They are kept while it is down, so that its prompts can wait."""
        self.seen_up_at = -math.inf
        self._needs = needs
        self._meets: dict[str, bool] = {}
        self._too_large: dict[str, tuple[int, float]] = {}  # by graph: its pixels, and when
        self._other_lists = dict.fromkeys(_OTHER_LISTS, b"null")  # the last of each that it gave
        self._digest = b""
        self._rests_until = 0.0
        self._listing: asyncio.Task[bool] | None = None
        self._may_have_changed = asyncio.Event()
        self._refreshing = asyncio.create_task(self._keep_refreshing())

    def __contains__(self, name: object) -> bool:
        assert isinstance(name, str)
        if name not in self._meets:
            if not (self.definitions and (needs := self._needs.get(name))):
                return False
            if len(self._meets) >= _MAX_REMEMBERED:
                self._meets.clear()
            self._meets[name] = not needs.lacks(self.name, self.definitions)
        return self._meets[name]

    @property
    def is_other_kind(self) -> bool:
        kind = self.profile.server if self.profile else ""
        return bool(kind) and not kind.startswith("ComfyUI")

    @property
    def is_comfyui(self) -> bool:
        """False too until it has first answered."""
        return bool(self.profile and self.profile.server) and not self.is_other_kind

    def on_profile(self, profile: WorkerProfile) -> None:
        """Its worker tells of a restart, and of most new files, in this way."""
        self.profile = profile
        if self.is_other_kind:
            self._set_definitions(None, b"")
        self.suspect_change()

    def suspect_change(self) -> None:
        self._may_have_changed.set()

    def note_out_of_memory(self, shape: Shape, images: int) -> None:
        if len(self._too_large) >= _MAX_REMEMBERED:
            self._too_large.clear()
        if not self.ran_out_of_memory_with(shape, images):  # the smallest is what is kept
            self._too_large[shape.graph] = (images * shape.pixels, time.monotonic())

    def ran_out_of_memory_with(self, shape: Shape, images: int) -> bool:
        pixels, at = self._too_large.get(shape.graph, (0, -math.inf))
        return images * shape.pixels >= pixels and time.monotonic() < at + _OUT_OF_MEMORY_S

    async def refresh(self) -> None:
        """For a caller who waits. Callers share one listing."""
        if self.is_comfyui and (time.monotonic() > self._rests_until or not self.definitions):
            is_awaited = not (self.definitions or (self.profile and self.profile.problem))
            await asyncio.wait([self._list()], timeout=_LISTING_S if is_awaited else _PATIENCE_S)

    async def close(self) -> None:
        self._refreshing.cancel()
        if self._listing:
            self._listing.cancel()
        await self.files.http.aclose()

    async def _keep_refreshing(self) -> None:
        wait_s, retry_s = _REFRESH_S, _RETRY_S
        while True:
            await wait_for(self._may_have_changed, wait_s)
            if self._listing:  # it may have begun before the change
                await asyncio.wait([self._listing])
            await asyncio.sleep(min(self._rests_until - time.monotonic(), _RETRY_S))
            self._may_have_changed.clear()
            has_failed = self.is_comfyui and not await asyncio.shield(self._list())
            wait_s = retry_s if has_failed else _REFRESH_S
            retry_s = min(2 * retry_s, _REFRESH_S) if has_failed else _RETRY_S

    def _list(self) -> "asyncio.Task[bool]":
        if not self._listing or self._listing.done():
            self._listing = asyncio.create_task(self._fetch_definitions())
        return self._listing

    async def _fetch_definitions(self) -> bool:
        """Returns whether it answered for every list."""
        started_at = time.monotonic()
        try:
            data = await self.files.get("object_info", _LISTING_S)
            has_answered = [await self._fetch_other_list(path) for path in _OTHER_LISTS]
            lists = [data, *self._other_lists.values()]
            if (digest := hashlib.sha256(b"\0".join(lists)).digest()) != self._digest:
                self._set_definitions(await asyncio.to_thread(_definitions_in, *lists), digest)
        except (ServerUnavailable, BadServerReply) as error:
            logger.debug("%s does not list its nodes: %s", self.name, error)
            return False
        finally:
            rest_s = _REST_FACTOR * (time.monotonic() - started_at)
            self._rests_until = time.monotonic() + min(rest_s, _REFRESH_S / 10)
        return all(has_answered)

    async def _fetch_other_list(self, path: str) -> bool:
        """Older servers lack some routes, and a proxy may refuse them. Both are still used."""
        try:
            with contextlib.suppress(BadServerReply):
                self._other_lists[path] = await self.files.get(path, _LISTING_S)
        except ServerUnavailable:
            return False
        return True

    def _set_definitions(self, definitions: NodeDefinitions | None, digest: bytes) -> None:
        self.definitions = definitions
        self._digest = digest
        self._meets = {}


class FrontServers:
    """All the remote servers. The scheduler asks them which graphs they can run."""

    def __init__(self, station: Station) -> None:
        config = station.config
        self._station = station
        self._started_at = time.monotonic()
        # An entry lasts as long as a prompt that has those needs.
        self._needs = weakref.WeakValueDictionary[str, GraphNeeds]()
        self._editor = config.editor_node()
        remotes = [node for node in config.nodes if node.remote]
        remotes.sort(key=lambda node: node.name != self._editor)
        self.by_name = {node.name: FrontServer(node, self._needs) for node in remotes}
        station.workers.graph_needs = self.by_name
        station.workers.on_profile_change = self._on_profile

    @property
    def known(self) -> list[FrontServer]:
        """Those whose classes are known, with the editor's first."""
        return [server for server in self.by_name.values() if server.definitions]

    @property
    def definitions(self) -> list[NodeDefinitions]:
        return [server.definitions for server in self.by_name.values() if server.definitions]

    @property
    def unheard(self) -> list[FrontServer]:
        """Those that may be ComfyUI, and have not yet listed their classes."""
        servers = self.by_name.values()
        return [server for server in servers if not (server.definitions or server.is_other_kind)]

    @property
    def editor(self) -> FrontServer | None:
        """The one that keeps the editor's settings and saved workflows, even while it is down."""
        return next((each for each in self.by_name.values() if not each.is_other_kind), None)

    def answering(self) -> list[FrontServer]:
        """Those that are worth asking for a page or a file, with the editor's first."""
        comfyuis = [server for server in self.by_name.values() if server.is_comfyui]
        return [each for each in comfyuis if each.profile and not each.profile.problem] or comfyuis

    def input_files(self) -> set[str]:
        """The names at the top of their own input folders."""
        return {name for definitions in self.definitions for name in definitions.input_files}

    def register(self, needs: GraphNeeds) -> GraphNeeds:
        """Keep what this returns, for as long as the scheduler may ask about it."""
        return self._needs.setdefault(needs.name, needs)

    def able(self, shape: Shape) -> list[FrontServer]:
        """Those that are up, and have all that a graph needs."""
        workers = self._station.workers
        names = (workers.clients[index].name for index in workers.cluster.able_workers(shape))
        return [self.by_name[name] for name in names]

    def hopeful(self, shape: Shape, images: int, failed_on: Collection[str]) -> list[FrontServer]:
        """Those that may well run a prompt: now, or once they have restarted."""
        self.note_which_are_up()
        return [
            server
            for server in self.by_name.values()
            if all(needs in server for needs in shape.other_files)
            and time.monotonic() < server.seen_up_at + _RESTART_S
            and not _is_known_to_fail(server, shape, images, failed_on)
        ]

    def workers_to_spare(self, shape: Shape, images: int, failed_on: Collection[str]) -> list[int]:
        """Those that are known to fail at a prompt, while there is hope of any other."""
        if not self.hopeful(shape, images, failed_on):
            return []
        return [
            client.index
            for client in self._station.workers.clients
            if (server := self.by_name.get(client.name))
            and _is_known_to_fail(server, shape, images, failed_on)
        ]

    def note_which_are_up(self) -> None:
        workers = self._station.workers
        for client in workers.clients:
            if client.name in self.by_name and workers.cluster.workers[client.index].report:
                self.by_name[client.name].seen_up_at = time.monotonic()

    def what_all_lack(self, needs: GraphNeeds, once_able: Collection[str]) -> dict[str, list[str]]:
        """By server. It is empty if any of them, up or down, may have all that is needed."""
        has_just_started = time.monotonic() < self._started_at + _RESTART_S
        may_yet_answer = any(has_just_started or each.name in once_able for each in self.unheard)
        if may_yet_answer or any(needs.name in server for server in self.known):
            return {}
        servers = self.by_name.items()
        return {
            name: needs.lacks(name, each.definitions) for name, each in servers if each.definitions
        }

    async def refresh(self) -> None:
        await asyncio.gather(*(server.refresh() for server in self.by_name.values()))

    async def close(self) -> None:
        for server in self.by_name.values():
            await server.close()

    def _on_profile(self, name: str, profile: WorkerProfile) -> None:
        if server := self.by_name.get(name):
            server.on_profile(profile)


def no_server_answers() -> ComfyError:
    return ComfyError("no_servers", "No ComfyUI server answers; see amco status", status=503)


def no_server_can_run(lacks: dict[str, list[str]]) -> ComfyError:
    lines = [f"{name} lacks {listed_lacks(missing)}" for name, missing in lacks.items()]
    message = "No one server has all that this graph needs"
    return ComfyError("no_server_can_run", message, "\n".join(lines), lacks=lacks)


def _is_known_to_fail(
    server: FrontServer, shape: Shape, images: int, failed_on: Collection[str]
) -> bool:
    return server.name in failed_on or server.ran_out_of_memory_with(shape, images)


def _definitions_in(object_info: bytes, embeddings: bytes, replacements: bytes) -> NodeDefinitions:
    if not (classes := _json_of_kind(object_info, dict)):
        raise BadServerReply("its reply is in another form")
    new_classes = {}
    for old_class, options in _json_of_kind(replacements, dict).items():
        match options:
            case [{"new_node_id": str(new_class)}, *_]:
                new_classes[old_class] = new_class
    return NodeDefinitions(classes, map(str, _json_of_kind(embeddings, list)), new_classes)


def _json_of_kind(data: bytes, kind: type) -> Any:
    """Empty if it is anything else."""
    with contextlib.suppress(ValueError):
        if isinstance(value := read_json(data), kind):
            return value
    return kind()
