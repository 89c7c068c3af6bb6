"""The parts that a request adds to a graph, whether that is a checkpoint's or a saved workflow."""

from collections.abc import Mapping, Sequence
from typing import NamedTuple

from amco_ray.pictures.picture import Size
from amco_ray.service.comfy.graph import Graph, Link
from amco_ray.service.messages import Lora


class Uploads(NamedTuple):
    """The names under which a server has a request's picture and its mask."""

    image: str
    mask: str | None


class ServerChoices(NamedTuple):
    """What one server offers.

    Each mapping gives the server's name for a file, by our name for it.
    """

    checkpoints: Mapping[str, str] = {}
    loras: Mapping[str, str] = {}
    vaes: Mapping[str, str] = {}
    embeddings: Mapping[str, str] = {}
    samplers: Sequence[str] = ()
    schedules: Sequence[str] = ()


class BuiltGraph(NamedTuple):
    """The graph for one image."""

    graph: Graph
    picture: Link
    warnings: list[str]
    """Each is a sentence without its subject, which is the server."""


def blank_graph(size: Size, seed: int) -> BuiltGraph:
    """A graph that needs no model. Running it shows only that the server works."""
    graph = Graph()
    inputs = {"width": size[0], "height": size[1], "batch_size": 1, "color": seed % 2**24}
    return BuiltGraph(graph, graph.add("blank", "EmptyImage", **inputs), [])


def lora_node(index: int) -> str:
    return f"amco-lora-{index}"


def add_loras(
    graph: Graph, model: Link, clip: Link | None, loras: Sequence[Lora], choices: ServerChoices
) -> tuple[Link, Link | None]:
    """Add a node for each LoRA, and return the model and the text encoder with all applied."""
    for index, lora in enumerate(loras):
        node_id = lora_node(index)
        inputs = {
            "model": model,
            "lora_name": choices.loras[lora.name],
            "strength_model": lora.scale,
        }
        if clip:
            model = graph.add(
                node_id, "LoraLoader", clip=clip, strength_clip=lora.scale_for_text, **inputs
            )
            clip = Link(node_id, 1)
        else:
            model = graph.add(node_id, "LoraLoaderModelOnly", **inputs)
    return model, clip


def add_vae(graph: Graph, name: str, choices: ServerChoices) -> Link:
    return graph.add("amco-vae", "VAELoader", vae_name=choices.vaes[name])


def add_picture(graph: Graph, name: str) -> Link:
    return graph.add("amco-image", "LoadImage", image=name)


def add_mask(graph: Graph, name: str) -> Link:
    return graph.add("amco-mask", "LoadImageMask", image=name, channel="red")
