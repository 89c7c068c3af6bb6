"""The roster keeps a station and a worker on every node. No request passes through it."""

import asyncio
import contextlib
import hashlib
import json
import logging
import re
import secrets
from typing import Any, NamedTuple

import ray
from ray import serve
from ray.experimental import internal_kv

from amco_ray.files.state import state_folder
from amco_ray.policy.catalogue import PolicySource
from amco_ray.runtime.node import NODE_LABEL, STARTED_LABEL
from amco_ray.service.deploy import record
from amco_ray.service.deploy.record import pack, unpack
from amco_ray.service.deploy.replicas import keep_to_loopback, options
from amco_ray.service.messages import (
    APP_PREFIX,
    DRAIN_S,
    LONG_POLL_S,
    WORKER,
    DeploymentSpec,
    Membership,
    Node,
    station_app,
    worker_app,
)
from amco_ray.service.notifier import Notifier
from amco_ray.service.rpc.certificates import Authority, Certificate, obtain_credentials
from amco_ray.service.rpc.client import connect

logger = logging.getLogger("ray.serve")
MEMORY_KEY = "amco/roster"
_PERIOD_S = 0.5


class ServiceStatus(NamedTuple):
    """How far the service has come up."""

    apps: list[str]
    nodes: list[Node]
    problems: list[str]
    settings: dict[str, Any]


def living_nodes() -> dict[str, str]:
    """Ray's living nodes that can compute: their ids by name."""
    # For some seconds after a machine restarts, Ray lists its last life as well.
    lives = sorted(ray.nodes(), key=lambda node: int(node["Labels"].get(STARTED_LABEL, 0)))
    machines = {(n["NodeManagerAddress"], n["NodeManagerPort"]): n for n in lives if n["Alive"]}
    found = {}
    for node in machines.values():
        if node["Resources"].get("CPU"):
            name = node["Labels"].get(NODE_LABEL) or node["NodeManagerHostname"]
            name = re.sub(r"[^\w.-]", "-", name)[:50].strip("-_.")
            found[name if name not in found else f"{name}-{node['NodeID'][:6]}"] = node["NodeID"]
    return dict(sorted(found.items()))


def _fingerprint(value: object) -> str:
    return hashlib.sha256(json.dumps(value, sort_keys=True).encode()).hexdigest()


