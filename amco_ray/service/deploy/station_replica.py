"""A node's station as a Serve deployment."""

import asyncio
import contextlib
import logging
from urllib.parse import urlsplit

import ray

from amco_ray.errors import UserError
from amco_ray.policy.catalogue import PolicySource
from amco_ray.service.deploy.replicas import (
    call_roster,
    credentials_from_roster,
    keep_to_loopback,
    listen_for_nodes,
    reporting,
)
from amco_ray.service.http.app import build_app
from amco_ray.service.http.listener import Listener
from amco_ray.service.messages import (
    DRAIN_S,
    LONG_POLL_S,
    SILENCE_S,
    WORKER,
    DeploymentSpec,
    Membership,
    WorkerApi,
)
from amco_ray.service.rpc.client import connect
from amco_ray.service.rpc.server import RpcServer
from amco_ray.service.station.jobs.desk import JobRouter
from amco_ray.service.station.jobs.job import STATION, JobsApi
from amco_ray.service.station.station import Station
from amco_ray.service.station.warm_up import warm_up

logger = logging.getLogger("ray.serve")


class StationReplica:
    """It listens for HTTP itself.

    Serve's proxies all share one routing table, so they could not give each node's port to that
    node's own station, which is what lets any station take requests and be scraped by itself.
    """

    async def __init__(self, spec: DeploymentSpec, name: str) -> None:  # type: ignore[misc]
        keep_to_loopback(spec)
        async with reporting(name, "start its station"):
            membership, _ = await asyncio.gather(
                call_roster("watch", -1), asyncio.to_thread(warm_up)
            )
            self._listener = _listener(spec, name, membership)
            credentials = await credentials_from_roster(STATION.role, name)

            def connect_to_worker(node: str) -> WorkerApi:
                return connect(WORKER, node, lambda: self._station.node(node).worker, credentials)

            def connect_to_station(node: str) -> JobsApi:
                return connect(STATION, node, lambda: self._station.node(node).station, credentials)

            self._station = Station(name, spec.config, membership, connect_to_worker)
            self._desk = JobRouter(self._station, connect_to_station)
            self._server = RpcServer(STATION, self._desk.own, credentials)
            address = await listen_for_nodes(self._server, spec)
            own = {"url": self._listener.url(ray.util.get_node_ip_address()), "station": address}
            await call_roster("enrol", name, own)
        self._listener.start(build_app(self._station, spec.key_digest, self._swap, self._desk))
        self._following = asyncio.create_task(self._follow())

    async def _swap(self, policy: PolicySource) -> None:
        async with asyncio.timeout(LONG_POLL_S):
            self._station.follow(await call_roster("swap", policy))

    async def _follow(self) -> None:
        """No request depends on this, so the station serves on while the head is away."""
        station = self._station
        while True:
            try:
                async with asyncio.timeout(LONG_POLL_S + 2 * SILENCE_S):
                    membership = await call_roster(
                        "watch", station.membership.serial if station.head_up else -1
                    )
                station.head_up = True
                station.follow(membership)
            except Exception as error:
                if station.head_up:
                    logger.warning("cannot follow the roster: %r", error)
                station.head_up = False
                await asyncio.sleep(SILENCE_S)

    async def check_health(self) -> None:
        self._listener.check()

    async def __del__(self) -> None:
        """Serve awaits this when the station is taken down."""
        if following := vars(self).pop("_following", None):
            await self._listener.stop(DRAIN_S)
            following.cancel()
            await self._desk.own.close()
            await self._station.close()


def _listener(spec: DeploymentSpec, name: str, membership: Membership) -> Listener:
    """A station that may take any port takes the one that it had, where clients know it."""
    config, own = spec.config, spec.config.node(name).port
    port = config.port if own is None else own
    if not port and (url := next(node.url for node in membership.nodes if node.name == name)):
        with contextlib.suppress(UserError):
            return Listener(config.host, urlsplit(url).port or 0)
    return Listener(config.host, port)
