"""A start that fails is tried again, on real Serve."""

import contextlib
import sys

import pytest

from tests.commands import AMCO, eventually
from tests.hosts.hosts import HEAD, NAMES
from tests.hosts.probes import makers, process_named, up, whole

PROBLEM = "c cannot start its station: cannot listen on 0.0.0.0 port 8000"
SERVES_OWN_TRIES = 3
TAKE_THE_PORT = """
import contextlib, socket, time
print("trying", flush=True)
while True:
    with contextlib.suppress(OSError), socket.create_server(("0.0.0.0", 8000)):
        print("taken", flush=True)
        time.sleep(600)
        break
    time.sleep(0.01)
"""


@contextlib.contextmanager
def busy_as_the_node_joins(hosts):
    hosts.stop_node("c")
    hosts.nodes["c"].process.wait(60)
    with hosts.run("c", sys.executable, "-c", TAKE_THE_PORT) as other_program:
        other_program.wait_for("taken")
        hosts.start_node("c").wait_for("has joined")
        yield


@contextlib.contextmanager
def busy_as_serve_restarts_the_station(hosts):
    with hosts.run("c", sys.executable, "-c", TAKE_THE_PORT) as other_program:
        other_program.wait_for("trying")
        process_named(hosts.nodes["c"], "ServeReplica:amco-station-c").kill()
        other_program.wait_for("taken")
        yield


def failures_logged(hosts):
    logs = (hosts.folder / "ray" / "session_latest" / "logs" / "serve").glob("*roster*")
    return sum(log.read_text().count(PROBLEM) for log in logs)


@pytest.mark.parametrize("port_busy", [busy_as_the_node_joins, busy_as_serve_restarts_the_station])
def test_a_station_starts_once_its_port_is_freed_and_the_problem_clears(cluster, port_busy):
    hosts = cluster
    enough = failures_logged(hosts) + SERVES_OWN_TRIES
    with port_busy(hosts):
        eventually(lambda: failures_logged(hosts) >= enough, timeout_s=180, every_s=0.5)
        eventually(lambda: up("a") == "abc", every_s=0.5)
        worker = process_named(hosts.nodes["c"], "ServeReplica:amco-worker-c")
        serve = [*AMCO, "serve", hosts.folder / "service.yaml", "--address", HEAD]
        assert PROBLEM in hosts.finish("a", *serve, status=2)
    eventually(whole, timeout_s=120, every_s=0.5)
    assert makers("c") == set(NAMES)
    assert process_named(hosts.nodes["c"], "ServeReplica:amco-worker-c") == worker
    assert "already runs" in hosts.serve()
