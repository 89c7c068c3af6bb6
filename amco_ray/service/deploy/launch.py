"""Starting and stopping the service. Ray is imported only once a session has prepared for it."""

import contextlib
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any

from amco_ray.errors import UserError
from amco_ray.policy.catalogue import PolicySource
from amco_ray.policy.planner import Planner
from amco_ray.runtime.session import ray_session
from amco_ray.runtime.stopping import stop_may_take
from amco_ray.service.config import ServiceConfig, load_service
from amco_ray.service.deploy import record
from amco_ray.service.messages import (
    APP_PREFIX,
    DRAIN_S,
    LONG_POLL_S,
    ROSTER_APP,
    DeploymentSpec,
    Node,
    station_app,
    worker_app,
)

POLL_S = 0.2


def open_policy(config: ServiceConfig) -> tuple[PolicySource, Planner]:
    """Find and load the policy, so that a bad one is an error before any node has started."""
    source = PolicySource.find(config.policy, config.split)
    return source, source.load()


def serve_app(args: dict[str, Any]) -> Any:
    """The application for Ray's own `serve deploy`. `args` has the keys of a service file."""
    from amco_ray.service.deploy.roster_replica import roster_app

    settings = dict(args)
    file = settings.pop("file", None)
    config = load_service(Path(file) if file else None, **settings)
    policy, planner = open_policy(config)
    if config.nodes:
        planner.check_fits(len(config.nodes))
    return roster_app(DeploymentSpec(config, config.key_digest(), embedded=False), policy)


def say_what_is_starting(config: ServiceConfig, say: Callable[[str], None]) -> None:
    """Tell the user what they are about to wait for."""
    say("Starting the nodes; each loads its model and measures its speed")
    has_local_nodes = config.needs_default_nodes or any(not node.remote for node in config.nodes)
    from_hub = config.model and not Path(config.model).is_absolute() and not config.models_dir
    if has_local_nodes and from_hub:
        say(f"{config.model} is no local path, so it comes from the hub; a first download is slow")


def deploy(config: ServiceConfig, address: str, say: Callable[[str], None]) -> list[Node]:
    """Deploy on a cluster, where it runs until `stop`. Returns once the present nodes are ready."""
    key_digest = config.key_digest()
    policy, planner = open_policy(config)
    with ray_session(address):
        from amco_ray.service.deploy.ray_cluster import living_nodes

        node_names = {*living_nodes(), *(node.name for node in config.nodes)}
        planner.check_fits(len(node_names))
        spec = DeploymentSpec(config, key_digest, embedded=False)
        if _already_runs(spec):
            say("This service already runs there")
            return _wait_until_running()
        if _our_apps():
            raise UserError(f"a service already runs there; end it: amco stop --address {address}")
        say_what_is_starting(config, say)
        try:
            return start(spec, policy)
        except BaseException:
            stop()
            raise


def _already_runs(spec: DeploymentSpec) -> bool:
    """Whether the cluster has a service with these very settings."""
    if ROSTER_APP not in _our_apps():
        return False
    return _ask_roster("status").settings == record.settings_of(spec)


def restore(folder: Path, address: str, ip: str | None) -> bool:
    """On a head whose Ray has no service, deploy the recorded one. True if there was one."""
    if not (recorded := record.load(folder)):
        return False
    with ray_session(address, ip=ip):
        _deploy_roster(*recorded)
    return True


def start(spec: DeploymentSpec, policy: PolicySource) -> list[Node]:
    """Deploy on the Ray that this process has joined. Returns once the present nodes run."""
    _deploy_roster(spec, policy)
    return _wait_until_running()


def _deploy_roster(spec: DeploymentSpec, policy: PolicySource) -> None:
    from ray import serve

    from amco_ray.service.deploy.ray_cluster import clear_roster_state, start_failure
    from amco_ray.service.deploy.roster_replica import roster_app

    clear_roster_state()
    serve.start(proxy_location="Disabled")
    target = serve.RunTarget(roster_app(spec, policy), ROSTER_APP, route_prefix=None)
    # Serve's own wait looks only once a second.
    serve.run_many([target], wait_for_applications_running=False)
    while (app := serve.status().applications[ROSTER_APP]).status != "RUNNING":
        if cause := start_failure(app):
            raise UserError(f"{ROSTER_APP} did not start: {cause}")
        time.sleep(POLL_S)


def _ask_roster(method: str, *arguments: Any, timeout_s: float = DRAIN_S) -> Any:
    """Call a method of `Roster` from a command, and wait for its result."""
    from ray import serve

    handle = serve.get_deployment_handle("roster", ROSTER_APP, _check_exists=False)
    return getattr(handle, method).remote(*arguments).result(timeout_s=timeout_s)


def _wait_until_running() -> list[Node]:
    """Wait for every present node's station and worker. Raises UserError if one cannot start."""
    from ray import serve

    while True:
        status = _ask_roster("status")
        if status.problems:
            raise UserError(status.problems[0])
        apps = serve.status().applications
        running = {name for name, app in apps.items() if app.status == "RUNNING"}
        if status.apps and running.issuperset(status.apps):
            return _ask_roster("status").nodes
        # Asking costs more with each application.
        time.sleep(POLL_S * max(1, len(status.apps) // 5))


def _our_apps() -> list[str]:
    from ray import serve

    apps = serve.status().applications
    return [app for app in apps if app == ROSTER_APP or app.startswith(f"{APP_PREFIX}-")]


def stop() -> bool:
    """Take the service down, letting accepted requests finish. False if there was none."""
    from ray import serve

    apps = _our_apps()
    if ROSTER_APP in apps:
        with contextlib.suppress(Exception):  # one that never started has recorded nothing
            _ask_roster("forget", timeout_s=LONG_POLL_S)
        serve.delete(ROSTER_APP)
    # Stations go first, since the requests that they are finishing need the workers.
    with stop_may_take(DRAIN_S):
        _delete_apps(prefix=station_app(""))
    _delete_apps(prefix=worker_app(""))
    return bool(apps)


def _delete_apps(prefix: str) -> None:
    """Delete all the applications whose names begin so, and wait until they are gone."""
    from ray import serve

    apps = {app for app in _our_apps() if app.startswith(prefix)}
    for app in apps:
        serve.delete(app, _blocking=False)
    while apps.intersection(_our_apps()):
        time.sleep(POLL_S / 2)


def stop_cluster(address: str) -> bool:
    """Take a cluster's service down. False if there was none."""
    with ray_session(address):
        from ray import serve

        stopped = stop()
        # Serve remembers the last `serve deploy`, and would apply it again when the head restarts.
        if stopped and not serve.status().applications:
            serve.shutdown()
    return stopped


def drain(node: str, address: str, ip: str | None) -> None:
    """Return once the node has finished all that it had accepted."""
    with ray_session(address, ip=ip):
        if ROSTER_APP in _our_apps():
            with stop_may_take(2 * DRAIN_S):
                _ask_roster("drain", node, timeout_s=2 * DRAIN_S)
