"""Which of a service's nodes can be tried from this machine."""

from collections.abc import Sequence
from typing import NamedTuple

from amco_ray.doctor.findings import Gpu
from amco_ray.runtime.embedded import usable_cores
from amco_ray.service.config import NodeConfig, ServiceConfig
from amco_ray.service.deploy.embedded import divide_machine
from amco_ray.service.messages import DeploymentSpec

_NOT_FOR_DRAWING = {"name", "port", "tls_cert_file", "tls_key_file"}


class NodeLayout(NamedTuple):
    """A service's nodes, as this machine would run them."""

    spec: DeploymentSpec
    here: tuple[NodeConfig, ...]
    """With all of their settings. Remote nodes are among them, since any machine can ask those."""
    elsewhere: tuple[str, ...]

    def alike_groups(self) -> list[list[NodeConfig]]:
        """Nodes that differ only in their names and ports need to be tried only once."""
        groups: dict[str, list[NodeConfig]] = {}
        for node in self.here:
            groups.setdefault(node.model_dump_json(exclude=_NOT_FOR_DRAWING), []).append(node)
        return list(groups.values())


def lay_out_nodes(config: ServiceConfig, own_name: str | None, gpus: Sequence[Gpu]) -> NodeLayout:
    """`own_name` is this machine's node in a cluster. With None, all nodes divide this machine."""
    if own_name is None:
        config = divide_machine(config, _gpus_to_divide(config, gpus), usable_cores())
        names = [node.name for node in config.nodes]
    else:
        remote_names = [node.name for node in config.nodes if node.remote]
        names = list(dict.fromkeys([own_name, *remote_names]))
    return NodeLayout(
        spec=DeploymentSpec(config, key_digest=None, embedded=own_name is None),
        here=tuple(config.node(name) for name in names),
        elsewhere=tuple(node.name for node in config.nodes if node.name not in names),
    )


def _gpus_to_divide(config: ServiceConfig, gpus: Sequence[Gpu]) -> list[str]:
    if config.device == "mps":
        return ["mps"]
    return [gpu.device for gpu in gpus] if config.device in ("auto", "cuda") else []
