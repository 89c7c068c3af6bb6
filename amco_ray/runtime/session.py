"""A connection to Ray: to an embedded one on loopback, or to a cluster."""

import contextlib
import os
import socket
import sys
from collections.abc import Iterator

from amco_ray.errors import UserError
from amco_ray.runtime.embedded import embedded_ray
from amco_ray.runtime.privacy import token_path, turn_off_telemetry
from amco_ray.runtime.ray_signals import signals_kept_from_ray
from amco_ray.runtime.ray_tls import check_head_agrees, prepare_tls_files
from amco_ray.runtime.stopping import stop_signals_deferred, stop_signals_interrupt
from amco_ray.runtime.verbosity import quiet_stderr, ray_logging

DEFAULT_RAY_PORT = 6379


@contextlib.contextmanager
def ray_session(
    address: str | None = None, cpus: int = 0, ip: str | None = None, preload: str | None = None
) -> Iterator[None]:
    """Connect to the cluster at `address`, or else to a new embedded Ray, until the block ends.

    Enter this before importing Ray. If this process is connected already, it does nothing.
    An embedded Ray gets at least `cpus`, and its processes import `preload` as they start. In a
    cluster, `ip` says which of the nodes on this machine is ours.
    """
    if "ray" in sys.modules and sys.modules["ray"].is_initialized():
        yield
        return
    turn_off_telemetry()
    connection = _cluster_connection(address, ip) if address else embedded_ray(cpus, preload)
    with stop_signals_interrupt(), connection:
        yield


def reach_head(address: str) -> str:
    """Return the head's address as HOST:PORT, or raise UserError if nothing listens there.

    Ray itself would retry in silence for minutes.
    """
    host, port = address.rsplit(":", 1) if ":" in address else (address, "")
    try:
        socket.create_connection((host, int(port or DEFAULT_RAY_PORT)), timeout=5).close()
    except (OSError, ValueError, OverflowError) as error:
        raise UserError(f"no Ray head answers at {address}: {error}") from None
    return f"{host}:{port or DEFAULT_RAY_PORT}"


@contextlib.contextmanager
def _cluster_connection(address: str, ip: str | None) -> Iterator[None]:
    prepare_tls_files()
    if address != "auto":
        address = reach_head(address)
        check_head_agrees(address)
    if token_path().exists():
        os.environ.setdefault("RAY_AUTH_MODE", "token")
    import ray

    if not ray._private.services.find_node_ids():  # Ray would wait for one, and then crash
        raise UserError(f"this machine is not in the cluster; first: amco node --address {address}")
    try:
        _connect(address, ip)
        yield
    finally:
        with stop_signals_deferred():
            ray.shutdown()


def _connect(address: str, ip: str | None) -> None:
    import ray

    try:
        with signals_kept_from_ray(), quiet_stderr():
            ray.init(address, _node_ip_address=ip, **ray_logging())
    except ray.exceptions.AuthenticationError:
        raise UserError(
            f"the cluster at {address} wants its token; copy the head's to {token_path()}"
        ) from None
    except (ConnectionError, RuntimeError) as error:
        raise UserError(f"cannot join Ray at {address}: {str(error).splitlines()[0]}") from None
