"""Three Ray nodes as separate hosts. The tests share them, and the fixtures mend what is broken."""

import re
import shutil
import signal
import tempfile
from pathlib import Path

import pytest
import yaml

from tests.commands import ROOT, Background, eventually, tool
from tests.hosts.hosts import ADDRESSES, NAMES, three_hosts
from tests.hosts.probes import (
    KEY,
    NODES,
    whole,
)


@pytest.fixture(scope="package")
def network():
    # Not under tmp_path, since Ray's socket paths must be short.
    with tempfile.TemporaryDirectory(prefix="amco") as folder, three_hosts(Path(folder)) as made:
        (made.folder / "api-key").write_text(KEY)
        config = {"host": "0.0.0.0", "api_key_file": "api-key", "nodes": NODES}
        (made.folder / "service.yaml").write_text(yaml.safe_dump(config))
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
