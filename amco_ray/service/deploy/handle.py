"""Finding a station from another Ray program."""

from typing import Any

from amco_ray.errors import UserError
from amco_ray.runtime.node import NODE_LABEL
from amco_ray.service.messages import station_app


def station_handle(node: str | None = None) -> Any:
    """An ordinary Serve DeploymentHandle to a station, with `plan`, `generate` and `edit`.

    It leads to the named node's station. By default that is the caller's own node if its station
    runs, and else any that does.
    """
    import ray
    from ray import serve

    if not ray.is_initialized():  # Serve would start a new Ray, which has no service
        raise UserError("this process is not connected to Ray; first call ray.init(address)")
    prefix = station_app("")
    status_of = {
        name.removeprefix(prefix): app.status
        for name, app in serve.status().applications.items()
        if name.startswith(prefix)
    }
    if not status_of:
        raise UserError("no amco-ray service runs on this Ray; start one with amco serve --address")
    if node is None:
        here = ray.get_runtime_context().get_node_labels().get(NODE_LABEL)
        node = min(status_of, key=lambda name: (status_of[name] != "RUNNING", name != here, name))
    elif node not in status_of:
        raise UserError(f"no station is on {node!r}; they are on {', '.join(sorted(status_of))}")
    return serve.get_app_handle(station_app(node))
