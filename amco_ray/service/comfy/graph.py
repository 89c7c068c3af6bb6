"""A ComfyUI graph, in the form that its /prompt route takes."""

import graphlib
import re
import unicodedata
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

from amco_ray.errors import UserError

_FILE_NAME = re.compile(r"[^\n]+\.[a-z][a-z0-9]{1,10}( \[\w+\])?", re.IGNORECASE)
_WEIGHTS_ENDINGS = (".safetensors", ".sft", ".ckpt", ".pt", ".pth", ".bin", ".gguf", ".onnx")
_TEXT_INPUT = re.compile(r"text(_[gl])?|\w*prompt|value|string\w*|clip_[lg]|t5xxl")
_SECRET_INPUT = re.compile(r"(^|_)(key|apikey|token|secret|password|auth\w*)$", re.IGNORECASE)


class Link(NamedTuple):
    """An input's value when it comes from another node. In JSON it is a list of these two."""

    node: str
    output: int = 0


class Input(NamedTuple):
    """The place of one input in a graph."""

    node: str
    name: str

    def __str__(self) -> str:
        return f"{self.node}.{self.name}"


@dataclass
class Node:
    """One node. Each of its inputs is a Link or a plain value."""

    class_type: str
    inputs: dict[str, Any]
    title: str = ""

    @property
    def links(self) -> dict[str, Link]:
        return {name: value for name, value in self.inputs.items() if isinstance(value, Link)}

    @property
    def loads_weights(self) -> bool:
        return bool(self.weights)

    @property
    def weights(self) -> dict[str, str]:
        """Its files of weights, by their inputs. A prompt may end as a file's name does."""
        return {
            name: value
            for name, value in self.inputs.items()
            if is_weights(value) and not is_text_input(name)
        }

    @property
    def loads_lora(self) -> bool:
        if "ckpt_name" in self.inputs:  # a checkpoint's loader may take a LoRA too
            return False
        return any("lora" in f"{self.class_type} {name}".lower() for name in self.weights)

    @property
    def is_sampler(self) -> bool:
        """Whether it samples. Detailers and tiled upscalers do so too, within themselves."""
        has_seed = "seed" in self.inputs or "noise_seed" in self.inputs
        return "latent_image" in self.links or (has_seed and "steps" in self.inputs)


