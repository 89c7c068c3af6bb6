"""Three Ray nodes as separate hosts. The tests share them, and the fixtures mend what is broken."""

import re
import shutil
import signal

import pytest

from tests.commands import ROOT, Background, eventually, tool
from tests.hosts.hosts import ADDRESSES, NAMES
from tests.hosts.probes import configured_hosts, whole


@pytest.fixture(scope="package")
def network():
    with configured_hosts() as made:
        yield made


@pytest.fixture
def hosts(network):
    """All three nodes run, with or without the service."""
    for name in NAMES:
        network.set_link(name, "up")
        if name not in network.nodes or network.nodes[name].process.poll() is not None:
            network.start_node(name).wait_for("is the head|has joined")
        network.nodes[name].signal_all(signal.SIGCONT)
    return network


@pytest.fixture
def cluster(hosts):
    """The service runs on all three."""
    if not hosts.serving:
        hosts.serve()
    eventually(whole, timeout_s=180)
    return hosts


@pytest.fixture(scope="package")
def prometheus(network):
    shutil.copytree(ROOT / "cluster" / "prometheus", folder := network.folder / "prometheus")
    text = (folder / "prometheus.yml").read_text().replace("head:", f"{ADDRESSES['a']}:")
    text = re.sub(r"interval: \d+s", "interval: 1s", text.replace("/etc/amco", str(network.folder)))
    (folder / "prometheus.yml").write_text(text)
    flags = [f"--config.file={folder}/prometheus.yml", f"--storage.tsdb.path={folder}/data"]
    with Background(tool("prometheus"), *flags, "--web.listen-address=127.0.0.1:9090"):
        yield
