"""Keeping this machine in a Ray cluster."""

import contextlib
import json
import logging
import os
import sys
import tempfile
import time
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import NamedTuple, NoReturn

import psutil

from amco_ray.errors import UserError
from amco_ray.files.state import STATE_VARIABLE
from amco_ray.runtime.head_store import HeadStore
from amco_ray.runtime.privacy import private_home, token_path, turn_off_telemetry, write_token
from amco_ray.runtime.processes import kill_all, process_tree
from amco_ray.runtime.ray_tls import (
    check_certificate_names_node,
    check_head_agrees,
    prepare_tls_files,
)
from amco_ray.runtime.session import reach_head
from amco_ray.runtime.stopping import scratch_folder, stop_signals_deferred, stop_signals_interrupt

logger = logging.getLogger(__name__)
NODE_LABEL = "amco/node"
STARTED_LABEL = "amco/started"
WORKER_PORTS = range(10002, 10200)
# Fixed, so that a firewall can name them. Ray would otherwise pick at random.
_PORTS = {
    "node-manager-port": 6380,
    "object-manager-port": 6381,
    "runtime-env-agent-port": 6382,
    "dashboard-agent-grpc-port": 6383,
    "dashboard-agent-listen-port": 6384,
    "metrics-export-port": 6385,
    "min-worker-port": WORKER_PORTS[0],
    "max-worker-port": WORKER_PORTS[-1],
}
# Ray's own defaults take a minute to notice a frozen node; these take about eight seconds.
_HEALTH_CHECKS = {
    "health_check_initial_delay_ms": 0,
    "health_check_period_ms": 1000,
    "health_check_timeout_ms": 2000,
    "health_check_failure_threshold": 3,
}
# What `ray start` prints.
_STARTED = "Ray runtime started"
_SLOW_START = "timed out during startup"  # the store was read, and a busy machine is at fault
_TOKEN_REFUSED = "AuthenticationError"

_RETRY_S = 2.0
_WATCH_EVERY_S = 0.5
_RAY_STOP_S = 10.0
_TRIES = 4  # a start can fail for a passing reason, as when all machines boot at once
_HEAD_ABSENCE_S = 10 * 365 * 86400  # Ray's own default stops a node after a minute


@dataclass(frozen=True)
class RayNode:
    """This machine's place in a cluster, as `amco node` was told it."""

    name: str
    head_address: str | None
    """None if this is the head."""
    port: int
    ip: str | None
    temp_dir: Path | None
    state_dir: Path

    @property
    def address_as_head(self) -> str:
        """The HOST:PORT at which this machine reaches its own Ray, if it is the head."""
        return f"{self.ip or '127.0.0.1'}:{self.port}"

    def command(self, head_address: str | None) -> list[str]:
        """The command that runs Ray here. It joins `head_address`, or with None is the head."""
        labels = f"{NODE_LABEL}={self.name},{STARTED_LABEL}={time.time_ns()}"
        options: dict[str, object] = {"labels": labels, **_PORTS}
        if head_address:
            options["address"] = head_address
        else:
            # The dashboard stays on loopback. Ray's own `serve deploy` talks to it.
            options |= {"port": self.port, "system-config": json.dumps(_HEALTH_CHECKS)}
        options |= {"node-ip-address": self.ip, "temp-dir": self.temp_dir}
        return [
            *(sys.executable, "-u", "-m", "ray.scripts.scripts", "start", "--block"),
            *([] if head_address else ["--head", "--disable-usage-stats"]),
            *(f"--{name}={value}" for name, value in options.items() if value is not None),
        ]


class _Run(NamedTuple):
    """How one run of Ray on this machine went."""

    joined: bool
    output: str


def keep_node(
    node: RayNode, on_joined: Callable[[bool], None], drain: Callable[[], None]
) -> NoReturn:
    """Run Ray here until a stop signal, then drain, and pass the KeyboardInterrupt on.

    A node that the head has declared dead exits, so it is started again for as long as it takes.
    `on_joined` is called after each start, with True if this is a head whose store was empty.
    """
    _prepare_environment(node)
    store = None if node.head_address else HeadStore(node.state_dir)
    with stop_signals_interrupt(), scratch_folder() as home:
        environment = os.environ | private_home(home) | (store.variables if store else {})
        ever_joined = False
        failures_in_a_row = 0
        while True:
            head = _wait_for_head(node.head_address, ever_joined) if node.head_address else None
            store_was_empty = store is not None and store.is_empty
            run = _run_once(
                node.command(head), environment, partial(on_joined, store_was_empty), drain
            )
            ever_joined = ever_joined or run.joined
            failures_in_a_row = 0 if run.joined else failures_in_a_row + 1
            if not run.joined and store and _store_may_be_at_fault(store, node):
                _give_up_on_store_if_due(store, run, failures_in_a_row)
                continue
            if not ever_joined and _is_hopeless(node, run, failures_in_a_row):
                raise UserError(f"Ray did not start: {_cause(run.output)}")
            logger.warning("Ray stopped on this node; joining again")
            time.sleep(_RETRY_S)


