"""Taking a workflow's switches out, so that a branch that is turned off is never searched.

A server checks that branch's files too, though it runs none of it. Without it, they may be missing.
"""

from amco_ray.service.comfy.graph import Graph, Input, Link
from amco_ray.service.comfy.workflows.tracing import value_of

# The input that holds a switch's position, and those that it passes on when true and when false.
_TWO_WAY = (
    ("switch", "on_true", "on_false"),
    ("boolean", "on_true", "on_false"),
    ("cond", "tt_value", "ff_value"),
)


def bypass_switches(graph: Graph, output: Link) -> Link:
    """Gives each switch's users what it would pass on. Returns the link that replaces `output`.

    Each node of `graph` must come after those that it needs.
    """
    for node_id, node in graph.nodes.items():
        chosen = _chosen_input(graph, node_id)
        if chosen in node.inputs:
            value = node.inputs[chosen]
            for place in graph.users_of(Link(node_id)):
                graph.set(place, value)
            if output == Link(node_id) and isinstance(value, Link):
                output = value
    return output


def _chosen_input(graph: Graph, node_id: str) -> str | None:
    """The input that a switch passes on.

    It is None for any other node, and for a switch whose position is computed.
    """
    node = graph.nodes[node_id]
    for name, when_true, when_false in _TWO_WAY:
        if name in node.inputs:
            position = value_of(graph, Input(node_id, name))
            if isinstance(position, bool):
                return when_true if position else when_false
    if node.class_type == "ImpactSwitch" and "select" in node.inputs:
        return f"input{value_of(graph, Input(node_id, 'select'))}"
    if node.class_type == "Any Switch (rgthree)" and node.links:
        # It passes on the first that is not empty. A bundle's further outputs may be empty.
        first = min(node.links)
        return first if node.links[first].output == 0 else None
    return None
