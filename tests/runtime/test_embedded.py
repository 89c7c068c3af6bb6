"""The embedded Ray keeps to itself."""

import ipaddress
import re
import signal
import socket
import subprocess
from contextlib import suppress

import pytest

from amco_ray.runtime.stopping import stop_signals_deferred
from tests.commands import AMCO, Background, alive, eventually, own_environment

ONE_NODE = ["--set", "nodes=[{name: a, emulate: {per_image_s: 0.01}}]"]


def is_loopback(text):
    address = ipaddress.ip_address(text)
    return (getattr(address, "ipv4_mapped", None) or address).is_loopback


def shared_ray_answers():
    import ray

    return ray.get(ray.remote(lambda: 7).remote()) == 7


def test_it_listens_on_loopback_only(service):
    hosts = [
        connection.laddr.ip
        for process in filter(alive, service.family())
        for connection in process.net_connections("inet")
    ]
    assert len(hosts) > 10
    assert all(map(is_loopback, hosts))


def test_its_workers_do_not_give_way_to_other_programs(service):
    replicas = [p for p in filter(alive, service.family()) if "Replica" in " ".join(p.cmdline())]
    assert {replica.nice() for replica in replicas} == {service.process.nice()}


def test_sigterm_during_the_start_leaves_no_process_and_spares_another_ray(shared_ray):
    with Background(*AMCO, "serve", "--port", 0, *ONE_NODE) as serving:
        serving.wait_for("Starting")
        eventually(lambda: len(serving.family()) > 4)
        serving.ends_cleanly_on_sigterm()
    assert shared_ray_answers()


@pytest.mark.parametrize("number", [signal.SIGINT, signal.SIGTERM])
def test_a_stop_signal_outlasts_code_that_swallows_interrupts(number):
    with pytest.raises(KeyboardInterrupt), stop_signals_deferred(), suppress(BaseException):
        signal.raise_signal(number)


def test_a_busy_port_is_one_line(amco):
    with socket.create_server(("127.0.0.1", 0)) as taken:
        port = taken.getsockname()[1]
        assert f"port {port}: Address already in use" in amco("serve", "--port", port).mistake()


def test_a_model_that_fails_to_load_stops_start_up_with_the_cause(tmp_path):
    command = [*AMCO, "serve", "--port", "0", "--nodes", "1", "--model", tmp_path]
    # It gets this far even with a cluster's TLS settings, which an embedded Ray must ignore.
    environment = own_environment(RAY_USE_TLS="1", RAY_TLS_CA_CERT=str(tmp_path / "missing"))
    result = subprocess.run(command, capture_output=True, text=True, env=environment, timeout=180)
    assert (result.returncode, result.stdout) == (2, "")
    assert re.fullmatch(
        r"Starting.*\namco: node-0 cannot load the model .*model_index.json.*\n", result.stderr
    )
