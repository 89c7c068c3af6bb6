"""All the front's servers together: which of them answer, and which can run a graph."""

import asyncio
import time
import weakref
from collections.abc import Collection

from amco_ray.core.cost import Shape
from amco_ray.service.comfy.front.definitions import NodeDefinitions
from amco_ray.service.comfy.front.errors import ComfyError
from amco_ray.service.comfy.front.needs import GraphNeeds
from amco_ray.service.comfy.node_classes import listed_lacks
from amco_ray.service.profiles import WorkerProfile
from amco_ray.service.station.comfy_front.front_server import FrontServer
from amco_ray.service.station.station import Station

# If no other server will do, a prompt waits this long for one that has gone to come back.
_RESTART_S = 180.0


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
        """The servers whose classes are known, with the editor's first."""
        return [server for server in self.by_name.values() if server.definitions]

    @property
    def definitions(self) -> list[NodeDefinitions]:
        return [server.definitions for server in self.by_name.values() if server.definitions]

    @property
    def unheard(self) -> list[FrontServer]:
        """The servers that may be ComfyUI, and have not yet listed their classes."""
        servers = self.by_name.values()
        return [server for server in servers if not (server.definitions or server.is_other_kind)]

    @property
    def editor(self) -> FrontServer | None:
        """The server that keeps the editor's settings and workflows, even while it is down."""
        return next((server for server in self.by_name.values() if not server.is_other_kind), None)

    def answering(self) -> list[FrontServer]:
        """The servers to ask for a page or a file, with the editor's first.

        They are the ones that are up, or all of them if none is.
        """
        comfyuis = [server for server in self.by_name.values() if server.is_comfyui]
        usable = [server for server in comfyuis if server.profile and not server.profile.problem]
        return usable or comfyuis

    def input_files(self) -> set[str]:
        """The names of the files at the top of the servers' input folders."""
        return {name for definitions in self.definitions for name in definitions.input_files}

    def register(self, needs: GraphNeeds) -> GraphNeeds:
        """Let the scheduler ask about these needs, for as long as the returned object is kept."""
        return self._needs.setdefault(needs.name, needs)

    def able_now(self, shape: Shape) -> list[FrontServer]:
        """The servers that are up, and have all that a graph needs."""
        workers = self._station.workers
        names = (workers.clients[index].name for index in workers.cluster.able_workers(shape))
        return [self.by_name[name] for name in names]

    def likely_to_succeed(
        self, shape: Shape, images: int, failed_on: Collection[str]
    ) -> list[FrontServer]:
        """The servers that have all that a prompt needs, and are not known to fail at it.

        One that is down counts for `_RESTART_S`, since it may only be restarting.
        """
        self.note_which_are_up()
        return [
            server
            for server in self.by_name.values()
            if all(needs in server for needs in shape.other_files)
            and time.monotonic() < server.seen_up_at + _RESTART_S
            and not server.is_known_to_fail(shape, images, failed_on)
        ]

    def workers_to_spare(self, shape: Shape, images: int, failed_on: Collection[str]) -> list[int]:
        """The workers that a prompt is kept from, since their servers are known to fail at it.

        If no server is likely to succeed, none is spared.
        """
        if not self.likely_to_succeed(shape, images, failed_on):
            return []
        return [
            client.index
            for client in self._station.workers.clients
            if (server := self.by_name.get(client.name))
            and server.is_known_to_fail(shape, images, failed_on)
        ]

    def note_which_are_up(self) -> None:
        workers = self._station.workers
        for client in workers.clients:
            if client.name in self.by_name and workers.cluster.workers[client.index].report:
                self.by_name[client.name].seen_up_at = time.monotonic()

    def what_all_lack(self, needs: GraphNeeds, once_able: Collection[str]) -> dict[str, list[str]]:
        """What each server lacks for a prompt. It is empty if any, up or down, may have it all.

        A server that has not listed its classes may have it all if it was able when the prompt was
        queued, or if the station has only just started.
        """
        has_just_started = time.monotonic() < self._started_at + _RESTART_S
        may_yet_answer = any(
            has_just_started or server.name in once_able for server in self.unheard
        )
        if may_yet_answer or any(needs.name in server for server in self.known):
            return {}
        servers = self.by_name.items()
        return {
            name: needs.lacks(name, server.definitions)
            for name, server in servers
            if server.definitions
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
