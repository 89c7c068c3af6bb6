"""A node's two Serve deployments, which put a Worker and a Station on Ray."""

import asyncio
import contextlib
import logging
from collections.abc import AsyncIterator
from typing import Any

import ray
from ray import serve

from amco_ray.errors import UserError
from amco_ray.policy.catalogue import PolicySource
from amco_ray.service.config import NodeConfig
from amco_ray.service.http.app import build_app
from amco_ray.service.http.listener import Listener
from amco_ray.service.messages import DRAIN_S, ROSTER_APP, SILENCE_S, Spec, station_app, worker_app
from amco_ray.service.station.link import Call, WorkerDied
from amco_ray.service.station.station import Station
from amco_ray.service.station.warm_up import warm_up
from amco_ray.service.worker.backends.emulated import EmulatedBackend
from amco_ray.service.worker.backends.protocol import Backend
from amco_ray.service.worker.backends.slowed import SlowedBackend
from amco_ray.service.worker.worker import Worker

logger = logging.getLogger("ray.serve")
_ROLL_CALL_S = 30


def connect(app: str, deployment: str) -> Call:
    """Calls to a deployment that need not exist yet."""
    handle = None

    async def call(method: str, *arguments: Any) -> Any:
        nonlocal handle
        handle = handle or await asyncio.to_thread(serve.get_deployment_handle, deployment, app)
        try:
            result = await getattr(handle, method).remote(*arguments)
        except ray.exceptions.ActorDiedError as error:
            raise WorkerDied(str(error)) from error
        _use_plain_calls(handle)
        return result

    return call


def _use_plain_calls(handle: Any) -> None:
    """Turn off the protocol by which a full replica rejects calls. Ours are never full.

    It streams each reply, and a replica that streams to a frozen caller answers nobody else for
    some 40 s: one frozen station would stop every worker. Serve has no setting for it. This comes
    after the first call because, any earlier, it would also make Serve probe before each one.
    """
    handle._router._asyncio_router._enable_strict_max_ongoing_requests = False


def keep_to_loopback(spec: Spec) -> None:
    """Once its constructor returns, every replica opens a gRPC port on all interfaces.

    Serve has no setting for that address, and an embedded service must not listen there.
    """
    if spec.embedded:
        from ray._common.tls_utils import add_port_to_grpc_server as add_port
        from ray.serve._private import replica

        replica.add_port_to_grpc_server = lambda server, _: add_port(server, "127.0.0.1:0")


@contextlib.asynccontextmanager
async def _reporting(node: str, doing: str) -> AsyncIterator[None]:
    """Tell the roster why a start failed. Serve's own account is a page of traceback."""
    try:
        yield
    except Exception as error:
        cause = str(error) if isinstance(error, UserError) else f"{type(error).__name__}: {error}"
        problem = f"{node} cannot {doing}: {' '.join(cause.split())[:500]}"
        await connect(ROSTER_APP, "roster")("fail", node, problem)
        raise


def load_backend(spec: Spec, node: NodeConfig) -> Backend:
    config = spec.config
    backend: Backend
    if node.emulate:
        backend = EmulatedBackend(node.emulate, config.steps, node)
    else:
        # torch is slow to load
        from amco_ray.service.worker.backends.diffusion.backend import DiffusionBackend

        alike = [each for each in config.nodes if config.node(each.name).device == node.device]
        backend = DiffusionBackend(config, node, len(alike) if spec.embedded else 1)
    return SlowedBackend(backend, node.slowdown) if node.slowdown > 1 else backend


class WorkerReplica(Worker):
    async def __init__(self, spec: Spec, name: str) -> None:  # type: ignore[misc]
        keep_to_loopback(spec)
        config, node = spec.config, spec.config.node(name)
        model = "models" if node.models_dir else "demo model"
        async with _reporting(
            name, f"load the {f'model {config.model}' if config.model else model}"
        ):
            backend = await asyncio.to_thread(load_backend, spec, node)
            Worker.__init__(self, backend, node.max_batch or config.max_batch, config.stall_s)
            await self.start()


class StationReplica:
    """It listens for HTTP itself.

    Serve's proxies all share one routing table, so they could not give each node's port to that
    node's own station, which is what lets any station take requests and be scraped by itself.
    """

    async def __init__(self, spec: Spec, name: str) -> None:  # type: ignore[misc]
        keep_to_loopback(spec)
        config, self._roster = spec.config, connect(ROSTER_APP, "roster")
        port = config.node(name).port
        async with _reporting(name, "start its station"):
            await asyncio.to_thread(warm_up)
            self._listener = Listener(config.host, config.port if port is None else port)
            self._url = self._listener.url(ray.util.get_node_ip_address())
            roll = await self._roster("watch", name, self._url, -1)
            self._station = Station(
                name, config, roll, lambda node: connect(worker_app(node), "worker")
            )
        self._listener.start(build_app(self._station, spec.key_digest, self._swap))
        self._following = asyncio.create_task(self._follow())

    async def _swap(self, policy: PolicySource) -> None:
        async with asyncio.timeout(_ROLL_CALL_S):
            self._station.follow(await self._roster("swap", policy))

    async def _follow(self) -> None:
        """No request depends on this, so the station serves on while the roster is away."""
        station = self._station
        while True:
            try:
                async with asyncio.timeout(_ROLL_CALL_S):
                    roll = await self._roster("watch", station.name, self._url, station.roll.serial)
                station.follow(roll)
            except Exception as error:
                logger.warning("cannot follow the roster: %r", error)
                await asyncio.sleep(SILENCE_S)

    async def check_health(self) -> None:
        self._listener.check()

    async def __del__(self) -> None:
        """Serve awaits this when the station is taken down."""
        if following := vars(self).pop("_following", None):
            await self._listener.stop(DRAIN_S)
            following.cancel()
            await self._station.close()


def options(**more: Any) -> dict[str, Any]:
    """Replicas reserve nothing and are never throttled: the queues that matter are our own."""
    return {
        "max_ongoing_requests": 100_000,
        "health_check_period_s": 5,
        "health_check_timeout_s": 10,
        "graceful_shutdown_wait_loop_s": 0.1,
        "graceful_shutdown_timeout_s": 1,
        "max_constructor_retry_count": 3,
        "logging_config": {"enable_access_log": False},
    } | more


def node_targets(spec: Spec, name: str, node_id: str) -> list[Any]:
    """An application each, so that one node's absence or failure holds up no other."""
    pinned = {"num_cpus": 0, "label_selector": {"ray.io/node-id": node_id}}
    worker = serve.deployment(WorkerReplica, **options(name="worker", ray_actor_options=pinned))
    station = serve.deployment(
        StationReplica,
        **options(name="station", ray_actor_options=pinned, graceful_shutdown_timeout_s=DRAIN_S),
    )
    return [
        serve.RunTarget(worker.bind(spec, name), worker_app(name), route_prefix=None),
        serve.RunTarget(station.bind(spec, name), station_app(name), route_prefix=None),
    ]