class Graph:
    """A graph: its nodes by their ids. Servers cache by those ids, so they should not change."""

    def __init__(self, nodes: dict[str, Node] | None = None) -> None:
        self.nodes = nodes or {}

    @property
    def loads_weights(self) -> bool:
        return any(node.loads_weights for node in self.nodes.values())

    def add(self, node_id: str, class_type: str, /, **inputs: Any) -> Link:
        """Add a node, and return the link to its first output."""
        self.nodes[node_id] = Node(class_type, inputs)
        return Link(node_id)

    def get(self, place: Input) -> Any:
        return self.nodes[place.node].inputs[place.name]

    def set(self, place: Input, value: Any) -> None:
        self.nodes[place.node].inputs[place.name] = value

    def inputs(self) -> Iterator[tuple[Input, Any]]:
        for node_id, node in self.nodes.items():
            for name, value in node.inputs.items():
                yield Input(node_id, name), value

    def users_of(self, link: Link) -> list[Input]:
        return [
            place for place, value in self.inputs() if isinstance(value, Link) and value == link
        ]

    def copy(self) -> "Graph":
        nodes = self.nodes.items()
        return Graph({node_id: replace(node, inputs=dict(node.inputs)) for node_id, node in nodes})

    def ancestors(self, *node_ids: str) -> frozenset[str]:
        """The ids of all the nodes that these nodes need, directly or through others."""
        found = set()
        to_visit = list(node_ids)
        while to_visit:
            for link in self.nodes[to_visit.pop()].links.values():
                if link.node not in found and link.node in self.nodes:
                    found.add(link.node)
                    to_visit.append(link.node)
        return frozenset(found)

    def descendants(self, *node_ids: str) -> frozenset[str]:
        """The ids of all the nodes that need any of these, directly or through others."""
        users: dict[str, set[str]] = {}
        for node_id, node in self.nodes.items():
            for link in node.links.values():
                users.setdefault(link.node, set()).add(node_id)
        found: set[str] = set()
        to_visit = list(node_ids)
        while to_visit:
            new = users.get(to_visit.pop(), set()) - found
            found |= new
            to_visit += new
        return frozenset(found)

    def needed_for(self, node_id: str) -> "Graph":
        """A copy with only that node and its ancestors, each after those that it needs.

        Raises UserError if they cannot run.
        """
        needed = self.ancestors(node_id) | {node_id}
        sources = {}
        for needed_id, node in self.nodes.items():
            if needed_id in needed:
                self._check_node(needed_id)
                sources[needed_id] = [link.node for link in node.links.values()]
        try:
            order = list(graphlib.TopologicalSorter(sources).static_order())
        except graphlib.CycleError as error:
            raise UserError(f"its links go in a circle, at node {error.args[1][0]}") from None
        return Graph({needed_id: self.nodes[needed_id] for needed_id in order}).copy()

    def _check_node(self, node_id: str) -> None:
        node = self.nodes[node_id]
        if not node.class_type:
            raise UserError(
                f"node {node_id} has no class_type, as happens when it is exported from a ComfyUI "
                "that lacks its custom node; export it again where it runs"
            )
        for name, link in node.links.items():
            if link.node not in self.nodes:
                raise UserError(
                    f"{self.describe(node_id)} takes its {name} from node {link.node}, which is "
                    "not in the file"
                )

    def describe(self, node_id: str) -> str:
        """A node as messages name it."""
        if not (node := self.nodes.get(node_id)):
            return f"node {node_id[:40]}"
        title = f", {node.title[:60]!r}" if node.title not in ("", node.class_type) else ""
        return f"node {node_id} ({node.class_type}{title})"

    def secrets(self) -> Iterable[str]:
        """The keys that its nodes hold for other services, which an error may quote."""
        for place, value in self.inputs():
            if _SECRET_INPUT.search(place.name):
                values = [value]
                if isinstance(value, Link) and value.node in self.nodes:
                    values = list(self.nodes[value.node].inputs.values())
                yield from (text for text in values if isinstance(text, str) and text)

    def as_json(self) -> dict[str, Any]:
        return {
            node_id: {"class_type": node.class_type, "inputs": node.inputs}
            for node_id, node in self.nodes.items()
        }

    @classmethod
    def from_json(cls, values: dict[str, Any]) -> "Graph":
        """Read a graph, leaving out entries that are not nodes, and any notes within a node."""
        nodes = {}
        for node_id, entry in values.items():
            if isinstance(entry, dict) and isinstance(entry.get("inputs"), dict):
                meta = entry.get("_meta")
                nodes[node_id] = Node(
                    class_type=str(entry.get("class_type") or ""),
                    inputs={name: _link_or_value(v) for name, v in entry["inputs"].items()},
                    title=str(meta.get("title") or "") if isinstance(meta, dict) else "",
                )
        return cls(nodes)


def is_file_name(value: Any) -> bool:
    return isinstance(value, str) and len(value) < 500 and bool(_FILE_NAME.fullmatch(value))


def is_weights(value: Any) -> bool:
    return isinstance(value, str) and value.lower().endswith(_WEIGHTS_ENDINGS)


def is_text_input(name: str) -> bool:
    return bool(_TEXT_INPUT.fullmatch(name))


def comparable_name(name: str) -> str:
    """A file's name in the same form on every system.

    Windows has another separator, and macOS another way of writing accents.
    """
    return unicodedata.normalize("NFC", name).replace("\\", "/")


def _link_or_value(value: Any) -> Any:
    match value:
        case [str() | int() as node_id, int() as output]:
            return Link(str(node_id), output)
    return value
