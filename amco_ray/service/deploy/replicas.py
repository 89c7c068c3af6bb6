"""What the Serve deployments of a service have in common."""

import asyncio
import contextlib
import functools
from collections.abc import AsyncIterator
from typing import Any

import ray
from ray import serve

from amco_ray.errors import UserError
from amco_ray.runtime.node import WORKER_PORTS
from amco_ray.service.messages import LONG_POLL_S, ROSTER_APP, DeploymentSpec
from amco_ray.service.rpc.certificates import Credentials, obtain_credentials
from amco_ray.service.rpc.frames import Address
from amco_ray.service.rpc.server import RpcServer


def deployment_options(**overrides: Any) -> dict[str, Any]:
    """A deployment's options. Serve throttles nothing: the queues that matter are our own."""
    return {
        "max_ongoing_requests": 100_000,
        "health_check_period_s": 5,
        "health_check_timeout_s": 10,
        "graceful_shutdown_wait_loop_s": 0.1,
        "graceful_shutdown_timeout_s": 1,
        "max_constructor_retry_count": 3,
        "logging_config": {"enable_access_log": False},
    } | overrides


async def call_roster(method: str, *arguments: Any) -> Any:
    """Call a method of the roster from a replica. While the roster is away, this waits."""
    handle = serve.get_deployment_handle("roster", ROSTER_APP, _check_exists=False)
    result = await getattr(handle, method).remote(*arguments)
    # By default Serve streams each reply, so that a full replica can reject the call. But a replica
    # that streams to a frozen caller answers nobody else for some 40 s. Only this private flag
    # turns that off. If it were set before the first call, Serve would probe before each call.
    handle._router._asyncio_router._enable_strict_max_ongoing_requests = False
    return result


async def credentials_from_roster(role: str, node: str) -> Credentials:
    """TLS credentials for calls between this replica and other nodes. They outlast the head."""
    return await obtain_credentials(role, node, functools.partial(call_roster, "certify"))


async def listen_for_nodes(server: RpcServer[Any], spec: DeploymentSpec) -> Address:
    """Start the server. In a cluster it takes one of Ray's worker ports, which are open already."""
    if spec.embedded:
        return await server.listen("127.0.0.1", [0])
    return await server.listen(ray.util.get_node_ip_address(), reversed(WORKER_PORTS))


def keep_to_loopback(spec: DeploymentSpec) -> None:
    """Keep an embedded service's replica from listening beyond this machine.

    Once its constructor returns, every replica opens a gRPC port on all interfaces. Serve has no
    setting for that address.
    """
    if spec.embedded:
        from ray._common.tls_utils import add_port_to_grpc_server as add_port
        from ray.serve._private import replica

        replica.add_port_to_grpc_server = lambda server, _: add_port(server, "127.0.0.1:0")


def keep_collecting_garbage() -> None:
    """Let what this replica's constructor makes be freed later.

    Serve would exempt all of it from garbage collection, and so the first model would never leave
    the device. The flag is also an environment variable, but Serve reads that before our code runs.
    """
    from ray.serve._private import replica

    replica.RAY_SERVE_FREEZE_GC_ON_STARTUP = False


@contextlib.asynccontextmanager
async def reporting_failure(node: str, action: str) -> AsyncIterator[None]:
    """If the block raises, tell the roster that the node "cannot `action`", and why.

    Serve's own account of a failed start is a page of traceback.
    """
    try:
        yield
    except Exception as error:
        cause = str(error) if isinstance(error, UserError) else f"{type(error).__name__}: {error}"
        problem = f"{node} cannot {action}: {' '.join(cause.split())[:500]}"
        # The roster may be the very thing that failed. It then learns of this from Serve.
        with contextlib.suppress(Exception):
            async with asyncio.timeout(LONG_POLL_S):
                await call_roster("fail", node, problem, serve.get_replica_context().app_name)
        raise
