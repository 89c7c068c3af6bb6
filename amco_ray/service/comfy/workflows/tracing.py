"""Following a workflow's links back from a sampler, to where its values are written.

This goes by the names of inputs and not by classes, since custom nodes mostly keep those names.
"""

import re
from collections.abc import Callable, Iterable
from typing import Any, Literal

from amco_ray.service.comfy.graph import Graph, Input, Link, Node

Side = Literal["positive", "negative"]

_SAMPLER_PARTS = ("noise", "guider", "sampler", "sigmas")
# A pipe or a context is a bundle of models, prompts and a latent.
_CONDITIONING = re.compile(r"conditioning.*|cond1?|guider|text_embeds|\w*pipe|base_ctx|sdxl_tuple")
_LATENT = ("latent_image", "samples", "latent", "base_ctx")
_HELD_VALUE = ("value", "int", "float", "seed", "text", "string")


def walk(graph: Graph, start: str, follow: Callable[[Node], Iterable[str]]) -> list[str]:
    """The nodes that are reached from `start`, nearest first, by the inputs that `follow` names."""
    reached = [start]
    for node_id in reached:
        node = graph.nodes[node_id]
        for name in follow(node):
            link = node.inputs.get(name)
            if isinstance(link, Link) and link.node not in reached:
                reached.append(link.node)
    return reached


def source_of(graph: Graph, place: Input) -> Input:
    """Where an input's value is written: there, or in a node that only holds it.

    A value that is computed is written nowhere, so the input itself is returned.
    """
    current = place
    while isinstance(link := graph.get(current), Link):
        names = [name for name in graph.nodes[link.node].inputs if name != "control_after_generate"]
        if len(names) != 1 or names[0].lower() not in (*_HELD_VALUE, place.name):
            return place
        current = Input(link.node, names[0])
    return current


def value_of(graph: Graph, place: Input) -> Any:
    """An input's value, wherever that is written. It is a Link if the value is computed."""
    return graph.get(source_of(graph, place))


def first_input(graph: Graph, nodes: Iterable[str], *names: str) -> Input | None:
    """The first of these nodes' inputs that has one of the names."""
    for node_id in nodes:
        for name in names:
            if name in graph.nodes[node_id].inputs:
                return Input(node_id, name)
    return None


def inputs_named(graph: Graph, *names: str) -> list[Input]:
    """All inputs with one of these names, also those within a choice, such as "model.prompt"."""
    return [place for place, _ in graph.inputs() if place.name.rpartition(".")[2] in names]


def samplers_in(graph: Graph) -> list[str]:
    """The graph's samplers, without the nodes that only hand a seed and steps on to one."""
    steps = [graph.get(place) for place in inputs_named(graph, "steps")]
    holders = {link.node for link in steps if isinstance(link, Link)}
    return [
        node_id
        for node_id, node in graph.nodes.items()
        if node.is_sampler and not node.class_type.startswith("Context")
        if node_id not in holders or "latent_image" in node.links
    ]


def sampler_parts(graph: Graph, sampler: str) -> list[str]:
    """A sampler, and the nodes that give a custom one its noise, guider, method and steps."""
    return walk(graph, sampler, lambda node: _SAMPLER_PARTS)


def latent_path(graph: Graph, node_id: str) -> list[str]:
    """A node, and those through which its latent comes. The last one makes it."""
    return walk(graph, node_id, lambda node: [name for name in _LATENT if name in node.links][:1])


def conditioning_path(graph: Graph, sampler: str, side: Side) -> list[str]:
    """The nodes through which one of a sampler's two prompts comes."""

    def follow(node: Node) -> list[str]:
        if node.class_type == "ConditioningZeroOut":
            return []
        for name in (side, f"base_{side}"):
            if name in node.links:
                return [name]
        return [name for name in node.links if _CONDITIONING.fullmatch(name)]

    return walk(graph, sampler, follow)


def loader_link(graph: Graph, nodes: Iterable[str], name: str) -> Link | None:
    """Where these nodes' `model`, `clip` or `vae` is loaded, before anything patches it."""
    place = first_input(graph, nodes, name)
    link = graph.nodes[place.node].links.get(name) if place else None
    while link and (earlier := graph.nodes[link.node].links.get(name)):
        link = earlier
    return link
