"""Starting and stopping the service. Ray is imported only once a session has prepared for it."""

import contextlib
import time
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import httpx

from amco_ray.errors import UserError
from amco_ray.files.disk import make_folder
from amco_ray.policy.catalogue import PolicySource
from amco_ray.runtime.session import ray_session, usable_cores
from amco_ray.service.config import NodeConfig, ServiceConfig, load_service
from amco_ray.service.http.listener import bind
from amco_ray.service.messages import (
    APP_PREFIX,
    DRAIN_S,
    ROSTER_APP,
    Node,
    Spec,
    station_app,
    worker_app,
)
from amco_ray.service.warm_up import warm_up

_DEFAULT_CPU_NODES = 2
_POLL_S = 0.2
_QUICK_IMAGE_S = 5.0


def serve_app(args: dict[str, Any]) -> Any:
    """The application for Ray's own `serve deploy`. `args` has the keys of a service file."""
    from amco_ray.service.roster import roster_app

    settings = dict(args)
    file = settings.pop("file", None)
    config = load_service(file and Path(file), **settings)
    return roster_app(Spec(config, config.key_digest(), False), _find_policy(config, None))


def _find_policy(config: ServiceConfig, nodes: int | None) -> PolicySource:
    policy = PolicySource.find(config.policy, config.split)
    planner = policy.load()
    if nodes := nodes or len(config.nodes):
        planner.check_fits(nodes)
    return policy


def divide_machine(config: ServiceConfig, gpus: int, cores: int) -> ServiceConfig:
    """Logical nodes: one for each GPU, or else shares of the cores. The first gets the port."""
    gpus = gpus if config.device in ("auto", "cuda") else 0
    count = gpus or min(_DEFAULT_CPU_NODES, cores)
    nodes = config.nodes or [NodeConfig(name=f"node-{index}") for index in range(count)]
    divided = []
    for index, node in enumerate(nodes):
        shares = {
            "port": 0 if index else config.port,
            "device": f"cuda:{index % gpus}" if gpus else None,
            "threads": max(1, cores // len(nodes)),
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
    _find_policy(config, None)
    bind(config.host, config.port).close()
    if config.log_dir:
        make_folder(config.log_dir)
    say("Starting the nodes; each loads its model and measures its speed")
    warm_up()  # into the cache, or else on a first run every station would compile it
    with ray_session():
        import ray

        gpus = int(ray.cluster_resources().get("GPU", 0))
        config = divide_machine(config, gpus, usable_cores())
        policy = _find_policy(config, None)
        # A start that fails is left for the session's end to clear away, which is much quicker.
        nodes = _start(Spec(config, key_digest, True), policy)
        try:
            yield nodes
        finally:
            stop()


def deploy(config: ServiceConfig, address: str) -> list[Node]:
    """Serve on a cluster until `stop`. Returns once the nodes that are present are ready."""
    key_digest = config.key_digest()
    _find_policy(config, None)
    with ray_session(address):
        from amco_ray.service.roster import living_nodes

        names = {*living_nodes(), *(node.name for node in config.nodes)}
        policy = _find_policy(config, len(names))
        if _our_apps():
            raise UserError(f"a service already runs there; end it: amco stop --address {address}")
        try:
            return _start(Spec(config, key_digest, False), policy)
        except BaseException:
            stop()
            raise


def _start(spec: Spec, policy: PolicySource) -> list[Node]:
    from ray import serve
    from ray.experimental import internal_kv

    from amco_ray.service.roster import MEMORY_KEY, roster_app

    internal_kv._internal_kv_del(MEMORY_KEY)
    serve.start(proxy_location="Disabled")
    roster = serve.run(roster_app(spec, policy), name=ROSTER_APP, route_prefix=None)
    while True:
        standing = roster.standing.remote().result()
        if standing.problems:
            raise UserError(standing.problems[0])
        statuses = serve.status().applications
        apps = [app(name) for name in standing.present for app in (station_app, worker_app)]
        states = {app: statuses[app].status if app in statuses else None for app in apps}
        if failed := [app for app, state in states.items() if state == "DEPLOY_FAILED"]:
            cause = " ".join(each.message for each in statuses[failed[0]].deployments.values())
            raise UserError(f"{failed[0]} did not start: {cause.strip().splitlines()[-1]}")
        if set(states.values()) == {"RUNNING"}:
            nodes = roster.standing.remote().result().nodes
            if spec.embedded:
                _settle(nodes)
                _wait_until_ready(nodes)
            return nodes
        time.sleep(_POLL_S)


def _wait_until_ready(nodes: list[Node]) -> None:
    """Until every station has heard from every worker."""
    for node in nodes:
        while httpx.get(f"{node.url}/readyz", trust_env=False).json()["workers_up"] < len(nodes):
            time.sleep(_POLL_S)


def _settle(nodes: list[Node]) -> None:
    """Workers that share a CPU took their first timings while the others were still loading."""
    from ray import serve

    for node in nodes:
        worker = serve.get_app_handle(worker_app(node.name))
        report, profile, *_ = worker.watch.remote(0).result()
        if profile.device.startswith("cpu") and report.cost.per_image_s < _QUICK_IMAGE_S:
            worker.recalibrate.remote().result()


def _our_apps() -> list[str]:
    from ray import serve

    apps = serve.status().applications
    return [app for app in apps if app == ROSTER_APP or app.startswith(f"{APP_PREFIX}-")]


def stop() -> bool:
    """Take the service down, letting accepted requests finish. False if there was none."""
    from ray import serve

    if ROSTER_APP in (apps := _our_apps()):
        serve.delete(ROSTER_APP)
    for prefix in (station_app(""), worker_app("")):
        doomed = [app for app in _our_apps() if app.startswith(prefix)]
        for app in doomed:
            serve.delete(app, _blocking=False)
        while set(doomed) & set(_our_apps()):
            time.sleep(_POLL_S / 2)
    return bool(apps)


def drain(node: str, address: str, ip: str | None) -> None:
    """Return once the node has finished all that it had accepted."""
    with ray_session(address, ip=ip):
        from ray import serve

        if ROSTER_APP in _our_apps():
            serve.get_app_handle(ROSTER_APP).drain.remote(node).result(timeout_s=2 * DRAIN_S)
