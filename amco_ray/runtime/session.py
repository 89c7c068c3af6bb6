"""A connection to Ray: to an embedded one on loopback, or to a cluster."""

import contextlib
import logging
import os
import secrets
import shutil
import signal
import socket
import sys
import tempfile
from collections.abc import Iterator
from functools import partial
from pathlib import Path
from unittest.mock import patch

import psutil

from amco_ray.errors import UserError
from amco_ray.runtime.environment import (
    is_verbose,
    private_home,
    quiet_stderr,
    token_path,
    turn_off_telemetry,
)
from amco_ray.runtime.processes import end, family, on_stop_signals

DEFAULT_RAY_PORT = 6379
_OBJECT_STORE_BYTES = 512 * 2**20
_LONGEST_SOCKET_FOLDER = 20  # Ray adds some 80 characters, and a socket's path may have 107


@contextlib.contextmanager
def ray_session(address: str | None = None, cpus: int = 0, ip: str | None = None) -> Iterator[None]:
    """Be connected for a while. Enter this before importing Ray.

    An embedded Ray gets at least `cpus`. In a cluster, `ip` says which node here is ours.
    """
    if "ray" in sys.modules and sys.modules["ray"].is_initialized():
        yield
        return
    turn_off_telemetry()
    # Ray sets a SIGTERM handler of its own as it connects, so ours goes on twice.
    with (
        on_stop_signals(signal.default_int_handler),
        _joined(address, ip) if address else _embedded(cpus),
        on_stop_signals(signal.default_int_handler),
    ):
        yield


def _logging() -> dict[str, object]:
    verbose = is_verbose()
    for name in ("ray.rllib", "ray.serve", "ray.tune", "ray._common.deprecation"):
        logging.getLogger(name).setLevel(logging.INFO if verbose else logging.CRITICAL)
        logging.getLogger(name).disabled = not verbose  # Serve sets its level again as it starts
    return {"log_to_driver": verbose, "logging_level": "info" if verbose else "critical"}


@contextlib.contextmanager
def _embedded(cpus: int) -> Iterator[None]:
    """It has its own folder and token, so other Rays on the machine neither see it nor reach it."""
    short = len(tempfile.gettempdir()) <= _LONGEST_SOCKET_FOLDER - len("/amco-12345678")
    folder = Path(tempfile.mkdtemp(prefix="amco-", dir=None if short else "/tmp"))
    private = {
        "RAY_ENABLE_WINDOWS_OR_OSX_CLUSTER": "0",  # on any system, this means loopback only
        "RAY_AUTH_MODE": "token",
        "RAY_AUTH_TOKEN": secrets.token_hex(32),
        # Nothing reads Ray's own metrics or task history here, and they take the workers' cores.
        "RAY_enable_metrics_collection": "0",
        "RAY_task_events_report_interval_ms": "0",
        "RAY_SERVE_CONTROL_LOOP_INTERVAL_S": "0.25",
        "RAY_SERVE_EVENT_LOOP_MONITORING_INTERVAL_S": "60",
    }
    others = set(psutil.Process().children(recursive=True))
    roots: set[psutil.Process] = set()
    with patch.dict(os.environ, private):
        import ray

        ray._private.ray_constants.ENABLE_RAY_CLUSTER = False  # in case Ray was imported earlier
        # Every Ray's agent wants one fixed port, and holding it would hamper a Ray started later.
        # ray.init has no argument for it.
        parameter = ray._private.parameter
        free_port = partial(parameter.RayParams, dashboard_agent_listen_port=0)
        try:
            try:
                with (
                    patch.dict(os.environ, private_home(folder)),
                    patch.object(parameter, "RayParams", free_port),
                ):
                    ray.init(
                        "local",
                        num_cpus=max(cpus, usable_cores()),
                        include_dashboard=False,
                        object_store_memory=_OBJECT_STORE_BYTES,
                        _temp_dir=str(folder),
                        **_logging(),
                    )
            except SystemExit:  # from Ray's own handler of SIGTERM
                raise KeyboardInterrupt from None
            except Exception as error:
                raise UserError(f"Ray did not start (--verbose says more): {error}") from error
            finally:
                roots = set(psutil.Process().children()) - others
            yield
        finally:
            with on_stop_signals(signal.SIG_IGN):
                ours = [each for root in roots for each in family(root)]
                ray.shutdown()
                end(ours)
                shutil.rmtree(folder, ignore_errors=True)


def usable_cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def reach(address: str) -> str:
    """HOST:PORT of a head that answers. Ray itself would retry in silence for minutes."""
    host, _, port = address.rpartition(":") if ":" in address else (address, "", "")
    try:
        socket.create_connection((host, int(port or DEFAULT_RAY_PORT)), timeout=5).close()
    except (OSError, ValueError, OverflowError) as error:
        raise UserError(f"no Ray head answers at {address}: {error}") from None
    return f"{host}:{port or DEFAULT_RAY_PORT}"


@contextlib.contextmanager
def _joined(address: str, ip: str | None) -> Iterator[None]:
    address = address if address == "auto" else reach(address)
    if token_path().exists():
        os.environ.setdefault("RAY_AUTH_MODE", "token")
    import ray

    if not ray._private.services.find_node_ids():  # Ray would wait for one, and then crash
        raise UserError(f"this machine is not in the cluster; first: amco node --address {address}")
    try:
        with quiet_stderr():
            ray.init(address, _node_ip_address=ip, **_logging())
    except ray.exceptions.AuthenticationError:
        raise UserError(
            f"the cluster at {address} wants its token; copy the head's to {token_path()}"
        ) from None
    except (ConnectionError, RuntimeError) as error:
        raise UserError(f"cannot join Ray at {address}: {str(error).splitlines()[0]}") from None
    try:
        yield
    finally:
        ray.shutdown()
