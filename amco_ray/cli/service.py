"""serve, node and stop."""

import contextlib
import time
from pathlib import Path
from typing import Annotated

from typer import Option

from amco_ray.cli import options as o
from amco_ray.cli.output import note
from amco_ray.cli.service_flags import ServiceFlags, StateDir, with_service_flags
from amco_ray.errors import UserError
from amco_ray.runtime.session import DEFAULT_RAY_PORT
from amco_ray.runtime.stopping import until_stopped


@with_service_flags
def serve(flags: ServiceFlags, verbose: o.Verbose = False) -> None:
    """Serve images on this machine until Ctrl-C, or with --address on a cluster until amco stop."""
    from amco_ray.service.deploy import launch
    from amco_ray.service.deploy.embedded import embedded_service

    service = flags.load()
    if address := flags.address:
        for member in launch.deploy(service, address, note):
            where = member.url or service.node(member.name).remote
            print(f"{member.name}: {where or 'absent; it gets work when it joins'}")
            if member.comfy_url:
                print(f"{member.name}, as ComfyUI: {member.comfy_url}")
        note(f"The service runs until: amco stop --address {address}")
        return
    with until_stopped(), embedded_service(service, note) as started:
        for member in started:
            if member.comfy_url:
                print(f"ComfyUI is on {member.comfy_url}")
        print(f"Serving on {started[0].url} with {len(started)} nodes", flush=True)
        note("Open that address for the console. Ctrl-C stops.")
        while True:
            time.sleep(3600)


def node(
    head: Annotated[bool, Option("--head", help="Start the cluster here.")] = False,
    address: Annotated[str | None, Option(help="The head's HOST:PORT, to join it.")] = None,
    name: Annotated[str | None, Option(help="Default: the host name.")] = None,
    port: Annotated[int, Option(min=1, max=65535, help="The head's port.")] = DEFAULT_RAY_PORT,
    ip: Annotated[str | None, Option(help="This machine's address, if it has several.")] = None,
    temp_dir: Annotated[Path | None, Option(help="For Ray's logs. Default: /tmp/ray.")] = None,
    state_dir: StateDir = None,
    verbose: o.Verbose = False,
) -> None:
    """Start the head, or join this machine to it. Ctrl-C or SIGTERM drains the node."""
    from amco_ray.files.state import state_folder
    from amco_ray.runtime.node import RayNode, keep_node
    from amco_ray.runtime.privacy import token_path
    from amco_ray.service.addresses import check_node_name
    from amco_ray.service.deploy import launch

    if head == bool(address):
        raise UserError("give --head to start a cluster, or --address HOST:PORT to join one")
    name = check_node_name(name or o.host_name())
    state = (state_dir or state_folder()).absolute()
    head_address = address or f"{ip or '127.0.0.1'}:{port}"

    def joined(afresh: bool) -> None:
        if not head:
            print(f"{name} has joined {address}", flush=True)
            return
        try:
            if afresh and launch.restore(state, head_address, ip):
                note(f"Deployed the service that is recorded in {state}")
        except UserError as error:
            note(f"The recorded service cannot be deployed: {error}")
        print(f"{name} is the head, on port {port}. Its token is {token_path()}", flush=True)

    def drain() -> None:
        with contextlib.suppress(OSError):  # after SIGHUP there is no terminal to write to
            note(f"Draining {name}")
        # With the head gone there is nothing to hand over to.
        with contextlib.suppress(UserError, TimeoutError):
            launch.drain(name, head_address, ip)

    ray_node = RayNode(name, address, port, ip, temp_dir and temp_dir.absolute(), state)
    with until_stopped():
        keep_node(ray_node, joined, drain)


def stop(
    address: Annotated[str, Option(help="The Ray cluster's HOST:PORT.")], verbose: o.Verbose = False
) -> None:
    """Take a cluster's service down, once its accepted requests are done. The nodes stay up."""
    from amco_ray.service.deploy import launch

    print("The service is down" if launch.stop_cluster(address) else "No service was running")
