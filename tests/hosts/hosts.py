"""Separate hosts on one machine: network namespaces on a bridge, firewalled, with no route out."""

import contextlib
import ctypes
import os
import re
import subprocess

from tests.commands import AMCO, ROOT, Background, own_environment, require, tool
from tests.runtime.certificates import make_authority, tls_variables

NAMES = ("a", "b", "c")
ADDRESSES = {name: f"10.231.0.{index + 1}" for index, name in enumerate(NAMES)}
HEAD = f"{ADDRESSES['a']}:6379"
RAY_TLS = os.environ.get("AMCO_TEST_RAY_TLS") == "1"
_OWN_ADDRESS = "10.231.0.100"
_CLONE_NEWNET = 0x40000000


def ip(command):
    subprocess.run([tool("ip"), *command.split()], check=True)


def firewall():
    """Rules that let in only the ports in the docs' table."""
    page = (ROOT / "docs" / "clusters.md").read_text()
    ports = ", ".join(re.findall(r"^\| (\d[\d–, ]+) \|", page, re.MULTILINE)).replace("–", "-")
    return f"""table ip filter {{ chain input {{
        type filter hook input priority 0; policy drop;
        iif lo accept; ct state established,related accept; tcp dport {{ {ports} }} accept;
    }}; }}"""


class Hosts:
    def __init__(self, folder):
        self.folder, self.nodes, self.serving = folder, {}, False
        self.environment = own_environment(
            RAY_AUTH_TOKEN_PATH=str(folder / "token"),
            # Where there are CPUs to spare, Ray's choice of a host for an actor is partly random.
            RAY_OVERRIDE_RESOURCES='{"CPU": 1}',
        )
        self.tls_variables = {name: {} for name in NAMES}
        if RAY_TLS:
            authority = make_authority(folder / "tls")
            self.tls_variables = {name: tls_variables(authority, ADDRESSES[name]) for name in NAMES}

    def namespace(self, name):
        return f"amco-test-{os.getpid()}-{name}"

    def run(self, name, *command, **variables):
        """On a host whose node runs, this sees that node's processes, and no other host's."""
        inside = [tool("ip"), "netns", "exec", self.namespace(name)]
        if (node := self.nodes.get(name)) and node.process.poll() is None:
            inside = [tool("nsenter"), "--net", "--pid", "--mount", "-t", node.family()[1].pid]
        environment = self.environment | self.tls_variables[name] | variables
        return Background(*inside, *command, env=environment)

    def finish(self, name, *command, status=0, **variables):
        with self.run(name, *command, **variables) as running:
            assert running.process.wait(240) == status, running.output
            return running.output

    def start_node(self, name):
        role = ["--head", "--temp-dir", self.folder / "ray"] if name == "a" else ["--address", HEAD]
        alone = [tool("unshare"), "--pid", "--fork", "--mount-proc", "--kill-child"]
        flags = ["--name", name, "--ip", ADDRESSES[name], "--state-dir", self.folder / name]
        self.nodes.pop(name, None)
        self.nodes[name] = self.run(name, *alone, *AMCO, "node", *flags, *role)
        return self.nodes[name]

    def stop_node(self, name):
        """SIGTERM to `amco node` itself, which unshare would not pass on."""
        self.nodes[name].family()[1].terminate()

    def serve(self):
        output = self.finish("a", *AMCO, "serve", self.folder / "service.yaml", "--address", HEAD)
        self.serving = True
        return output

    def stop_serving(self):
        self.serving = False
        return self.finish("a", *AMCO, "stop", "--address", HEAD)

    def set_link(self, name, state):
        ip(f"-n {self.namespace('hub')} link set to-{name} {state}")


@contextlib.contextmanager
def three_hosts(folder):
    """While inside, this thread and what it starts are a fourth host on the same bridge."""
    require(os.geteuid() == 0, "root, to make network namespaces")
    hosts, setns = Hosts(folder), ctypes.CDLL(None).setns
    hub = hosts.namespace("hub")
    with contextlib.ExitStack() as stack:
        for name in ("hub", *NAMES):
            ip(f"netns add {hosts.namespace(name)}")
            stack.callback(ip, f"netns delete {hosts.namespace(name)}")
            ip(f"-n {hosts.namespace(name)} link set lo up")
        ip(f"-n {hub} link add lan up type bridge")
        ip(f"-n {hub} address add {_OWN_ADDRESS}/24 dev lan")
        for name, address in ADDRESSES.items():
            own = hosts.namespace(name)
            ip(f"-n {hub} link add to-{name} type veth peer name eth0 netns {own}")
            ip(f"-n {hub} link set to-{name} master lan up")
            ip(f"-n {own} address add {address}/24 dev eth0")
            ip(f"-n {own} link set eth0 up")
            hosts.finish(name, tool("nft"), firewall())
        outside = stack.enter_context(open("/proc/thread-self/ns/net"))
        assert setns(stack.enter_context(open(f"/run/netns/{hub}")).fileno(), _CLONE_NEWNET) == 0
        stack.callback(setns, outside.fileno(), _CLONE_NEWNET)
        try:
            yield hosts
        finally:
            for node in hosts.nodes.values():
                node.kill()
