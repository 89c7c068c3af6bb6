"""Reading from a graph what sets its time: its models, its steps, and its pixels and frames."""

import hashlib
import math
import re
from typing import NamedTuple

from amco_ray.service.comfy.graph import Graph, Link, Node, comparable_name

_MAIN_WEIGHTS = re.compile(r"ckpt|checkpoint|unet|diffusion|transformer|videomodel", re.IGNORECASE)
_FRAME_INPUTS = ("length", "frames", "num_frames", "video_frames")
# A graph with another value for one of these is timed apart, since no rule says what that costs.
_COSTLY_INPUTS = ("sampler_name", "weight_dtype", "scale_by", "upscale_by", "megapixels", "seconds")
_NOT_PICTURES = ("clip", "model", "conditioning")  # a node that takes one makes no picture
_USUAL_PIXELS = 512 * 512
_USUAL_STEPS = 20
_MAX_NUMBER = 10**5


class Canvas(NamedTuple):
    """The size of what a graph draws: its pictures' sides, and how many frames and images."""

    width: int
    height: int
    frames: int = 1
    batch: int = 1

    @property
    def pixels(self) -> int:
        return math.prod(self)


def number_of(graph: Graph, node: Node, name: str) -> float | None:
    """An input's number, even if it comes from a node that only holds one."""
    value = node.inputs.get(name)
    if isinstance(value, Link) and (source := graph.nodes.get(value.node)):
        only_input = next(iter(source.inputs.values())) if len(source.inputs) == 1 else None
        value = source.inputs.get(name, only_input)
    try:
        number = float(value) if isinstance(value, int | float | str) else math.nan
    except (ValueError, OverflowError):
        return None
    return min(number, _MAX_NUMBER) if number >= 0 else None


def main_weights(graph: Graph) -> list[str]:
    """The files that take most of a load: its denoisers, or else all but its LoRAs."""
    files = [
        (f"{node.class_type} {name}", comparable_name(file))
        for node in graph.nodes.values()
        if not node.loads_lora
        for name, file in node.weights.items()
    ]
    main = {file for place, file in files if _MAIN_WEIGHTS.search(place)}
    return sorted(main or {file for _, file in files})


def canvas_of(graph: Graph, picture_size: tuple[int, int] | None = None) -> Canvas:
    """The graph's largest latent, or else its largest picture.

    If it sets no size, it is taken to draw at `picture_size`, which is that of its upload.
    """
    latents = [
        canvas
        for node in graph.nodes.values()
        if "batch_size" in node.inputs and (canvas := _canvas_of(graph, node))
    ]
    pictures = [canvas for node in graph.nodes.values() if (canvas := _picture_of(graph, node))]
    side = math.isqrt(_USUAL_PIXELS)
    default = Canvas(*(picture_size or (side, side)))
    return max(latents or pictures, key=lambda canvas: canvas.pixels, default=default)


def steps_of(graph: Graph) -> float:
    """The steps of all the graph's samplers together."""
    total = 0.0
    for node in graph.nodes.values():
        steps = number_of(graph, node, "steps") or 0
        last = min(steps, number_of(graph, node, "end_at_step") or steps)
        total += max(0, last - (number_of(graph, node, "start_at_step") or 0))
    has_sampler = any(node.is_sampler for node in graph.nodes.values())
    return max(total, 1) if total or not has_sampler else _USUAL_STEPS


def timing_digest(graph: Graph) -> str:
    """The key under which a graph's times are kept.

    It is the same for graphs that differ only in their seeds, texts, LoRAs, steps and canvas.
    """
    nodes = sorted(
        ascii((node.class_type, _costly_settings(graph, node)))
        for node in graph.nodes.values()
        if not node.loads_lora
    )
    return hashlib.sha256(ascii((nodes, main_weights(graph))).encode()).hexdigest()[:16]


def _costly_settings(graph: Graph, node: Node) -> list[object]:
    settings: list[object] = [node.inputs[name] for name in _COSTLY_INPUTS if name in node.inputs]
    if number_of(graph, node, "cfg") == 1:  # then a step is one pass, not two
        settings.append("no guidance")
    if "upscale_method" in node.inputs and (canvas := _canvas_of(graph, node)):
        settings.append(round(2 * math.log2(canvas.pixels)))
    return settings


def _picture_of(graph: Graph, node: Node) -> Canvas | None:
    return None if any(name in node.links for name in _NOT_PICTURES) else _canvas_of(graph, node)


def _canvas_of(graph: Graph, node: Node) -> Canvas | None:
    def whole(name: str) -> int:
        return int(number_of(graph, node, name) or 0)

    if not (whole("width") and whole("height")):
        return None
    frames = max(1, *map(whole, _FRAME_INPUTS))
    return Canvas(whole("width"), whole("height"), frames, max(1, whole("batch_size")))
