"""Finding the picture that a workflow is for, among all that it saves and previews."""

import re

from amco_ray.errors import UserError
from amco_ray.service.comfy.graph import Graph, Link, Node

_SAVES = re.compile(r"save", re.IGNORECASE)
_SHOWS = re.compile(r"save|preview|send|output", re.IGNORECASE)
_MOVING = re.compile(r"video|animated|webm|gif", re.IGNORECASE)
_FINISHES = re.compile(r"scale|resize|composite", re.IGNORECASE)
_SIDE_BY_SIDE = re.compile(r"stitch|concat|compar|grid", re.IGNORECASE)


def find_output(graph: Graph, named_node: str | None, sidecar_name: str) -> Link:
    """The link that carries the finished picture. `named_node` is the sidecar's choice.

    Raises UserError.
    """
    if named_node is not None:
        if named_node not in graph.nodes:
            raise UserError(f"its sidecar has 'output: {named_node[:40]}', which is not a node")
        return _picture_shown_by(graph, named_node) or Link(named_node)
    pictures = {
        node_id: picture
        for node_id, node in graph.nodes.items()
        if not _MOVING.search(node.class_type) and (picture := _picture_shown_by(graph, node_id))
    }
    saved = {
        node_id: picture
        for node_id, picture in pictures.items()
        if _SAVES.search(graph.nodes[node_id].class_type)
    }
    if not saved and any(map(_saves_video, graph.nodes.values())):
        raise UserError("it makes a video, and only a workflow that makes a picture can be a model")
    candidates = saved or pictures
    if not candidates:
        raise UserError(
            f"no node saves or previews a picture; add a Save Image node, or write 'output: NODE' "
            f"in {sidecar_name}"
        )
    drafts = {draft for link in set(candidates.values()) for draft in _drafts_of(graph, link.node)}
    drafts |= {  # the decoder of a first pass whose latent goes on to a second
        node_id
        for node_id, node in graph.nodes.items()
        if "samples" in node.links and node.links["samples"].node in drafts
    }
    last = {link: node_id for node_id, link in candidates.items() if link.node not in drafts}
    if len(last) > 1:
        choices = " or ".join(
            f"'output: {node_id}' for {graph.describe(node_id)}" for node_id in last.values()
        )
        raise UserError(f"it makes several pictures; in {sidecar_name}, write {choices}")
    return next(iter(last or candidates.values()))


def bypass_savers(graph: Graph) -> None:
    """Link around the nodes that save a picture and pass it on, so that nothing is saved."""
    for node_id, node in graph.nodes.items():
        is_saver = _SAVES.search(node.class_type) or node.class_type == "PreviewImage"
        if is_saver and (picture := _picture_shown_by(graph, node_id)):
            for place in graph.users_of(Link(node_id)):
                graph.set(place, picture)


def _drafts_of(graph: Graph, node_id: str) -> set[str]:
    """The nodes that come before this picture is last redrawn, enlarged or pasted.

    Workflows often save such drafts too. A comparison or a depth map is made from the finished
    picture, so that picture does not count as a draft of either.
    """
    if _SIDE_BY_SIDE.search(graph.nodes[node_id].class_type):
        return set()
    drafts: set[str] = set()
    for earlier_id in graph.ancestors(node_id) | {node_id}:
        node = graph.nodes[earlier_id]
        redraws = node.is_sampler or {"prompt", "seed"} <= node.inputs.keys()
        if earlier_id not in drafts and (redraws or _FINISHES.search(node.class_type)):
            drafts |= graph.ancestors(earlier_id)
    return drafts


def _picture_shown_by(graph: Graph, node_id: str) -> Link | None:
    node = graph.nodes[node_id]
    link = node.links.get("images") or node.links.get("image")
    if not (link and _SHOWS.search(node.class_type)):
        return None
    if link.node not in graph.nodes:
        graph.needed_for(node_id)  # which raises, and says what is missing
    return link


def _saves_video(node: Node) -> bool:
    is_output = _SAVES.search(node.class_type) or "filename_prefix" in node.inputs
    return bool(is_output and _MOVING.search(node.class_type))
