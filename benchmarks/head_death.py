"""How long the other nodes serve once the head is killed, and that they come back. Needs root."""

import tempfile
import time
from pathlib import Path

import httpx

from tests.commands import AMCO, eventually, plain_http
from tests.hosts.hosts import ADDRESSES, HEAD, three_hosts

NODES = ", ".join(f"{{name: {name}, emulate: {{per_image_s: 0.1}}}}" for name in ADDRESSES)
SERVE = [*AMCO, "serve", "--address", HEAD, "--host", "0.0.0.0", "--allow-no-key"]


def makers():
    """The nodes that draw a request sent to b; none if it fails."""
    url, body = f"http://{ADDRESSES['b']}:8000/v1/images/generations", {"prompt": "x", "n": 12}
    try:
        reply = plain_http("POST", url, json=body, timeout=15).raise_for_status()
    except httpx.HTTPError:
        return ""
    return "".join(sorted({image["node"] for image in reply.json()["amco"]["images"]}))


def main():
    with tempfile.TemporaryDirectory(prefix="amco") as folder, three_hosts(Path(folder)) as hosts:
        hosts.start_node("a").wait_for("is the head")
        for name in "bc":
            hosts.start_node(name).wait_for("has joined")
        hosts.finish("a", *SERVE, "--set", f"nodes=[{NODES}]")
        eventually(lambda: makers() == "abc")
        hosts.nodes["a"].kill()
        killed_at, served = time.monotonic(), []
        eventually(lambda: served.append(makers()) or not served[-1], timeout_s=300, every_s=0.5)
        print(f"{len(served) - 1} requests were served, by {set(served[:-1])}")
        print(f"the first failed {time.monotonic() - killed_at:.0f} s after the head was killed")
        hosts.start_node("a").wait_for("is the head")
        for name in "bc":
            hosts.nodes[name].wait_for(r"(?s)has joined.*has joined")
        hosts.finish("a", *SERVE, "--set", f"nodes=[{NODES}]")
        eventually(lambda: makers() == "abc")
        print("with the head back and the service deployed again, all three nodes serve")


if __name__ == "__main__":
    main()
