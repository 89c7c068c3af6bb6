"""The roster keeps a station and a worker on every node. No request passes through it."""

import asyncio
import contextlib
import logging
import math
import time
from collections.abc import Callable
from typing import Any, NamedTuple

from amco_ray.files.state import state_folder
from amco_ray.policy.catalogue import PolicySource
from amco_ray.service.deploy import record
from amco_ray.service.deploy.cluster import AppStatus, Cluster
from amco_ray.service.deploy.placement import Part, parts_for, place_nodes
from amco_ray.service.deploy.retries import FailedStart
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
# How often Serve is asked about its applications while no node comes or goes. It is costly. Once
# all of them run, a check only finds a restart that crashed before it could call `fail`.
_CHECK_RUNNING_EVERY_S = 30.0
_CHECK_STARTING_EVERY_S = 5.0
_CHECK_FAILED_EVERY_S = 1.0


class ServiceStatus(NamedTuple):
    """How far the service has come up."""

    apps: list[str]
    """The applications that should run on the nodes that are present."""
    nodes: list[Node]
    problems: list[str]
    """One line for each station or worker that failed to start, and does not run yet."""
    settings: dict[str, Any]
    """As `record.settings_of` gives them, so that a command can tell which service this is."""


class Roster:
    """The list of a service's nodes, and the keeper of their deployments.

    It tells the stations of new nodes and policies, and signs every replica's certificate. It
    reaches Ray only through `Cluster`; `RosterReplica` runs it on Serve.
    """

    def __init__(
        self,
        spec: DeploymentSpec,
        cluster: Cluster,
        stored_state: bytes | None,
        clock: Callable[[], float] = time.monotonic,
    ) -> None:
        self._spec = spec
        self._cluster = cluster
        self._clock = clock
        self._state = RosterState.resume(spec, stored_state)
        self._authority = Authority(self._state.authority_key)
        self._changed = Notifier()
        self._placement: dict[str, str] = {}
        self._failed: dict[Part, FailedStart] = {}
        self._checked_at = -math.inf
        self._all_running = False  # as of `_checked_at`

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

    async def fail(self, name: str, problem: str, app: str) -> None:
        """Note why a node's station or worker could not start. It is tried again after a pause.

        `app` says which of the two it was.
        """
        logger.error("%s", problem)
        for part in parts_for(self._spec, self._placement):
            if part.node == name and part.app == app:
                self._note_failure(part, problem)

    # What the commands call.

    async def status(self) -> ServiceStatus:
        return ServiceStatus(
            apps=[part.app for part in parts_for(self._spec, self._placement)],
            nodes=list(self._state.nodes.values()),
            problems=[failed.problem for failed in self._failed.values()],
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
        policy = PolicySource.find(given) if isinstance(given, str) else record.unpack_policy(given)
        policy.load()  # a bad one raises here, and reaches no station
        self._state.user_config_fingerprint = fingerprint(user_config)
        await self.swap(policy)

    async def reconcile(self) -> None:
        """Bring Serve's applications into line with the present nodes, and retry failed starts."""
        placement = await self._place_nodes()
        if placement != self._placement:
            self._adopt(placement)
        elif self._clock() < self._checked_at + self._check_every_s():
            return
        self._checked_at = self._clock()
        apps = await self._cluster.apps()
        parts = parts_for(self._spec, placement)
        self._all_running = all(
            self._is_deployed(part, apps) and apps[part.app].running for part in parts
        )
        self._review_starts(parts, apps)
        await self._update_apps(parts, apps)
        if self._state.deployed_on != placement:
            self._state.deployed_on = placement
            self._cluster.save_state(self._state.to_bytes())

    def _check_every_s(self) -> float:
        if self._failed:
            return _CHECK_FAILED_EVERY_S
        return _CHECK_RUNNING_EVERY_S if self._all_running else _CHECK_STARTING_EVERY_S

    async def _place_nodes(self) -> dict[str, str]:
        machines = await self._cluster.machines()
        staying = {
            name: ray_node_id
            for name, ray_node_id in machines.items()
            if ray_node_id not in self._state.drained_ids
        }
        return place_nodes(self._spec, staying, self._state.deployed_on)

    def _adopt(self, placement: dict[str, str]) -> None:
        """Take in the nodes that have joined, and drop the problems of those that have left."""
        for name in placement:
            self._state.nodes.setdefault(name, Node(name))
        self._announce()  # a station must find its own node in the membership as it starts
        self._placement = placement
        parts = parts_for(self._spec, placement)
        self._failed = {part: failed for part, failed in self._failed.items() if part in parts}

    def _review_starts(self, parts: list[Part], apps: dict[str, AppStatus]) -> None:
        """Note new failures, end the pauses that are over, and drop the problems of what runs."""
        for part in parts:
            failed = self._failed.get(part)
            if failed and failed.paused:
                # Until the last try is gone, its status could be taken for that of the next.
                if part.app not in apps:
                    failed.resume_if_due(self._clock())
            elif not self._is_deployed(part, apps):
                continue
            elif cause := apps[part.app].failure:  # it crashed, or could not reach `fail`
                problem = f"{part.app} did not start: {cause}"
                logger.error("%s", problem)
                self._note_failure(part, problem)
            elif failed and apps[part.app].running:
                logger.info("%s has started after all", part.app)
                del self._failed[part]

    def _note_failure(self, part: Part, problem: str) -> None:
        failed = self._failed.setdefault(part, FailedStart(problem))
        failed.problem = problem
        failed.pause(self._clock())

    async def _update_apps(self, parts: list[Part], apps: dict[str, AppStatus]) -> None:
        """Deploy the parts that are missing, and delete the applications that are not wanted.

        A paused part is deleted too, or else Serve might go on restarting it with no pause.
        """
        paused = {part for part, failed in self._failed.items() if failed.paused}
        wanted = [part for part in parts if part not in paused]
        for app in apps.keys() - {part.app for part in wanted}:
            await self._cluster.delete(app)
        if missing := [part for part in wanted if not self._is_deployed(part, apps)]:
            await self._cluster.deploy(missing)

    def _is_deployed(self, part: Part, apps: dict[str, AppStatus]) -> bool:
        """Whether Serve has its application, and not one for an earlier run of its node."""
        return part.app in apps and self._state.deployed_on.get(part.node) == part.ray_node_id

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