class Roster:
    """What it knows is kept in Ray's store, so that it can be restarted."""

    async def __init__(self, spec: DeploymentSpec) -> None:  # type: ignore[misc]
        keep_to_loopback(spec)
        self._spec = spec
        stored = await asyncio.to_thread(internal_kv._internal_kv_get, MEMORY_KEY)
        self._memory: dict[str, Any] = json.loads(stored or "{}")
        if self._memory.get("spec") != _fingerprint(record.settings_of(spec)):
            nodes: dict[str, Any] = {node.name: {} for node in spec.config.nodes}
            self._memory = {
                "spec": _fingerprint(record.settings_of(spec)),
                "serial": 0,
                "nodes": nodes,
            }
        self._user_hash_key = self._memory.setdefault("secret", secrets.token_hex(32)).encode()
        self._authority = Authority(self._memory.setdefault("authority", Authority.new_key()))
        self._deployed: dict[str, str] = self._memory.setdefault("deployed", {})
        self._drained: list[str] = self._memory.setdefault("drained", [])
        self._present: dict[str, str] = {}
        self._problems: dict[str, str] = {}
        self._changed = Notifier()
        self._keeping: asyncio.Task[None] | None = None

    async def reconfigure(self, user_config: dict[str, Any]) -> None:
        """Serve's way to set the policy. The same config again leaves a later swap in place."""
        if self._memory.get("configured") != _fingerprint(user_config):
            policy = user_config["policy"]
            source = PolicySource.find(policy) if isinstance(policy, str) else unpack(policy)
            source.load()
            self._memory["configured"] = _fingerprint(user_config)
            await self.swap(source)
        self._keeping = self._keeping or asyncio.create_task(self._keep())

    async def swap(self, policy: PolicySource) -> Membership:
        self._memory["policy"] = pack(policy)
        if not self._spec.embedded:
            try:
                await asyncio.to_thread(record.save, state_folder(), self._spec, policy)
            except OSError as error:  # Ray's store still has it
                logger.error("cannot record the service in %s: %s", state_folder(), error)
        return await self._announce()

    async def forget(self) -> None:
        """The service is being stopped, and must not come back with the head."""
        if not self._spec.embedded:
            (state_folder() / record.FILE_NAME).unlink(missing_ok=True)

    async def certify(self, name: str, public_key: str) -> Certificate:
        """Sign a replica's key, so that the other nodes take its calls and trust its answers."""
        return await self._authority.certify(name, public_key)

    async def enrol(self, name: str, addresses: dict[str, Any]) -> None:
        self._memory["nodes"].setdefault(name, {}).update(addresses)
        await self._announce()

    async def watch(self, serial: int) -> Membership:
        """Waits a while for anything newer than `serial`."""
        if serial == self._memory["serial"]:
            await self._changed.wait(LONG_POLL_S)
        return self._membership()

    async def fail(self, name: str, problem: str) -> None:
        logger.error("%s", problem)
        self._problems[name] = problem

    async def status(self) -> ServiceStatus:
        nodes, problems = [*self._membership().nodes], [*self._problems.values()]
        return ServiceStatus(
            [app for name in self._present for app in self._apps(name)],
            nodes,
            problems,
            record.settings_of(self._spec),
        )

    async def drain(self, name: str) -> None:
        """Return once the node has finished what it had accepted. It stays out until it rejoins."""
        if node_id := self._present.get(name):
            with contextlib.suppress(Exception):  # a worker that is not running has nothing to do
                credentials = await obtain_credentials("roster", "", self.certify)
                worker = connect(WORKER, name, lambda: self._node(name).worker, credentials)
                await asyncio.wait_for(worker.drain(), DRAIN_S)
            self._drained.append(node_id)
            await asyncio.to_thread(serve.delete, station_app(name))

    def _node(self, name: str) -> Node:
        own = self._memory["nodes"][name].items()
        return Node(name)._replace(**{k: tuple(v) if isinstance(v, list) else v for k, v in own})  # type: ignore[arg-type]

    def _membership(self) -> Membership:
        nodes = tuple(map(self._node, self._memory["nodes"]))
        return Membership(
            self._memory["serial"], nodes, unpack(self._memory["policy"]), self._user_hash_key
        )

    async def _announce(self) -> Membership:
        self._memory["serial"] += 1
        self._changed.notify()
        internal_kv._internal_kv_put(MEMORY_KEY, json.dumps(self._memory))
        return self._membership()

    async def _keep(self) -> None:
        while True:
            try:
                await self._reconcile()
            except Exception:
                logger.exception("cannot bring the nodes' deployments up to date")
            await asyncio.sleep(_PERIOD_S)

    async def _reconcile(self) -> None:
        if self._spec.embedded:
            here = ray.get_runtime_context().get_node_id()
            present = {node.name: here for node in self._spec.config.nodes}
        else:
            alive = await asyncio.to_thread(living_nodes)
            present = {name: id_ for name, id_ in alive.items() if id_ not in self._drained}
            hosts = sorted(present.values())
            for index, node in enumerate(each for each in self._spec.config.nodes if each.remote):
                if hosts:  # any node can talk to its server
                    kept = self._deployed.get(node.name, "")
                    present[node.name] = kept if kept in hosts else hosts[index % len(hosts)]
        if present == self._present:
            return
        for name in present:
            self._memory["nodes"].setdefault(name, {})
        await self._announce()
        await asyncio.to_thread(self._deploy, present)
        self._deployed.clear()
        self._deployed.update(present)
        self._present = present
        await self._announce()

    def _deploy(self, present: dict[str, str]) -> None:
        running = {app for app in serve.status().applications if app.startswith(f"{APP_PREFIX}-")}
        apps = {name: set(self._apps(name)) for name in present}
        for app in running.difference(*apps.values()):
            serve.delete(app, _blocking=False)
        targets = [
            target
            for name, node_id in present.items()
            if self._deployed.get(name) != node_id or not apps[name] <= running
            for target in self._targets(name, node_id)
            if target.name in apps[name]
        ]
        if targets:
            serve.run_many(
                targets,
                wait_for_ingress_deployment_creation=False,
                wait_for_applications_running=False,
            )

    def _apps(self, name: str) -> list[str]:
        """A remote node needs no station, unless it is the first on one machine."""
        config = self._spec.config
        first = self._spec.embedded and name == config.nodes[0].name
        return [worker_app(name)] + [station_app(name)] * (first or not config.node(name).remote)

    def _targets(self, name: str, node_id: str) -> list[Any]:
        """An application each, so that one node's absence or failure holds up no other."""
        from amco_ray.service.deploy.station_replica import StationReplica
        from amco_ray.service.deploy.worker_replica import WorkerReplica

        pinned = {"num_cpus": 0, "label_selector": {"ray.io/node-id": node_id}}
        worker = serve.deployment(WorkerReplica, **options(name="worker", ray_actor_options=pinned))
        station = serve.deployment(
            StationReplica,
            **options(
                name="station", ray_actor_options=pinned, graceful_shutdown_timeout_s=DRAIN_S
            ),
        )
        spec = self._spec
        return [
            serve.RunTarget(worker.bind(spec, name), worker_app(name), route_prefix=None),
            serve.RunTarget(station.bind(spec, name), station_app(name), route_prefix=None),
        ]


def roster_app(spec: DeploymentSpec, policy: PolicySource) -> Any:
    on_head = {"num_cpus": 0, "resources": {"node:__internal_head__": 0.001}}
    settings = options(
        name="roster", ray_actor_options=on_head, user_config={"policy": pack(policy)}
    )
    return serve.deployment(Roster, **settings).bind(spec)
