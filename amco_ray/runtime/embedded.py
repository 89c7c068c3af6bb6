"""A private Ray, which listens only on loopback and ends with this process."""

import contextlib
import os
import secrets
import sys
import tempfile
from collections.abc import Iterator
from functools import partial
from pathlib import Path
from unittest.mock import patch

import psutil

from amco_ray.errors import UserError
from amco_ray.runtime.privacy import private_home
from amco_ray.runtime.processes import kill_all, process_tree
from amco_ray.runtime.ray_signals import signals_kept_from_ray
from amco_ray.runtime.ray_tls import TLS_VARIABLE
from amco_ray.runtime.stopping import scratch_folder, stop_signals_deferred
from amco_ray.runtime.verbosity import is_verbose, ray_logging

_OBJECT_STORE_BYTES = 512 * 2**20
_LONGEST_SOCKET_FOLDER = 20  # Ray adds some 80 characters, and a socket's path may have 107


@contextlib.contextmanager
def embedded_ray(cpus: int, preload: str | None = None) -> Iterator[None]:
    """Start a Ray, connect to it, and end all of its processes when the block ends.

    It has its own folder and token, so other Rays on the machine neither see it nor reach it.
    Its worker processes import the module `preload` as they start.
    """
    temp_is_short = len(tempfile.gettempdir()) <= _LONGEST_SOCKET_FOLDER - len("/amco-12345678")
    earlier_children = set(psutil.Process().children())
    roots: set[psutil.Process] = set()
    with (
        scratch_folder(None if temp_is_short else "/tmp") as folder,
        patch.dict(os.environ, _ray_variables()),
    ):
        import ray

        try:
            try:
                _start_ray(folder, cpus, preload)
            finally:
                roots = set(psutil.Process().children()) - earlier_children
            yield
        finally:
            with stop_signals_deferred():
                processes = [process for root in roots for process in process_tree(root)]
                ray.shutdown()
                kill_all(processes)


def _ray_variables() -> dict[str, str]:
    """The environment variables that keep an embedded Ray private and light."""
    return {
        "RAY_ENABLE_WINDOWS_OR_OSX_CLUSTER": "0",  # on any system, this means loopback only
        "RAY_AUTH_MODE": "token",
        "RAY_AUTH_TOKEN": secrets.token_hex(32),
        TLS_VARIABLE: "0",  # it is meant for a cluster, and nothing here leaves the machine
        # At Ray's default of 15, busy programs in the same terminal or container starve workers.
        "RAY_worker_niceness": "0",
        # Nothing reads Ray's own metrics or task history here, and they take the workers' cores.
        "RAY_enable_metrics_collection": "0",
        "RAY_task_events_report_interval_ms": "0",
        "RAY_SERVE_CONTROL_LOOP_INTERVAL_S": "0.2",
        "RAY_SERVE_EVENT_LOOP_MONITORING_INTERVAL_S": "60",
        "RAY_SERVE_METRICS_EXPORT_INTERVAL_MS": "60000",
    }


def _start_ray(folder: Path, cpus: int, preload: str | None) -> None:
    import ray

    ray._private.ray_constants.ENABLE_RAY_CLUSTER = False  # in case Ray was imported earlier
    try:
        with (
            signals_kept_from_ray(),
            patch.dict(os.environ, private_home(folder)),
            _needless_services_off(),
            _in_process_groups_of_their_own(),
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


def _needless_services_off() -> contextlib.AbstractContextManager[object]:
    """Turn off the parts of Ray that one machine does not need. `ray.init` has no such options."""
    from ray._private import parameter

    overrides = {
        # Every Ray's agent wants one fixed port, and holding it would hamper a Ray started later.
        "dashboard_agent_listen_port": 0,
        "no_monitor": True,  # one machine needs no autoscaler
        "include_log_monitor": is_verbose(),
    }
    ray_params = parameter.RayParams
    return patch.object(parameter, "RayParams", lambda **given: ray_params(**given | overrides))


def _in_process_groups_of_their_own() -> contextlib.AbstractContextManager[object]:
    """On Linux, start each of Ray's processes outside our process group.

    A closed terminal signals that whole group, and Ray must outlive this to finish its requests.
    Only Linux ends Ray's processes if we are killed. Elsewhere, Ray needs our group to do that.
    """
    from ray._private import services

    if sys.platform != "linux":
        return contextlib.nullcontext()
    return patch.object(services, "ConsolePopen", partial(services.ConsolePopen, process_group=0))


def usable_cores() -> int:
    if hasattr(os, "sched_getaffinity"):
        return len(os.sched_getaffinity(0))
    return os.cpu_count() or 1
