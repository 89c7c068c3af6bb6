"""Which of a service's nodes can be tried from this machine."""

from collections.abc import Sequence
from typing import NamedTuple

from amco_ray.doctor.findings import Gpu
from amco_ray.runtime.embedded import usable_cores
from amco_ray.service.config import NodeConfig, ServiceConfig
from amco_ray.service.deploy.embedded import divide_machine
from amco_ray.service.messages import DeploymentSpec

_SETTINGS_NOT_FOR_DRAWING = {"name", "port", "tls_cert_file", "tls_key_file"}


class NodeLayout(NamedTuple):
    """A service's nodes, as this machine would run them."""

    spec: DeploymentSpec
    here: tuple[NodeConfig, ...]
    """The nodes to try. Remote nodes are among them, since any machine can ask their servers."""
    elsewhere: tuple[str, ...]
    """The names of the nodes that are other machines of the cluster."""

    def alike_groups(self) -> list[list[NodeConfig]]:
        """The nodes to try, grouped by how they draw. One of each group stands for the rest."""
        groups: dict[str, list[NodeConfig]] = {}
        for node in self.here:
            drawing_settings = node.model_dump_json(exclude=_SETTINGS_NOT_FOR_DRAWING)
            groups.setdefault(drawing_settings, []).append(node)
        return list(groups.values())


def lay_out_nodes(config: ServiceConfig, node_name: str | None, gpus: Sequence[Gpu]) -> NodeLayout:
    """Sort the service's nodes into those that can be tried from here, and the others.

    `node_name` is this machine's node in a cluster. With None, all the nodes share this machine.
    """
    if node_name is None:
        config = divide_machine(config, _gpus_to_divide(config, gpus), usable_cores())
        names = [node.name for node in config.nodes]
    else:
        remote_names = [node.name for node in config.nodes if node.remote]
        names = list(dict.fromkeys([node_name, *remote_names]))
    return NodeLayout(
        spec=DeploymentSpec(config, key_digest=None, embedded=node_name is None),
        here=tuple(config.node(name) for name in names),
        elsewhere=tuple(node.name for node in config.nodes if node.name not in names),
    )


def _gpus_to_divide(config: ServiceConfig, gpus: Sequence[Gpu]) -> list[str]:
    if config.device == "mps":
        return ["mps"]
    return [gpu.device for gpu in gpus] if config.device in ("auto", "cuda") else []
