"""`amco serve`, `amco node` and `amco stop`: start and stop a service, and its machines."""

import contextlib
import time
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

from typer import Option

from amco_ray.cli import options
from amco_ray.cli.output import note
from amco_ray.cli.service_flags import ServiceFlags, with_service_flags
from amco_ray.errors import UserError
from amco_ray.runtime.session import DEFAULT_RAY_PORT
from amco_ray.runtime.stopping import until_stopped

if TYPE_CHECKING:
    from amco_ray.service.config import ServiceConfig


@with_service_flags
def serve(flags: ServiceFlags, verbose: options.Verbose = False) -> None:
    """Start the service, on this machine or on a cluster.

    On this machine, it runs until Ctrl-C. With --address, it is deployed on
    the machines that run amco node, and stays there until amco stop.
    """
    config = flags.load()
    if flags.address:
        _serve_on_cluster(config, flags.address)
    else:
        _serve_on_this_machine(config)


def _serve_on_cluster(config: "ServiceConfig", address: str) -> None:
    from amco_ray.service.deploy import launch

    for member in launch.deploy(config, address, note):
        url = member.url or config.node(member.name).remote
        print(f"{member.name}: {url or 'absent; it gets work when it joins'}")
        if member.comfy_url:
            print(f"{member.name}, as ComfyUI: {member.comfy_url}")
    note(f"The service runs until: amco stop --address {address}")


def _serve_on_this_machine(config: "ServiceConfig") -> None:
    from amco_ray.service.deploy.embedded import embedded_service

    with until_stopped(), embedded_service(config, note) as members:
        for member in members:
            if member.comfy_url:
                print(f"ComfyUI is on {member.comfy_url}")
        print(f"Serving on {members[0].url} with {len(members)} nodes", flush=True)
        note("Open that address for the console. Ctrl-C stops.")
        while True:
            time.sleep(3600)


def node(
    head: Annotated[
        bool, Option("--head", help="Start a new cluster, with this machine as its head.")
    ] = False,
    address: Annotated[
        str | None,
        Option(metavar="HOST:PORT", help="Join the cluster whose head has this address."),
    ] = None,
    name: Annotated[str | None, Option(help="This node's name. Default: the host name.")] = None,
    port: Annotated[
        int, Option(min=1, max=65535, help="With --head, the port that other nodes join.")
    ] = DEFAULT_RAY_PORT,
    ip: Annotated[
        str | None,
        Option(help="The address at which other nodes reach this machine, if it has several."),
    ] = None,
    temp_dir: Annotated[
        Path | None, Option(help="The folder for Ray's logs. Default: /tmp/ray.")
    ] = None,
    state_dir: Annotated[
        Path | None,
        Option(
            help="The folder for jobs, and all else that must outlast a restart. "
            "Default: ~/.local/state/amco-ray."
        ),
    ] = None,
    verbose: options.Verbose = False,
) -> None:
    """Make this machine a node of a cluster.

    Run it with --head on one machine, and with --address on the others. Then
    amco serve --address starts the service on all of them. At Ctrl-C or
    SIGTERM, the node finishes the work that it has accepted, and leaves.
    """
    from amco_ray.files.state import state_folder
    from amco_ray.runtime.node import RayNode, keep_node
    from amco_ray.runtime.privacy import token_path
    from amco_ray.service.addresses import check_node_name
    from amco_ray.service.deploy import launch

    if head == bool(address):
        raise UserError("give --head to start a cluster, or --address HOST:PORT to join one")
    name = check_node_name(name or options.default_node_name())
    ray_node = RayNode(
        name=name,
        head_address=address,
        port=port,
        ip=ip,
        temp_dir=temp_dir.absolute() if temp_dir else None,
        state_dir=(state_dir or state_folder()).absolute(),
    )
    head_address = address or ray_node.address_as_head

    def on_joined(store_was_empty: bool) -> None:
        if not head:
            print(f"{name} has joined {address}", flush=True)
            return
        try:
            if store_was_empty and launch.restore(ray_node.state_dir, head_address, ip):
                note(f"Deployed the service that is recorded in {ray_node.state_dir}")
        except UserError as error:
            note(f"The recorded service cannot be deployed: {error}")
        print(f"{name} is the head, on port {port}. Its token is {token_path()}", flush=True)

    def drain() -> None:
        with contextlib.suppress(OSError):  # after SIGHUP there is no terminal to write to
            note(f"Draining {name}")
        # With the head gone there is nothing to hand over to.
        with contextlib.suppress(UserError, TimeoutError):
            launch.drain(name, head_address, ip)

    with until_stopped():
        keep_node(ray_node, on_joined, drain)


def stop(
    address: Annotated[str, Option(metavar="HOST:PORT", help="The address of the cluster's head.")],
    verbose: options.Verbose = False,
) -> None:
    """Stop the service on a cluster.

    The requests that it has accepted are finished first. The nodes stay in
    the cluster. To stop a service on one machine, press Ctrl-C.
    """
    from amco_ray.service.deploy import launch

    print("The service is down" if launch.stop_cluster(address) else "No service was running")
