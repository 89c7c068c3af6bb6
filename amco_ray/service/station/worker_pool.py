"""The workers as one station has them: a client for each, and what they can all draw."""

import asyncio
from collections.abc import Callable, Container, Mapping, Sequence
from typing import Any

from amco_ray.core.cluster_state import ClusterState
from amco_ray.core.cost import Shape
from amco_ray.errors import TaskError
from amco_ray.service.config import ServiceConfig
from amco_ray.service.messages import Membership, WorkerApi
from amco_ray.service.profiles import ModelInfo, WorkerProfile
from amco_ray.service.station.catalogue import Catalogue
from amco_ray.service.station.default_model import DefaultModel
from amco_ray.service.station.worker_client import WorkerClient, WorkerObserver


class WorkerPool:
    """A station's clients of all the workers, and the catalogue of their files."""

    def __init__(
        self,
        config: ServiceConfig,
        cluster: ClusterState,
        connect: Callable[[str], WorkerApi],
        observer: WorkerObserver,
    ) -> None:
        self.clients: list[WorkerClient] = []
        self.default_model = DefaultModel()
        self.catalogue = Catalogue([], default_is_configured=False, default=None)
        self.graph_needs: Mapping[str, Container[str]] = {}
        """The needs of callers' graphs that each worker meets, by its name.

        A ComfyUI front sets it.
        """
        self.on_profile_change: Callable[[str, WorkerProfile], None] = lambda name, profile: None
        """Called with a worker's name and its new profile. A ComfyUI front sets it."""
        self._config = config
        self._cluster = cluster
        self._connect = connect
        self._observer = observer
        self._rescanning: asyncio.Future[Any] | None = None

    @property
    def cluster(self) -> ClusterState:
        """The workers' queues and speeds, with every heartbeat so far taken in."""
        for client in self.clients:
            client.catch_up()
        return self._cluster

    @property
    def any_up(self) -> bool:
        return len(self.cluster.up_workers()) > 0

    @property
    def any_emulated(self) -> bool:
        return any(client.profile and client.profile.emulated for client in self.clients)

    @property
    def may_have_workflows(self) -> bool:
        return bool(self._config.workflows_dir)

    def apply_membership(self, membership: Membership) -> None:
        """Connect to the nodes that are new, and take up the roster's default model."""
        self._cluster.grow(len(membership.nodes))
        for node in membership.nodes[len(self.clients) :]:
            index = len(self.clients)
            self.clients.append(WorkerClient(index, node.name, self._connect, self._observer))
        if membership.default_model:
            self.default_model.freeze(membership.default_model)
            self._rebuild_catalogue()

    def on_profile(self, worker: int, profile: WorkerProfile) -> None:
        name = self.clients[worker].name
        inventory = profile.inventory._replace(graph_needs=self.graph_needs.get(name, ()))
        if not self._config.helpers:
            inventory = inventory._replace(helper_group=None)
        self._cluster.set_inventory(worker, inventory)
        self.default_model.consider(worker, profile, len(self.clients))
        self._rebuild_catalogue()
        self.on_profile_change(name, profile)

    async def look_up(
        self, model: str | None = None, loras: Sequence[str] = (), vae: str | None = None
    ) -> Catalogue:
        """The catalogue, once the workers have looked on their disks for any name that it lacks.

        Raises TaskError if no worker is up.
        """
        self._check_any_up()
        if self._config.has_folders and not self.catalogue.can_use_all(model, loras, vae):
            await self.rescan()
        self.default_model.freeze()  # a caller now depends on it, so it may no longer change
        return self.catalogue

    async def rescan(self) -> Catalogue:
        """The catalogue, once the workers have scanned their disks again.

        Callers share one scan, so a flood of wrong names costs the workers little.
        """
        self._check_any_up()
        if not self._rescanning or self._rescanning.done():
            rescans = [self.clients[worker].rescan() for worker in self._cluster.up_workers()]
            self._rescanning = asyncio.gather(*rescans)
        await asyncio.shield(self._rescanning)
        return self.catalogue

    async def look_up_model(self, name: str | None) -> ModelInfo:
        """The model that a caller means by this name. Raises as `look_up` does, or NotFound."""
        catalogue = await self.look_up(name)
        listed_name, _ = catalogue.resolve_model(name)
        return catalogue.models[listed_name]

    def is_untimed_on_servers(self, shape: Shape) -> bool:
        """Whether a remote server could draw the shape, and no worker has timed its model."""
        if not any(node.remote for node in self._config.nodes):
            return False
        able = self._cluster.able_workers(shape)
        if any(self._cluster.workers[worker].cost.correction(shape) for worker in able):
            return False
        return any((profile := self.clients[worker].profile) and profile.remote for worker in able)

    def close(self) -> None:
        for client in self.clients:
            client.close()

    def _check_any_up(self) -> None:
        if not self.any_up:
            raise TaskError("unavailable", "no worker is up")

    def _rebuild_catalogue(self) -> None:
        profiles = [client.profile for client in self.clients if client.profile]
        # What a node has read in a model's files comes before what a server's names suggest.
        profiles.sort(key=lambda profile: profile.remote)
        self.catalogue = Catalogue(
            profiles,
            default_is_configured=bool(self._config.model),
            default=self.default_model.name,
        )