def _prepare_environment(node: RayNode) -> None:
    """Set the variables that Ray's processes inherit. A head makes the token if there is none."""
    prepare_tls_files()
    check_certificate_names_node(node.ip)
    if not token_path().exists() and "RAY_AUTH_TOKEN" not in os.environ:
        if node.head_address:
            raise UserError(f"no cluster token: copy the head's token file to {token_path()}")
        write_token(token_path())
    turn_off_telemetry()
    os.environ.update(RAY_AUTH_MODE="token", RAY_AUTH_TOKEN_PATH=str(token_path()))
    os.environ["RAY_ENABLE_WINDOWS_OR_OSX_CLUSTER"] = "1"
    os.environ["RAY_gcs_rpc_server_reconnect_timeout_s"] = str(_HEAD_ABSENCE_S)  # noqa: SIM112
    os.environ.setdefault("RAY_worker_niceness", "0")  # at Ray's 15, other programs starve workers
    os.environ[STATE_VARIABLE] = str(node.state_dir)


def _wait_for_head(address: str, ever_joined: bool) -> str:
    """The head's HOST:PORT, once it answers.

    A head with other TLS settings is an error at first. A node that has joined before waits for
    that to be mended, as it does through any other trouble with the head.
    """
    last_problem = None
    while True:
        reached = None
        try:
            reached = reach_head(address)
            check_head_agrees(reached)
            return reached
        except UserError as error:
            if reached and not ever_joined:
                raise
            if str(error) != last_problem:
                logger.warning("%s; still trying", error)
            last_problem = str(error)
        time.sleep(_RETRY_S)


def _store_may_be_at_fault(store: HeadStore, node: RayNode) -> bool:
    """Whether a head's failed start could be due to what its last run left in the store."""
    return not store.is_empty and not _is_port_taken(node)


def _give_up_on_store_if_due(store: HeadStore, run: _Run, failures_in_a_row: int) -> None:
    logger.warning("Ray did not start: %s", _cause(run.output))
    if failures_in_a_row >= _TRIES and _SLOW_START not in run.output:
        logger.warning("Ray cannot use its store, and starts with a new one")
        store.set_aside()


def _is_hopeless(node: RayNode, run: _Run, failures_in_a_row: int) -> bool:
    """Whether a node that has never joined should stop trying."""
    is_head = not node.head_address
    return is_head or _TOKEN_REFUSED in run.output or failures_in_a_row >= _TRIES


def _run_once(
    command: list[str],
    environment: dict[str, str],
    on_joined: Callable[[], None],
    drain: Callable[[], None],
) -> _Run:
    """Run Ray until it exits or we are interrupted. None of its processes is left."""
    with tempfile.NamedTemporaryFile() as log:
        # Its own session keeps a terminal's Ctrl-C from reaching Ray before the drain.
        child = psutil.Popen(
            command, env=environment, stdout=log, stderr=log, start_new_session=True
        )
        # Gathered as we go, since the children of a process that has died cannot be found.
        processes: set[psutil.Process] = set()
        joined = False
        try:
            while child.poll() is None:
                processes = {known for known in processes if known.is_running()}
                processes.update(process_tree(child))
                if not joined and _STARTED in Path(log.name).read_text(errors="replace"):
                    joined = True
                    on_joined()
                time.sleep(_WATCH_EVERY_S)
        except KeyboardInterrupt:
            if joined and child.poll() is None:
                drain()
            raise
        finally:
            with stop_signals_deferred():
                _end_ray(child, processes)
                output = Path(log.name).read_text(errors="replace")
                logger.info("%s", output)
    return _Run(joined, output)


def _end_ray(child: psutil.Popen, known_processes: set[psutil.Process]) -> None:
    """Let Ray stop by itself, and then kill what is left of it."""
    processes = known_processes.union(process_tree(child))
    with contextlib.suppress(psutil.NoSuchProcess, psutil.TimeoutExpired):
        child.terminate()
        child.wait(_RAY_STOP_S)
    kill_all(list(processes))
    child.wait()


def _is_port_taken(node: RayNode) -> bool:
    """Whether something else listens on the head's port."""
    try:
        reach_head(node.address_as_head)
    except UserError:
        return False
    return True


def _cause(output: str) -> str:
    """Why Ray did not start, in one line, from what it printed."""
    if _TOKEN_REFUSED in output:
        return f"the head refused the token in {token_path()}"
    lines = [line.strip() for line in output.splitlines() if line.strip()]
    errors = [line for line in lines if "Error" in line or "error" in line]
    return (errors or lines or ["it printed nothing"])[-1][:400]
