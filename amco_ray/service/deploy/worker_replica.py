"""A node's worker as a Serve deployment."""

import asyncio

from amco_ray.service.config import NodeConfig
from amco_ray.service.deploy.replicas import (
    call_roster,
    credentials_from_roster,
    keep_to_loopback,
    listen_for_nodes,
    reporting,
)
from amco_ray.service.messages import WORKER, DeploymentSpec
from amco_ray.service.rpc.client import connect
from amco_ray.service.rpc.server import RpcServer
from amco_ray.service.worker.backends.emulated import EmulatedBackend
from amco_ray.service.worker.backends.protocol import Backend
from amco_ray.service.worker.backends.slowed import SlowedBackend
from amco_ray.service.worker.worker import Worker

_QUICK_IMAGE_S = 5.0


def load_backend(spec: DeploymentSpec, node: NodeConfig) -> Backend:
    config = spec.config
    backend: Backend
    if node.emulate:
        backend = EmulatedBackend(node.emulate, config.steps, node)
    elif node.remote:
        from amco_ray.service.worker.backends.remote.backend import RemoteBackend

        backend = RemoteBackend(config, node)
    else:
        # torch is slow to load
        from amco_ray.service.worker.backends.diffusion.backend import DiffusionBackend

        alike = [
            each
            for each in config.nodes
            if config.node(each.name).device == node.device and not each.remote
        ]
        backend = DiffusionBackend(config, node, len(alike) if spec.embedded else 1)
    return SlowedBackend(backend, node.slowdown) if node.slowdown > 1 else backend


class WorkerReplica(Worker):
    async def __init__(self, spec: DeploymentSpec, name: str) -> None:  # type: ignore[misc]
        keep_to_loopback(spec)
        config, node = spec.config, spec.config.node(name)
        model = "models" if node.models_dir else "demo model"
        doing = f"load the {f'model {config.model}' if config.model else model}"
        async with reporting(name, "use its server" if node.remote else doing):
            backend = await asyncio.to_thread(load_backend, spec, node)
            credentials = await credentials_from_roster(WORKER.role, name)
            Worker.__init__(
                self,
                backend,
                node.max_batch or config.max_batch,
                config.stall_s,
                lambda other: connect(WORKER, other.name, lambda: other.worker, credentials),
            )
            await self.start()
            self._server = RpcServer(WORKER, self, credentials)
            address = await listen_for_nodes(self._server, spec)
        await call_roster("enrol", name, {"worker": address})

    async def settle(self) -> None:
        """Workers that share a CPU took their first timings while the others were still loading."""
        if (
            self.upkeep.profile.device.startswith("cpu")
            and self._queue.cost.per_image_s < _QUICK_IMAGE_S
        ):
            await self.upkeep.recalibrate()
