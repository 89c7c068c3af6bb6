"""The embedded Ray, traced in a namespace of its own."""

import re
import signal

from tests.commands import Serving, alive, own_environment, tool
from tests.runtime.test_embedded import ONE_NODE, is_loopback


def test_it_tries_no_other_address_leaves_home_alone_and_ends_cleanly_on_ctrl_c(tmp_path):
    # The namespace has only loopback, so a failure of this test could reach nothing either.
    isolated = [
        tool("unshare"),
        "--net",
        "--map-root-user",
        "sh",
        "-c",
        'ip link set lo up && exec "$@"',
        "sh",
    ]
    traced = [
        tool("strace"),
        "-f",
        "--seccomp-bpf",
        "-e",
        "trace=connect,sendto",
        "-o",
        tmp_path / "calls",
    ]
    (home := tmp_path / "home").mkdir()
    with Serving(
        *ONE_NODE, prefix=isolated + traced, env=own_environment(HOME=str(home))
    ) as serving:
        _, command, *rest = serving.family()
        command.send_signal(signal.SIGINT)
        assert serving.process.wait(60) == 0
        assert not list(filter(alive, rest))
        assert len(serving.output.splitlines()) == 3
    calls = (tmp_path / "calls").read_text()
    addresses = set(re.findall(r'(?:inet_addr\(|inet_pton\(AF_INET6, )"([^"]+)"', calls))
    assert addresses
    assert all(map(is_loopback, addresses)), addresses
    assert not list(home.iterdir())
