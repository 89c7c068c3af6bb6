"""Following a workflow's links back from a sampler, to where its values are written.

This goes by the names of inputs and not by classes, since custom nodes mostly keep those names.
"""

import re
from collections.abc import Callable, Iterable
from typing import Any, Literal

from amco_ray.service.comfy.graph import Graph, Input, Link, Node

Side = Literal["positive", "negative"]

_SAMPLER_PARTS = ("noise", "guider", "sampler", "sigmas")
_CONDITIONING = re.compile(r"conditioning.*|cond1?|guider|\w*pipe|text_embeds")
# An encoder's texts. Those that drive several text models have one for each.
_ENCODER_TEXT = re.compile(
    r"text(_[gl])?|(user_)?prompt|clip_[lg]|t5xxl|llama|bert|mt5xl|qwen\w*|(wildcard|populated)_text"
)
_SIDE_TEXT = r"(text_)?{side}(_prompt|_text)?"
# The texts of a node that holds, joins or rewrites text.
_TEXT_PART = re.compile(
    r"(value|string|text|prompt|source|replace|prefix|suffix|\w+_(text|prompt)|values\.\w+)"
    r"(_?[a-z0-9])?",
    re.IGNORECASE,
)
_LATENT = ("latent_image", "samples", "latent")


def walk(graph: Graph, start: str, follow: Callable[[Node], Iterable[str]]) -> list[str]:
    """The nodes that are reached from `start`, nearest first, by the inputs that `follow` names."""
    reached = [start]
    for node_id in reached:
        node = graph.nodes[node_id]
        switched = _chosen_branch(graph, node)
        for name in [switched] if switched else follow(node):
            link = node.inputs.get(name)
            if isinstance(link, Link) and link.node not in reached:
                reached.append(link.node)
    return reached


def _chosen_branch(graph: Graph, node: Node) -> str | None:
    """The input that a switch passes on, if the node is one whose position is known."""
    if not {"on_true", "on_false"} & node.inputs.keys():
        return None
    position = node.inputs.get("switch", node.inputs.get("boolean"))
    if isinstance(position, Link):
        position = graph.nodes[position.node].inputs.get("value")
    if not isinstance(position, bool):
        return None
    return "on_true" if position else "on_false"


def source_of(graph: Graph, place: Input) -> Input:
    """Where an input's value is written: there, or in a node that only holds it.

    A value that is computed is written nowhere, so the input itself is returned.
    """
    current = place
    while isinstance(link := graph.get(current), Link):
        node = graph.nodes[link.node]
        switched = _chosen_branch(graph, node)
        names = [name for name in node.inputs if name != "control_after_generate"]
        if switched in node.inputs:
            current = Input(link.node, str(switched))
        elif len(names) == 1 and names[0].lower() in ("value", "int", "float", "seed", place.name):
            current = Input(link.node, names[0])
        else:
            return place
    return current


def value_of(graph: Graph, place: Input) -> Any:
    """A Link, if the value is computed."""
    return graph.get(source_of(graph, place))


def sampler_parts(graph: Graph, sampler: str) -> list[str]:
    """A sampler, and the nodes that give a custom one its noise, guider, method and steps."""
    return walk(graph, sampler, lambda node: _SAMPLER_PARTS)


def first_input(graph: Graph, nodes: Iterable[str], *names: str) -> Input | None:
    """The first of these nodes' inputs that has one of the names."""
    for node_id in nodes:
        for name in names:
            if name in graph.nodes[node_id].inputs:
                return Input(node_id, name)
    return None


def latent_path(graph: Graph, sampler: str) -> list[str]:
    """The nodes through which a sampler's latent comes. The last one makes it."""
    return walk(graph, sampler, lambda node: [name for name in _LATENT if name in node.links][:1])


def conditioning_path(graph: Graph, sampler: str, side: Side) -> list[str]:
    """The nodes through which one of a sampler's two prompts comes."""

    def follow(node: Node) -> list[str]:
        if node.class_type == "ConditioningZeroOut":
            return []
        if side in node.links:
            return [side]
        return [name for name in node.links if _CONDITIONING.fullmatch(name)]

    return walk(graph, sampler, follow)


def encoder_texts(graph: Graph, node_id: str, side: Side) -> list[Input]:
    """The inputs by which a node takes that side's prompt. None, unless it is an encoder."""
    node = graph.nodes[node_id]
    texts = [
        name
        for name, value in node.inputs.items()
        # A link that is named only after the side brings conditioning.
        if isinstance(value, str) or (isinstance(value, Link) and name != side)
    ]
    own_side = [name for name in texts if re.fullmatch(_SIDE_TEXT.format(side=side), name)]
    names = own_side or [name for name in texts if _ENCODER_TEXT.fullmatch(name)]
    return [Input(node_id, name) for name in names]


def written_texts(graph: Graph, place: Input) -> list[Input]:
    """Where the texts are written from which an input's text is made.

    If none is, as when a model describes a picture, the input itself is returned.
    """
    link = graph.get(place)
    if not isinstance(link, Link):
        return [place]

    def parts(node: Node) -> list[str]:
        if switched := _chosen_branch(graph, node):
            return [switched]
        return [name for name in node.inputs if _TEXT_PART.fullmatch(name)]

    written = [
        Input(node_id, name)
        for node_id in walk(graph, link.node, parts)
        for name in parts(graph.nodes[node_id])
        if isinstance(graph.nodes[node_id].inputs.get(name), str)
    ]
    return written or [place]


def loader_link(graph: Graph, nodes: Iterable[str], name: str) -> Link | None:
    """Where these nodes' `model`, `clip` or `vae` is loaded, before anything patches it."""
    if not (place := first_input(graph, nodes, name)):
        return None
    link = graph.get(place)
    if not isinstance(link, Link):
        return None
    while True:
        node = graph.nodes[link.node]
        earlier = node.inputs.get(_chosen_branch(graph, node) or name)
        if not isinstance(earlier, Link):
            return link
        link = earlier
