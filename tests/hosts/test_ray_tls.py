"""Ray's own TLS. AMCO_TEST_RAY_TLS=1 turns it on for the whole test cluster."""

import re
import socket
import ssl

import pytest

from tests.commands import AMCO
from tests.hosts.hosts import ADDRESSES, HEAD, NAMES, RAY_TLS
from tests.hosts.probes import makers
from tests.runtime.certificates import make_authority, tls_variables

# The control store; and each node's manager, object manager and agent.
PORTS = [("a", 6379), *((name, port) for name in NAMES for port in (6380, 6381, 6383))]


def speaks_tls(variables, host, port):
    """With a certificate from the cluster's authority, for that host's address."""
    context = ssl.create_default_context(cafile=variables["RAY_TLS_CA_CERT"])
    context.load_cert_chain(variables["RAY_TLS_SERVER_CERT"], variables["RAY_TLS_SERVER_KEY"])
    context.set_alpn_protocols(["h2"])
    with (
        socket.create_connection((ADDRESSES[host], port), timeout=10) as connection,
        context.wrap_socket(connection, server_hostname=ADDRESSES[host]) as secured,
    ):
        return secured.selected_alpn_protocol() == "h2"


@pytest.mark.skipif(not RAY_TLS, reason="needs AMCO_TEST_RAY_TLS=1")
def test_rays_ports_speak_tls_and_every_node_draws(cluster):
    for host, port in PORTS:
        assert speaks_tls(cluster.tls_variables["b"], host, port), (host, port)
    assert makers("b") == set(NAMES)


@pytest.mark.parametrize("command", ["node", "stop"])
def test_a_setting_that_differs_from_the_heads_is_one_line(hosts, tmp_path, command):
    if RAY_TLS:
        opposite = {"RAY_USE_TLS": "0"}
    else:
        opposite = tls_variables(make_authority(tmp_path / "tls"), ADDRESSES["b"])
    output = hosts.finish("b", *AMCO, command, "--address", HEAD, status=2, **opposite)
    assert re.fullmatch(r"amco: the head at \S+ (uses|does not use) TLS.*\n", output)
