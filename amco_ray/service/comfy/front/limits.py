"""Holding a graph to the limits on a request."""

from amco_ray.service.comfy.front.errors import ComfyError
from amco_ray.service.comfy.front.graph_cost import Canvas, number_of
from amco_ray.service.comfy.graph import Graph, is_text_input
from amco_ray.service.config import Limits


def check_limits(graph: Graph, canvas: Canvas, limits: Limits) -> None:
    """Raise ComfyError if the graph is above a limit that the operator has set.

    The default limits do not apply, since they would refuse many videos.
    """
    nodes = graph.nodes.values()
    texts = [
        value
        for place, value in graph.inputs()
        if isinstance(value, str) and is_text_input(place.name)
    ]
    found = {
        "steps": max(number_of(graph, node, "steps") or 0 for node in nodes),
        "images": canvas.batch,
        "output_pixels": canvas.width * canvas.height,
        "request_pixels": canvas.pixels,
        "prompt_characters": max(map(len, texts), default=0),
        "loras": sum(len(node.weights) for node in nodes if node.loads_lora),
    }
    for name, value in found.items():
        if name in limits.model_fields_set and value > (limit := getattr(limits, name)):
            message = f"The graph is above limits.{name}, which is {limit}"
            raise ComfyError("above_limit", message, limit=name)
