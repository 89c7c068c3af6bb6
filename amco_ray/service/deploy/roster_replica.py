"""The roster as a Serve deployment."""

import asyncio
import logging
from typing import Any

from ray import serve

from amco_ray.policy.catalogue import PolicySource
from amco_ray.service.deploy import record
from amco_ray.service.deploy.ray_cluster import RayCluster
from amco_ray.service.deploy.replicas import deployment_options, keep_to_loopback
from amco_ray.service.deploy.roster import Roster
from amco_ray.service.messages import DeploymentSpec

logger = logging.getLogger("ray.serve")
_RECONCILE_EVERY_S = 0.5


class RosterReplica(Roster):
    """The roster on the head, with its state in Ray's store, so that Serve can restart it."""

    async def __init__(self, spec: DeploymentSpec) -> None:  # type: ignore[misc]
        keep_to_loopback(spec)
        cluster = RayCluster(spec)
        Roster.__init__(self, spec, cluster, await cluster.load_state())
        self._reconciling: asyncio.Task[None] | None = None

    async def reconfigure(self, user_config: dict[str, Any]) -> None:
        """Serve calls this after the constructor, and whenever `user_config` changes."""
        await self.configure(user_config)
        if not self._reconciling:
            self._reconciling = asyncio.create_task(self._reconcile_forever())

    async def _reconcile_forever(self) -> None:
        while True:
            try:
                await self.reconcile()
            except Exception:
                logger.exception("cannot bring the nodes' deployments up to date")
            await asyncio.sleep(_RECONCILE_EVERY_S)


def roster_app(spec: DeploymentSpec, policy: PolicySource) -> Any:
    """The Serve application that brings up all the rest of a service."""
    on_head = {"num_cpus": 0, "resources": {"node:__internal_head__": 0.001}}
    settings = deployment_options(
        name="roster", ray_actor_options=on_head, user_config={"policy": record.pack_policy(policy)}
    )
    return serve.deployment(RosterReplica, **settings).bind(spec)
