"""One server as the front knows it: its classes of nodes, which are kept up to date."""

import asyncio
import contextlib
import hashlib
import logging
import math
import time
from collections.abc import Collection, Mapping
from typing import Any

from amco_ray.core.cost import Shape
from amco_ray.service.comfy.front.definitions import NodeDefinitions
from amco_ray.service.comfy.front.needs import GraphNeeds
from amco_ray.service.comfy.front.plain_json import read_json
from amco_ray.service.config import NodeConfig
from amco_ray.service.notifier import wait_for
from amco_ray.service.profiles import WorkerProfile
from amco_ray.service.server_client import BadServerReply, ServerClient, ServerUnavailable
from amco_ray.service.station.comfy_front.transfers import ServerFiles

logger = logging.getLogger("ray.serve")

_LISTING_S = 120.0  # a server with many custom nodes, or a slow disk, takes long to list them
_PATIENCE_S = 5.0  # a caller waits this long for a newer list, if there is an older one
_REFRESH_S = 300.0
_RETRY_S = 2.0
_REST_FACTOR = 10  # a server draws more slowly while it lists, so it then rests this much longer
_OUT_OF_MEMORY_S = 3600.0  # a server is spared a graph that did not fit for this long
_MAX_REMEMBERED = 4096
_OTHER_LISTS = ("embeddings", "node_replacements")


class FrontServer:
    """One remote server, with the classes of nodes that it last listed.

    `needs.name in server` says whether it has all of those GraphNeeds. The scheduler asks in that
    way, as it asks whether a worker has a file.
    """

    def __init__(self, node: NodeConfig, needs: Mapping[str, GraphNeeds]) -> None:
        assert node.remote
        self.name = node.name
        self.files = ServerFiles(ServerClient(node.remote, node.remote_key_file))
        self.profile: WorkerProfile | None = None
        self.definitions: NodeDefinitions | None = None
        """Its last list. This is kept while it is down, so that its prompts can wait for it."""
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
        """Whether it is known to run another program than ComfyUI."""
        kind = self.profile.server if self.profile else ""
        return bool(kind) and not kind.startswith("ComfyUI")

    @property
    def is_comfyui(self) -> bool:
        """Whether it is known to be a ComfyUI, which it is not until it has first answered."""
        return bool(self.profile and self.profile.server) and not self.is_other_kind

    def on_profile(self, profile: WorkerProfile) -> None:
        """Take in its worker's new profile.

        That is how we hear of a restart, and of most new files.
        """
        self.profile = profile
        if self.is_other_kind:
            self._set_definitions(None, b"")
        self.suspect_change()

    def suspect_change(self) -> None:
        """Have its lists fetched again soon."""
        self._may_have_changed.set()

    def note_out_of_memory(self, shape: Shape, images: int) -> None:
        if len(self._too_large) >= _MAX_REMEMBERED:
            self._too_large.clear()
        if not self._ran_out_of_memory_with(shape, images):  # the smallest is what is kept
            self._too_large[shape.graph] = (images * shape.pixels, time.monotonic())

    def is_known_to_fail(self, shape: Shape, images: int, failed_on: Collection[str]) -> bool:
        """Whether a prompt has failed here, or its graph lately ran out of memory at this size."""
        return self.name in failed_on or self._ran_out_of_memory_with(shape, images)

    def _ran_out_of_memory_with(self, shape: Shape, images: int) -> bool:
        pixels, at = self._too_large.get(shape.graph, (0, -math.inf))
        return images * shape.pixels >= pixels and time.monotonic() < at + _OUT_OF_MEMORY_S

    async def refresh(self) -> None:
        """Fetch its lists now, unless it is resting.

        Callers share one fetch. A caller waits only briefly, unless the server is up and has never
        given a list.
        """
        if self.is_comfyui and (time.monotonic() > self._rests_until or not self.definitions):
            is_down = self.profile and self.profile.problem
            needs_first_list = not (self.definitions or is_down)
            await asyncio.wait(
                [self._list()], timeout=_LISTING_S if needs_first_list else _PATIENCE_S
            )

    async def close(self) -> None:
        self._refreshing.cancel()
        if self._listing:
            self._listing.cancel()
        await self.files.http.aclose()

    async def _keep_refreshing(self) -> None:
        wait_s = _REFRESH_S
        retry_s = _RETRY_S
        while True:
            await wait_for(self._may_have_changed, wait_s)
            if self._listing:  # it may have begun before the change
                await asyncio.wait([self._listing])
            await asyncio.sleep(min(self._rests_until - time.monotonic(), _RETRY_S))
            self._may_have_changed.clear()
            has_failed = self.is_comfyui and not await asyncio.shield(self._list())
            if has_failed:
                wait_s = retry_s
                retry_s = min(2 * retry_s, _REFRESH_S)
            else:
                wait_s = _REFRESH_S
                retry_s = _RETRY_S

    def _list(self) -> "asyncio.Task[bool]":
        """The fetch that is under way, or else a new one."""
        if not self._listing or self._listing.done():
            self._listing = asyncio.create_task(self._fetch_definitions())
        return self._listing

    async def _fetch_definitions(self) -> bool:
        """Fetch all its lists, and return whether it answered for every one."""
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
        """Fetch a list that the server can be used without, and return whether it answered.

        Older servers lack some of these routes, and a proxy may refuse them.
        """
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
    """Parse a dict or a list. Anything else gives an empty one of that kind."""
    with contextlib.suppress(ValueError):
        if isinstance(value := read_json(data), kind):
            return value
    return kind()
