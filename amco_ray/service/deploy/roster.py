"""The roster keeps a station and a worker on every node. No request passes through it."""

import asyncio
import contextlib
import logging
from typing import Any, NamedTuple

from amco_ray.files.state import state_folder
from amco_ray.policy.catalogue import PolicySource
from amco_ray.service.deploy import record
from amco_ray.service.deploy.cluster import Cluster
from amco_ray.service.deploy.placement import parts_for, place_nodes
from amco_ray.service.deploy.roster_state import RosterState, fingerprint
from amco_ray.service.messages import (
    DRAIN_S,
    LONG_POLL_S,
    WORKER,
    DeploymentSpec,
    Membership,
    Node,
    station_app,
)
from amco_ray.service.notifier import Notifier
from amco_ray.service.rpc.certificates import Authority, Certificate, obtain_credentials
from amco_ray.service.rpc.client import connect

logger = logging.getLogger("ray.serve")


class ServiceStatus(NamedTuple):
    """How far the service has come up."""

    apps: list[str]
    """The applications that should run on the nodes that are present."""
    nodes: list[Node]
    problems: list[str]
    """One line for each start that has failed."""
    settings: dict[str, Any]


class Roster:
    """The list of a service's nodes, and the keeper of their deployments.

    It tells the stations of new nodes and policies, and signs every replica's certificate. It
    reaches Ray only through `Cluster`; `RosterReplica` runs it on Serve.
    """

    def __init__(self, spec: DeploymentSpec, cluster: Cluster, stored_state: bytes | None) -> None:
        self._spec = spec
        self._cluster = cluster
        self._state = RosterState.resume(spec, stored_state)
        self._authority = Authority(self._state.authority_key)
        self._changed = Notifier()
        self._placement: dict[str, str] = {}
        self._problems: dict[str, str] = {}

    # What stations and workers call.

    async def watch(self, serial: int) -> Membership:
        """The membership. If the caller has it already, first wait a while for a newer one."""
        if serial == self._state.serial:
            await self._changed.wait(LONG_POLL_S)
        return self._membership()

    async def enrol(self, name: str, addresses: dict[str, Any]) -> None:
        """Note where a station or worker listens. `addresses` has some of `Node`'s fields."""
        node = self._state.nodes.get(name, Node(name))
        self._state.nodes[name] = node._replace(**addresses)
        self._announce()

    async def certify(self, name: str, public_key: str) -> Certificate:
        """Sign a replica's key, so that the other nodes take its calls and trust its answers."""
        return await self._authority.certify(name, public_key)

    async def swap(self, policy: PolicySource) -> Membership:
        """Make this the policy of every station."""
        self._state.policy = policy
        if not self._spec.embedded:
            try:
                await asyncio.to_thread(record.save, state_folder(), self._spec, policy)
            except OSError as error:  # Ray's store still has it
                logger.error("cannot record the service in %s: %s", state_folder(), error)
        return self._announce()

    async def choose_default_model(self, name: str) -> Membership:
        """Fix the service's default model. The first choice stands, and later ones are ignored."""
        if self._state.default_model is not None:
            return self._membership()
        self._state.default_model = name
        return self._announce()

    async def fail(self, name: str, problem: str) -> None:
        """Note why a node's station or worker could not start."""
        logger.error("%s", problem)
        self._problems[name] = problem

    # What the commands call.

    async def status(self) -> ServiceStatus:
        return ServiceStatus(
            apps=[part.app for part in parts_for(self._spec, self._placement)],
            nodes=list(self._state.nodes.values()),
            problems=list(self._problems.values()),
            settings=record.settings_of(self._spec),
        )

    async def drain(self, name: str) -> None:
        """Return once the node has finished what it had accepted. It stays out until it rejoins."""
        ray_node_id = self._placement.get(name)
        if not ray_node_id:
            return
        with contextlib.suppress(Exception):  # a worker that is not running has nothing to do
            credentials = await obtain_credentials("roster", "", self.certify)
            worker = connect(WORKER, name, lambda: self._state.nodes[name].worker, credentials)
            await asyncio.wait_for(worker.drain(), DRAIN_S)
        self._state.drained_ids.append(ray_node_id)
        await self._cluster.delete(station_app(name), wait=True)

    async def forget(self) -> None:
        """Remove the service's record: it is being stopped, and must not return with the head."""
        if not self._spec.embedded:
            (state_folder() / record.FILE_NAME).unlink(missing_ok=True)

    # What its Serve deployment calls.

    async def configure(self, user_config: dict[str, Any]) -> None:
        """Take the policy from Serve's `user_config`.

        A restarted roster is given the same config again, which must not undo a later swap.
        """
        if self._state.user_config_fingerprint == fingerprint(user_config):
            return
        given = user_config["policy"]
        policy = PolicySource.find(given) if isinstance(given, str) else record.unpack(given)
        policy.load()  # a bad one raises here, and reaches no station
        self._state.user_config_fingerprint = fingerprint(user_config)
        await self.swap(policy)

    async def reconcile(self) -> None:
        """Bring Serve's applications into line with the nodes that are present."""
        placement = await self._place_nodes()
        if placement == self._placement:
            return
        for name in placement:
            self._state.nodes.setdefault(name, Node(name))
        self._announce()  # a station must find its own node in the membership as it starts
        await self._update_apps(placement)
        self._placement = placement
        self._state.deployed_on = placement
        self._announce()

    async def _place_nodes(self) -> dict[str, str]:
        machines = await self._cluster.machines()
        staying = {
            name: ray_node_id
            for name, ray_node_id in machines.items()
            if ray_node_id not in self._state.drained_ids
        }
        return place_nodes(self._spec, staying, self._state.deployed_on)

    async def _update_apps(self, placement: dict[str, str]) -> None:
        apps = await self._cluster.apps()
        parts = parts_for(self._spec, placement)
        for app in apps - {part.app for part in parts}:
            await self._cluster.delete(app)
        outdated_nodes = {
            part.node
            for part in parts
            if part.app not in apps or self._state.deployed_on.get(part.node) != part.ray_node_id
        }
        if outdated_nodes:
            await self._cluster.deploy([part for part in parts if part.node in outdated_nodes])

    def _membership(self) -> Membership:
        state = self._state
        assert state.policy, "Serve configures the roster before it lets any call through"
        return Membership(
            serial=state.serial,
            nodes=tuple(state.nodes.values()),
            policy=state.policy,
            user_hash_key=state.user_hash_key,
            default_model=state.default_model,
        )

    def _announce(self) -> Membership:
        """Save the state, and wake the stations that wait in `watch`."""
        self._state.serial += 1
        self._changed.notify()
        self._cluster.save_state(self._state.to_bytes())
        return self._membership()
