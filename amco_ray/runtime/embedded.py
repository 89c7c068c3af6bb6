"""A Ray of our own, on loopback, that ends with us."""

import contextlib
import os
import secrets
import shutil
import signal
import tempfile
from collections.abc import Iterator
from pathlib import Path
from unittest.mock import patch

import psutil

from amco_ray.errors import UserError
from amco_ray.runtime.privacy import private_home
from amco_ray.runtime.processes import end, family, on_stop_signals, stop_signals_deferred
from amco_ray.runtime.verbosity import is_verbose, ray_logging

_OBJECT_STORE_BYTES = 512 * 2**20
_LONGEST_SOCKET_FOLDER = 20  # Ray adds some 80 characters, and a socket's path may have 107


@contextlib.contextmanager
def embedded_ray(cpus: int, preload: str | None = None) -> Iterator[None]:
    """It has its own folder and token, so other Rays on the machine neither see it nor reach it."""
    short = len(tempfile.gettempdir()) <= _LONGEST_SOCKET_FOLDER - len("/amco-12345678")
    folder = Path(tempfile.mkdtemp(prefix="amco-", dir=None if short else "/tmp"))
    private = {
        "RAY_ENABLE_WINDOWS_OR_OSX_CLUSTER": "0",  # on any system, this means loopback only
        "RAY_AUTH_MODE": "token",
        "RAY_AUTH_TOKEN": secrets.token_hex(32),
        # At Ray's own 15, busy programs in the same terminal or container starve the service.
        "RAY_worker_niceness": "0",
        # Nothing reads Ray's own metrics or task history here, and they take the workers' cores.
        "RAY_enable_metrics_collection": "0",
        "RAY_task_events_report_interval_ms": "0",
        "RAY_SERVE_CONTROL_LOOP_INTERVAL_S": "0.2",
        "RAY_SERVE_EVENT_LOOP_MONITORING_INTERVAL_S": "60",
    }
    others = set(psutil.Process().children(recursive=True))
    roots: set[psutil.Process] = set()
    with patch.dict(os.environ, private):
        import ray

        ray._private.ray_constants.ENABLE_RAY_CLUSTER = False  # in case Ray was imported earlier
        # ray.init has no argument for these. Every Ray's agent wants one fixed port, and holding
        # it would hamper a Ray started later. One machine needs no autoscaler.
        own = {
            "dashboard_agent_listen_port": 0,
            "no_monitor": True,
            "include_log_monitor": is_verbose(),
        }
        parameter, usual = ray._private.parameter, ray._private.parameter.RayParams
        try:
            try:
                with (
                    patch.dict(os.environ, private_home(folder)),
                    patch.object(parameter, "RayParams", lambda **given: usual(**given | own)),
                    # An interrupt that is raised inside Ray's start can get lost.
                    patch.object(ray._private.utils, "set_sigterm_handler"),
                    stop_signals_deferred(),
                ):
                    ray.init(
                        "local",
                        num_cpus=max(cpus, usable_cores()),
                        include_dashboard=False,
                        object_store_memory=_OBJECT_STORE_BYTES,
                        _system_config={"preload_python_modules": [preload]} if preload else None,
                        _temp_dir=str(folder),
                        **ray_logging(),
                    )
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
