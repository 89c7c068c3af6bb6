"""The service on one machine, divided into logical nodes."""

import contextlib
import time
from collections.abc import Callable, Iterator

import httpx

from amco_ray.files.disk import make_folder
from amco_ray.files.state import state_folder
from amco_ray.runtime.embedded import usable_cores
from amco_ray.runtime.imports import quick_imports
from amco_ray.runtime.session import ray_session
from amco_ray.service.config import NodeConfig, ServiceConfig
from amco_ray.service.deploy.launch import POLL_S, announce, open_policy, start, stop
from amco_ray.service.http.listener import bind
from amco_ray.service.messages import DeploymentSpec, Node, worker_app
from amco_ray.service.station.warm_up import is_cached, warm_up

_DEFAULT_CPU_NODES = 2


def _gpus(config: ServiceConfig, resources: dict[str, float]) -> list[str]:
    """Those that torch can use. It is slow to import, so it is asked only if Ray sees any."""
    if config.device != "mps" and not (resources.get("GPU") and config.device in ("auto", "cuda")):
        return []
    from amco_ray.service.worker.backends.diffusion.devices import choose_device, count_gpus

    gpus = [f"cuda:{index}" for index in range(count_gpus())]
    return ["mps"] if config.device == "mps" or choose_device("auto") == "mps" else gpus


def divide_machine(config: ServiceConfig, gpus: list[str], cores: int) -> ServiceConfig:
    """Logical nodes: one for each GPU, or else shares of the cores. The first gets the port."""
    count = len(gpus) or min(_DEFAULT_CPU_NODES, cores)
    nodes = config.nodes or [NodeConfig(name=f"node-{index}") for index in range(count)]
    divided, local = [], [node for node in nodes if not node.remote]
    for index, node in enumerate(nodes):
        place = local.index(node) if node in local else 0
        shares = {
            "port": 0 if index else config.port,
            "device": gpus[place % len(gpus)] if gpus else None,
            "threads": max(1, cores // max(1, len(local))),
        }
        divided.append(
            node.model_copy(update=shares | node.model_dump(include=set(shares), exclude_none=True))
        )
    return config.model_copy(update={"nodes": tuple(divided)})


@contextlib.contextmanager
def embedded_service(
    config: ServiceConfig, say: Callable[[str], None] = lambda text: None
) -> Iterator[list[Node]]:
    """Serve on this machine for a while. Yields the stations once all are ready."""
    key_digest = config.key_digest()
    policy, planner = open_policy(config)
    bind(config.host, config.port).close()
    if config.log_dir:
        make_folder(config.log_dir)
    if not config.state_dir:  # two services on one machine must not share one
        config = config.model_copy(update={"state_dir": state_folder() / f"port-{config.port}"})
    announce(config, say)
    if not is_cached():  # or else every station would compile it
        warm_up()
    with ray_session(preload=f"{__package__}.preload"):
        with quick_imports("pandas"):
            import ray.serve

        config = divide_machine(config, _gpus(config, ray.cluster_resources()), usable_cores())
        planner.check_fits(len(config.nodes))
        # A start that fails is left for the session's end to clear away, which is much quicker.
        nodes = start(DeploymentSpec(config, key_digest, embedded=True), policy)
        _settle(
            [
                node
                for node in nodes
                if not (own := config.node(node.name)).emulate and not own.remote
            ]
        )
        if away := _wait_until_ready(nodes):
            say(f"These get work once their servers answer; see amco status: {', '.join(away)}")
        try:
            yield nodes
        finally:
            stop()


def _wait_until_ready(nodes: list[Node]) -> list[str]:
    """Until every station has heard from every worker. Returns those whose servers are away."""
    with httpx.Client(trust_env=False, verify=False, timeout=None) as http:
        for url in (node.url for node in nodes if node.url):
            while (state := http.get(f"{url}/readyz").json())["workers_up"] + len(
                state["away"]
            ) < len(nodes):
                time.sleep(POLL_S)
    return state["away"]


def _settle(nodes: list[Node]) -> None:
    """One at a time."""
    from ray import serve

    for node in nodes:
        serve.get_app_handle(worker_app(node.name)).settle.remote().result()
