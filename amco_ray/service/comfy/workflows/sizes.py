"""Finding where a workflow sets the size of its picture, and how many it draws at once."""

import re
from collections.abc import Sequence

from amco_ray.service.comfy.graph import Graph, Input, Node
from amco_ray.service.comfy.workflows import tracing

_SIDES = ("width", "height")
_PREFIXES = ("", "target_", "empty_latent_", "model.")
_PRESET = re.compile(r"size|resolution")

SizeInputs = tuple[Input, ...]
"""The inputs for a width and a height, in that order."""


def find_sizes(graph: Graph, first_sampler: str | None, has_picture: bool) -> list[SizeInputs]:
    """The first size, and each that equals it: schedulers, shifts and SDXL's encoders have one too.

    These are never traced to a source, since a square's two sides may share one.
    """
    if not (first := first_size(graph, first_sampler, has_picture)):
        return []
    sizes = [size for node_id in graph.nodes for size in _sizes_at(graph, node_id)]
    return [first, *(size for size in sizes if _values(graph, size) == _values(graph, first))]


def first_size(graph: Graph, first_sampler: str | None, has_picture: bool) -> SizeInputs | None:
    """The inputs for the empty latent's size.

    With no sampler, they are those of a hosted model, or else of the first node that has a size.
    """
    if first_sampler:
        nodes = tracing.latent_path(graph, first_sampler)[-1:]
    elif has_picture:
        nodes = []
    else:
        nodes = [place.node for place in tracing.inputs_named(graph, "prompt")][-1:]
        nodes = [
            node_id for node_id in nodes or graph.nodes if not _has_preset(graph.nodes[node_id])
        ]
    return next((size for node_id in nodes for size in _sizes_at(graph, node_id)), None)


def find_later_sizes(
    graph: Graph, samplers: Sequence[str], widths: Sequence[Input]
) -> tuple[str, ...]:
    """The nodes that enlarge the first sampler's result, or make a larger latent to redraw it."""
    if not samplers:
        return ()
    after = {node_id for node_id in graph.nodes if samplers[0] in graph.ancestors(node_id)}
    latents = {tracing.latent_path(graph, sampler)[-1] for sampler in samplers if sampler in after}
    later = (after | latents) - {place.node for place in widths}
    return tuple(
        node_id
        for node_id, node in graph.nodes.items()
        if node_id in later and all(side in node.inputs for side in _SIDES)
        if "x" not in node.inputs  # a crop or a region
        if all(_is_length(tracing.value_of(graph, Input(node_id, side))) for side in _SIDES)
    )


def find_batch_sizes(graph: Graph, first_sampler: str | None) -> tuple[Input, ...]:
    """The inputs that set how many images are drawn at once.

    None is returned for a graph that picks one latent from its batch, since that needs the whole
    batch.
    """
    if not first_sampler or tracing.inputs_named(graph, "batch_index"):
        return ()
    path = tracing.latent_path(graph, first_sampler)[1:]
    places = [tracing.first_input(graph, [node_id], "batch_size", "amount") for node_id in path]
    return tuple(place for place in places if place)


def _has_preset(node: Node) -> bool:
    """Whether a hosted model has a size chosen from a list, and so ignores width and height."""
    presets = [value for name, value in node.inputs.items() if _PRESET.search(name)]
    return any(isinstance(value, str) and "custom" not in value.lower() for value in presets)


def _is_length(value: object) -> bool:
    return isinstance(value, int | float) and 0 <= value < 10**6


def _sizes_at(graph: Graph, node_id: str) -> list[SizeInputs]:
    sizes = [tuple(Input(node_id, prefix + side) for side in _SIDES) for prefix in _PREFIXES]
    inputs = graph.nodes[node_id].inputs
    return [size for size in sizes if all(place.name in inputs for place in size)]


def _values(graph: Graph, size: SizeInputs) -> list[object]:
    return [tracing.value_of(graph, place) for place in size]
