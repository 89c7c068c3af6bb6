"""A node's worker as a Serve deployment."""

import asyncio

from amco_ray.service.config import NodeConfig, ServiceConfig
from amco_ray.service.deploy.replicas import (
    call_roster,
    credentials_from_roster,
    keep_collecting_garbage,
    keep_to_loopback,
    listen_for_nodes,
    reporting_failure,
)
from amco_ray.service.messages import WORKER, DeploymentSpec
from amco_ray.service.rpc.client import connect
from amco_ray.service.rpc.server import RpcServer
from amco_ray.service.worker.backends.emulated import EmulatedBackend
from amco_ray.service.worker.backends.protocol import Backend
from amco_ray.service.worker.backends.slowed import SlowedBackend
from amco_ray.service.worker.worker import Worker

_QUICK_IMAGE_S = 5.0  # a slower worker is not timed again at start, which would take too long


def load_backend(spec: DeploymentSpec, node: NodeConfig) -> Backend:
    """Build the backend that the node's settings call for. A local one loads its first model."""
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

        backend = DiffusionBackend(
            config, node, _workers_sharing_device(spec, node), _workers_sharing_host(spec)
        )
    return SlowedBackend(backend, node.slowdown) if node.slowdown > 1 else backend


def _workers_sharing_device(spec: DeploymentSpec, node: NodeConfig) -> int:
    """How many workers use this node's device, itself included. In a cluster, it is alone."""
    if not spec.embedded:
        return 1
    nodes = (spec.config.node(other.name) for other in spec.config.nodes)
    return sum(other.device == node.device and not other.remote for other in nodes)


def _workers_sharing_host(spec: DeploymentSpec) -> int:
    """How many workers keep models in this machine's RAM, whatever their devices."""
    if not spec.embedded:
        return 1
    return sum(not (node.remote or node.emulate) for node in spec.config.nodes)


def _start_up_action(config: ServiceConfig, node: NodeConfig) -> str:
    """What an error at start says that the node could not do."""
    if node.remote:
        return "use its server"
    if config.model:
        return f"load the model {config.model}"
    return "load the models" if node.models_dir else "load the demo model"


class WorkerReplica(Worker):
    """A worker as Serve runs it: it builds its backend, listens, and enrols with the roster."""

    async def __init__(self, spec: DeploymentSpec, name: str) -> None:  # type: ignore[misc]
        keep_to_loopback(spec)
        keep_collecting_garbage()
        config = spec.config
        node = config.node(name)
        async with reporting_failure(name, _start_up_action(config, node)):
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

    async def time_again(self) -> None:
        """Time this worker again, now that all have started.

        Workers that share a CPU took their first timings while the others were still loading.
        """
        on_cpu = self._publisher.profile.device.startswith("cpu")
        if on_cpu and self._queue.cost.per_image_s < _QUICK_IMAGE_S:
            await self._recalibrator.recalibrate()
