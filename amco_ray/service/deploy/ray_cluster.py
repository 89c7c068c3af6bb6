"""The roster's dealings with Ray and Serve."""

import asyncio
import re
from typing import Any

import ray
from ray import serve
from ray.experimental import internal_kv

from amco_ray.runtime.node import NODE_LABEL, STARTED_LABEL
from amco_ray.service.deploy.cluster import AppStatus
from amco_ray.service.deploy.placement import Part
from amco_ray.service.deploy.replicas import deployment_options
from amco_ray.service.messages import APP_PREFIX, DRAIN_S, DeploymentSpec

_STATE_KEY = "amco/roster"


class RayCluster:
    """The `Cluster` that this process is part of. Ray's slow calls run in threads."""

    def __init__(self, spec: DeploymentSpec) -> None:
        self._spec = spec

    async def load_state(self) -> bytes | None:
        return await asyncio.to_thread(internal_kv._internal_kv_get, _STATE_KEY)

    def save_state(self, state: bytes) -> None:
        internal_kv._internal_kv_put(_STATE_KEY, state)

    async def machines(self) -> dict[str, str]:
        if self._spec.embedded:
            return {"this machine": ray.get_runtime_context().get_node_id()}
        return await asyncio.to_thread(living_nodes)

    async def apps(self) -> dict[str, AppStatus]:
        status = await asyncio.to_thread(serve.status)
        return {
            name: AppStatus(running=app.status == "RUNNING", failure=start_failure(app))
            for name, app in status.applications.items()
            if name.startswith(f"{APP_PREFIX}-")
        }

    async def deploy(self, parts: list[Part]) -> None:
        await asyncio.to_thread(self._deploy, parts)

    async def delete(self, app: str, wait: bool = False) -> None:
        await asyncio.to_thread(serve.delete, app, _blocking=wait)

    def _deploy(self, parts: list[Part]) -> None:
        serve.run_many(
            [self._run_target(part) for part in parts],
            wait_for_ingress_deployment_creation=False,
            wait_for_applications_running=False,
        )

    def _run_target(self, part: Part) -> Any:
        # These are slow to import, and the commands that import this module need neither.
        from amco_ray.service.deploy.station_replica import StationReplica
        from amco_ray.service.deploy.worker_replica import WorkerReplica

        pinned = {"num_cpus": 0, "label_selector": {"ray.io/node-id": part.ray_node_id}}
        settings = deployment_options(name=part.role, ray_actor_options=pinned)
        if part.role == "station":
            settings["graceful_shutdown_timeout_s"] = DRAIN_S
            deployment = serve.deployment(StationReplica, **settings)
        else:
            deployment = serve.deployment(WorkerReplica, **settings)
        return serve.RunTarget(deployment.bind(self._spec, part.node), part.app, route_prefix=None)


def start_failure(app: Any) -> str | None:
    """Why an application in Serve's status cannot start: the last line of Serve's account.

    After a few tries, Serve gives up on one that has never run, and calls it DEPLOY_FAILED. One
    that has run is only called UNHEALTHY, and is tried for ever with no pause.
    """
    deployments = app.deployments.values()
    gave_up = app.status == "DEPLOY_FAILED"
    triggers = [deployment.status_trigger for deployment in deployments]
    if gave_up and "HEALTH_CHECK_FAILED" in triggers:
        return None  # the replica did start, and Serve is replacing it
    if gave_up or "REPLICA_STARTUP_FAILED" in triggers:
        account = " ".join([app.message, *(deployment.message for deployment in deployments)])
        return account.strip().rpartition("\n")[2] or "Serve gives no cause"
    return None


def clear_roster_state() -> None:
    """Delete the stored state, so that the next roster begins afresh, whatever its settings."""
    internal_kv._internal_kv_del(_STATE_KEY)


def living_nodes() -> dict[str, str]:
    """The ids of Ray's living nodes that can compute, by name."""
    # For some seconds after a machine restarts, Ray lists it twice. The later start counts.
    latest_at_address = {}
    for node in sorted(ray.nodes(), key=lambda node: int(node["Labels"].get(STARTED_LABEL, 0))):
        if node["Alive"]:
            latest_at_address[node["NodeManagerAddress"], node["NodeManagerPort"]] = node
    ids: dict[str, str] = {}
    for node in latest_at_address.values():
        if node["Resources"].get("CPU"):
            name = _name_of(node)
            if name in ids:
                name = f"{name}-{node['NodeID'][:6]}"
            ids[name] = node["NodeID"]
    return dict(sorted(ids.items()))


def _name_of(node: dict[str, Any]) -> str:
    """The name from `amco node`, or else the host's, made fit for an application's name."""
    name = node["Labels"].get(NODE_LABEL) or node["NodeManagerHostname"]
    return re.sub(r"[^\w.-]", "-", name)[:50].strip("-_.")
