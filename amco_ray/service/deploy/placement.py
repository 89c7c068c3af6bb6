"""Which Serve applications should run, and on which of Ray's nodes."""

from typing import Literal, NamedTuple

from amco_ray.service.messages import DeploymentSpec, station_app, worker_app


class Part(NamedTuple):
    """A node's station or its worker, and where it should run.

    Each is an application of its own, so that one's absence or failure holds up no other.
    """

    role: Literal["station", "worker"]
    node: str
    ray_node_id: str

    @property
    def app(self) -> str:
        """The name of its Serve application."""
        return station_app(self.node) if self.role == "station" else worker_app(self.node)


def place_nodes(
    spec: DeploymentSpec, machines: dict[str, str], deployed_on: dict[str, str]
) -> dict[str, str]:
    """For each node that can run now, the id of the Ray node that it should run on.

    `machines` has the ids of the usable Ray nodes by name, and `deployed_on` is the last result.
    """
    machine_ids = sorted(machines.values())
    if not machine_ids:
        return {}
    if spec.embedded:
        return {node.name: machine_ids[0] for node in spec.config.nodes}
    placement = dict(machines)
    # Any machine can talk to a remote server, so such a worker stays wherever it already runs.
    remote_names = [node.name for node in spec.config.nodes if node.remote]
    for index, name in enumerate(remote_names):
        if deployed_on.get(name) in machine_ids:
            placement[name] = deployed_on[name]
        else:
            placement[name] = machine_ids[index % len(machine_ids)]
    return placement


def parts_for(spec: DeploymentSpec, placement: dict[str, str]) -> list[Part]:
    """The workers and stations that a result of `place_nodes` calls for."""
    parts = []
    for name, ray_node_id in placement.items():
        parts.append(Part("worker", name, ray_node_id))
        if _has_station(spec, name):
            parts.append(Part("station", name, ray_node_id))
    return parts


def http_port_of(spec: DeploymentSpec, name: str) -> int:
    """The port of a node's station: the node's own setting, or else the service's."""
    node_port = spec.config.node(name).port
    return spec.config.port if node_port is None else node_port


def comfy_port_of(spec: DeploymentSpec, name: str) -> int | None:
    """The ComfyUI port of a node's station, or None if it has none.

    A node with no setting of its own has the service's. But of the nodes that share one machine,
    only the first can have that.
    """
    node_port = spec.config.node(name).comfy_port
    if node_port is not None:
        return node_port
    if spec.embedded and name != spec.config.nodes[0].name:
        return None
    return spec.config.comfy_port


def _has_station(spec: DeploymentSpec, name: str) -> bool:
    """A remote node needs none, unless it is the first on one machine, and so has the port."""
    has_service_port = spec.embedded and name == spec.config.nodes[0].name
    return has_service_port or not spec.config.node(name).remote
