"""A node's station as a Serve deployment."""

import asyncio
import contextlib
import logging
from typing import TYPE_CHECKING, Any
from urllib.parse import urlsplit

import ray

from amco_ray.errors import UserError
from amco_ray.policy.catalogue import PolicySource
from amco_ray.service.config import ServiceConfig
from amco_ray.service.deploy.placement import comfy_port_of, http_port_of
from amco_ray.service.deploy.replicas import (
    call_roster,
    credentials_from_roster,
    keep_to_loopback,
    listen_for_nodes,
    reporting_failure,
)
from amco_ray.service.deploy.station_calls import StationCalls
from amco_ray.service.http.app import build_app
from amco_ray.service.http.listener import Listener
from amco_ray.service.http.tls import https_context
from amco_ray.service.messages import (
    DRAIN_S,
    LONG_POLL_S,
    SILENCE_S,
    WORKER,
    DeploymentSpec,
)
from amco_ray.service.rpc.client import connect
from amco_ray.service.rpc.interface import Api, Interface
from amco_ray.service.rpc.server import RpcServer
from amco_ray.service.station.jobs.api import STATION
from amco_ray.service.station.jobs.router import JobRouter
from amco_ray.service.station.station import Station
from amco_ray.service.station.warm_up import warm_up

if TYPE_CHECKING:
    from amco_ray.service.http.comfy.port import ComfyPort

logger = logging.getLogger("ray.serve")


class StationReplica(StationCalls):
    """The Serve replica that runs one node's station, its jobs and its HTTP server.

    It listens for HTTP itself. Serve's proxies all share one routing table, so they could not give
    each node's port to that node's own station.
    """

    async def __init__(self, spec: DeploymentSpec, name: str) -> None:  # type: ignore[misc]
        keep_to_loopback(spec)
        async with reporting_failure(name, "start its station"):
            membership, _ = await asyncio.gather(
                call_roster("watch", -1), asyncio.to_thread(warm_up)
            )
            # The roster still has the addresses from any earlier run of this station.
            earlier = next(node for node in membership.nodes if node.name == name)
            self._listener = _listener(spec.config, name, http_port_of(spec, name), earlier.url)
            self._credentials = await credentials_from_roster(STATION.role, name)
            self._station = Station(
                name, spec.config, membership, lambda node: self._connect(WORKER, node)
            )
            self._jobs = JobRouter(self._station, lambda node: self._connect(STATION, node))
            self._comfy = self._open_comfy_port(spec, name, earlier.comfy_url)
            self._rpc_server = RpcServer(STATION, self._jobs.local, self._credentials)
            node_ip = ray.util.get_node_ip_address()
            addresses = {
                "url": self._listener.url(node_ip),
                "comfy_url": self._comfy.listener.url(node_ip) if self._comfy else None,
                "station": await listen_for_nodes(self._rpc_server, spec),
            }
            await call_roster("enrol", name, addresses)
        app = build_app(self._station, self._jobs, spec.key_digest, self._swap_policy)
        self._listener.start(app)
        if self._comfy:
            self._comfy.start(spec.key_digest)
        self._roster_tasks = [
            asyncio.create_task(self._watch_roster()),
            asyncio.create_task(self._propose_default_model()),
        ]

    async def check_health(self) -> None:
        """Serve calls this, and replaces the replica if it raises."""
        self._listener.check()
        if self._comfy:
            self._comfy.listener.check()

    async def __del__(self) -> None:
        """Serve awaits this when the station is taken down."""
        # This runs only once, though Python calls it too, and not at all after a failed start.
        if roster_tasks := vars(self).pop("_roster_tasks", None):
            comfy_stops = [self._comfy.stop()] if self._comfy else []
            await asyncio.gather(self._listener.stop(DRAIN_S), *comfy_stops)
            for task in roster_tasks:
                task.cancel()
            self._rpc_server.close()
            await self._jobs.local.close()
            await self._station.close()

    def _open_comfy_port(
        self, spec: DeploymentSpec, name: str, earlier_url: str | None
    ) -> "ComfyPort | None":
        if (port := comfy_port_of(spec, name)) is None:
            return None
        from amco_ray.service.http.comfy.port import ComfyPort  # few stations need all this

        listener = _listener(spec.config, name, port, earlier_url)
        return ComfyPort(listener, self._station, self._jobs.local)

    def _connect(self, interface: Interface[Api], node: str) -> Api:
        def address() -> Any:
            return getattr(self._station.node(node), interface.role)

        return connect(interface, node, address, self._credentials)

    async def _swap_policy(self, policy: PolicySource) -> None:
        async with asyncio.timeout(LONG_POLL_S):
            self._station.apply_membership(await call_roster("swap", policy))

    async def _watch_roster(self) -> None:
        """Apply each new membership, and note whether the head answers.

        No request depends on this, so the station serves on while the head is away.
        """
        station = self._station
        while True:
            known_serial = station.membership.serial if station.head_up else -1
            try:
                async with asyncio.timeout(LONG_POLL_S + 2 * SILENCE_S):
                    membership = await call_roster("watch", known_serial)
                station.head_up = True
                station.apply_membership(membership)
            except Exception as error:
                if station.head_up:
                    logger.warning("cannot follow the roster: %r", error)
                station.head_up = False
                await asyncio.sleep(SILENCE_S)

    async def _propose_default_model(self) -> None:
        """Offer this station's choice of default model to the roster, until the service has one."""
        station = self._station
        default_model = station.workers.default_model
        await default_model.frozen.wait()
        while not station.membership.default_model:
            with contextlib.suppress(Exception):  # the head is away
                async with asyncio.timeout(LONG_POLL_S):
                    station.apply_membership(
                        await call_roster("choose_default_model", default_model.name)
                    )
            await asyncio.sleep(SILENCE_S)


def _listener(config: ServiceConfig, name: str, port: int, earlier_url: str | None) -> Listener:
    """Listen on the port. For 0, which is any port, first try the one that clients know."""
    tls = https_context(config.node(name))
    if not port and earlier_url:
        with contextlib.suppress(UserError):
            return Listener(config.host, urlsplit(earlier_url).port or 0, tls)
    return Listener(config.host, port, tls)
