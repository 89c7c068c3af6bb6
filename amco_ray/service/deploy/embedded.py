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
from amco_ray.service.deploy.launch import POLL_S, open_policy, say_what_is_starting, start, stop
from amco_ray.service.http.listener import bind
from amco_ray.service.http.tls import https_context
from amco_ray.service.messages import DeploymentSpec, Node, worker_app
from amco_ray.service.station.warm_up import is_cached, warm_up

_DEFAULT_CPU_NODES = 2


def _usable_gpus(config: ServiceConfig, resources: dict[str, float]) -> list[str]:
    """The GPUs that torch can use. It is slow to import, so it is asked only if Ray sees any."""
    may_use_gpu = resources.get("GPU") and config.device in ("auto", "cuda")
    if config.device != "mps" and not may_use_gpu:
        return []
    from amco_ray.service.worker.backends.diffusion.devices import choose_device, count_gpus

    if config.device == "mps" or choose_device("auto") == "mps":
        return ["mps"]
    return [f"cuda:{index}" for index in range(count_gpus())]


def divide_machine(config: ServiceConfig, gpus: list[str], cores: int) -> ServiceConfig:
    """Give the config logical nodes: one for each GPU, or else shares of the cores.

    The first node gets the service's port. What a node sets for itself is kept.
    """
    default_count = len(gpus) or min(_DEFAULT_CPU_NODES, cores)
    nodes = list(config.nodes)
    if config.needs_default_nodes:
        nodes = [NodeConfig(name=f"node-{index}") for index in range(default_count)] + nodes
    local_nodes = [node for node in nodes if not node.remote]
    divided = []
    for index, node in enumerate(nodes):
        local_index = local_nodes.index(node) if node in local_nodes else 0
        share = {
            "port": config.port if index == 0 else 0,
            "device": gpus[local_index % len(gpus)] if gpus else None,
            "threads": max(1, cores // max(1, len(local_nodes))),
        }
        set_by_user = node.model_dump(include=set(share), exclude_none=True)
        divided.append(node.model_copy(update=share | set_by_user))
    return config.model_copy(update={"nodes": tuple(divided)})


@contextlib.contextmanager
def embedded_service(
    config: ServiceConfig, say: Callable[[str], None] = lambda text: None
) -> Iterator[list[Node]]:
    """Serve on this machine until the block ends. Yields the nodes once all are ready."""
    key_digest = config.key_digest()
    policy, planner = open_policy(config)
    _check_before_ray_starts(config)
    if not config.state_dir:  # two services on one machine must not share one
        config = config.model_copy(update={"state_dir": state_folder() / f"port-{config.port}"})
    say_what_is_starting(config, say)
    if not is_cached():  # or else every station would compile the planning code
        warm_up()
    with ray_session(preload=f"{__package__}.preload"):
        with quick_imports("pandas"):
            import ray.serve

        config = divide_machine(
            config, _usable_gpus(config, ray.cluster_resources()), usable_cores()
        )
        planner.check_fits(len(config.nodes))
        # A start that fails is left for the session's end to clear away, which is much quicker.
        nodes = start(DeploymentSpec(config, key_digest, embedded=True), policy)
        _time_workers_again(config)
        if away := _wait_until_ready(nodes):
            say(f"These get work once their servers answer; see amco status: {', '.join(away)}")
        try:
            yield nodes
        finally:
            stop()


def _check_before_ray_starts(config: ServiceConfig) -> None:
    """Raise UserError now for a busy port, a bad certificate or a bad folder, to save the wait."""
    bind(config.host, config.port).close()
    if config.comfy_port:
        bind(config.host, config.comfy_port).close()
    for name in [node.name for node in config.nodes] or ["node-0"]:
        https_context(config.node(name))
    config.check_workflows_dir()
    if config.log_dir:
        make_folder(config.log_dir)


def _time_workers_again(config: ServiceConfig) -> None:
    """Time each worker alone, since it first timed itself while the others were still loading."""
    from ray import serve

    for node in config.nodes:
        if not node.emulate and not node.remote:
            serve.get_app_handle(worker_app(node.name)).time_again.remote().result()


def _wait_until_ready(nodes: list[Node]) -> list[str]:
    """Wait until every station has heard from every worker.

    Returns the names of the remote nodes whose servers do not answer.
    """
    away: list[str] = []
    # These are our own stations, and the request holds no secret. If they speak HTTPS, their
    # certificate names the address that clients use, which need not be this one.
    with httpx.Client(trust_env=False, verify=False, timeout=None) as http:
        for node in nodes:
            if node.url:
                away = _wait_for_station(http, node.url, worker_count=len(nodes))
    return away


def _wait_for_station(http: httpx.Client, url: str, worker_count: int) -> list[str]:
    """Wait until it knows every worker to be up or away. Returns those that are away."""
    while True:
        readiness = http.get(f"{url}/readyz").json()
        if readiness["workers_up"] + len(readiness["away"]) >= worker_count:
            return readiness["away"]
        time.sleep(POLL_S)
