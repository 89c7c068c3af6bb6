"""What a server must have to run a graph."""

import functools
import hashlib
import json
from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass
from typing import NamedTuple

from amco_ray.service.comfy.front.definitions import NodeDefinitions, versions_of
from amco_ray.service.comfy.front.model_names import embeddings_in, weights_in
from amco_ray.service.comfy.graph import (
    Graph,
    Input,
    Node,
    comparable_name,
    is_file_name,
)


class NodeNeed(NamedTuple):
    """A class, and what one node of a graph asks of it."""

    class_type: str
    inputs: tuple[str, ...] | None
    """The names of the node's inputs.

    It is None if the node will not run, in which case the server need only know its class.
    """
    choices: tuple[tuple[str, str], ...] = ()
    """Each input that is a menu, with its value."""
    newer_inputs: tuple[str, ...] = ()
    """The inputs that the node uses, and that some server's version of the class would drop."""


@dataclass(frozen=True)
class GraphNeeds:
    """All that decides which servers can run a graph. Its seeds, texts and sizes do not."""

    nodes: tuple[NodeNeed, ...]
    server_files: tuple[tuple[str, tuple[str, ...]], ...] = ()
    """Each input file that is not ours, with the servers that have it."""
    weights: tuple[str, ...] = ()
    """Files that it names outside any menu. Their nodes may silently skip one that is missing."""
    embeddings: tuple[str, ...] = ()

    @classmethod
    def of(
        cls,
        graph: Graph,
        running: Collection[str],
        servers: Sequence[NodeDefinitions],
        file_inputs: Collection[Input],
        server_files: Mapping[str, Sequence[str]],
    ) -> "GraphNeeds":
        nodes = {
            _need_of(node_id, node, servers, file_inputs)
            if node_id in running
            else NodeNeed(node.class_type, None)
            for node_id, node in graph.nodes.items()
        }
        files = [(name, tuple(holders)) for name, holders in server_files.items()]
        values = [(place.name, value) for place, value in graph.inputs() if place.node in running]
        on_menus = {value for need in nodes for _, value in need.choices}
        weights = {file for name, value in values for file in weights_in(name, value)} - on_menus
        embeddings = {name for _, value in values for name in embeddings_in(value)}
        # A name that no server lists may be no file at all, so it is left to its node.
        listed_weights = {name for server in servers for name in weights & server.weights.keys()}
        listed_embeddings = {
            name for server in servers for name in embeddings & server.embeddings.keys()
        }
        return cls(
            nodes=tuple(sorted(nodes, key=repr)),
            server_files=tuple(sorted(files)),
            weights=tuple(sorted(listed_weights)),
            embeddings=tuple(sorted(listed_embeddings)),
        )

    @classmethod
    def from_json(cls, text: str) -> "GraphNeeds":
        nodes, files, weights, embeddings = json.loads(text)
        node_needs = (
            NodeNeed(
                class_type=class_type,
                inputs=None if inputs is None else tuple(inputs),
                choices=tuple(map(tuple, choices)),
                newer_inputs=tuple(newer_inputs),
            )
            for class_type, inputs, choices, newer_inputs in nodes
        )
        return cls(
            nodes=tuple(node_needs),
            server_files=tuple((name, tuple(holders)) for name, holders in files),
            weights=tuple(weights),
            embeddings=tuple(embeddings),
        )

    def as_json(self) -> str:
        parts = [self.nodes, self.server_files, self.weights, self.embeddings]
        return json.dumps(parts, separators=(",", ":"))

    @functools.cached_property
    def name(self) -> str:
        """The name by which a Shape refers to these needs."""
        return f"graph {hashlib.sha256(self.as_json().encode()).hexdigest()[:16]}"

    def lacks(self, server: str, definitions: NodeDefinitions) -> list[str]:
        """All that this server does not have, each in a few words."""
        lacks = [f"the file {name}" for name, holders in self.server_files if server not in holders]
        lacks += [f"the file {name}" for name in self.weights if name not in definitions.weights]
        lacks += [
            f"the embedding {name}"
            for name in self.embeddings
            if name not in definitions.embeddings
        ]
        for need in self.nodes:
            lacks += _lacks_for_node(need, definitions)
        return list(dict.fromkeys(lacks))


def _lacks_for_node(need: NodeNeed, definitions: NodeDefinitions) -> list[str]:
    class_type = need.class_type
    if not (definition := definitions.get(class_type)):
        return [f"the node {class_type}"]
    lacks = []
    if need.inputs is not None:
        for name in definition.missing_inputs(need.inputs):
            lacks.append(f"a version of {class_type} that needs no {name}")
    is_replaced = class_type not in definitions.object_info  # its inputs are then renamed
    if not is_replaced:
        for name in need.newer_inputs:
            if name not in definition.inputs:
                lacks.append(f"a version of {class_type} that takes {name}")
    for name, value in need.choices:
        menu = definition.inputs.get(name)
        if menu and menu.offers(value) is False:
            kind = "file" if is_file_name(value) else name
            lacks.append(f"the {kind} {value} for {class_type}")
    return lacks


def _need_of(
    node_id: str, node: Node, servers: Sequence[NodeDefinitions], file_inputs: Collection[Input]
) -> NodeNeed:
    """A value that no server lists is left to its node, which must then check it in its own way."""
    versions = versions_of(node.class_type, servers)
    choices = [
        (name, comparable_name(value))
        for name, value in node.inputs.items()
        if isinstance(value, str) and Input(node_id, name) not in file_inputs
        if any(
            name in version.inputs and version.inputs[name].offers(value) for version in versions
        )
    ]
    newer_inputs = []
    for name, value in sorted(node.inputs.items()):
        declared = [version.inputs[name] for version in versions if name in version.inputs]
        if 0 < len(declared) < len(versions) and value != declared[0].default:
            newer_inputs.append(name)
    return NodeNeed(
        class_type=node.class_type,
        inputs=tuple(sorted(node.inputs)),
        choices=tuple(sorted(choices)),
        newer_inputs=tuple(newer_inputs),
    )
