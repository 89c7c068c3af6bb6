"""Finding where a workflow's two prompts are written, behind nodes that join or rewrite text."""

import re
from collections.abc import Iterable, Sequence

from amco_ray.service.comfy.graph import Graph, Input, Link, Node
from amco_ray.service.comfy.workflows import tracing
from amco_ray.service.comfy.workflows.sidecar import Doubt
from amco_ray.service.comfy.workflows.tracing import Side

Encoder = list[Input]
"""The inputs by which one node takes a prompt. It has one for each text model that it drives."""

_ENCODER_TEXT = re.compile(
    r"text(_[gl])?|(user_)?prompt|clip_[lg]|t5xxl|llama|bert|mt5xl|qwen\w*|(wildcard|populated)_text"
)
_SIDE_TEXT = r"(text_)?{side}(_prompt|_text)?"
# The texts of a node that holds, joins or rewrites text.
_TEXT_PART = re.compile(
    r"(?!system|preset|positive|negative)"
    r"(value|string|text|prompt|source|replace|prefix|suffix|\w+_(text|prompt)|values\.\w+)"
    r"(_?[a-z0-9])?",
    re.IGNORECASE,
)
_WILDCARD_PAIR = ["populated_text", "wildcard_text"]  # one text, before and after a random choice
_SHOWS_TEXT = re.compile(r"show|preview|display", re.IGNORECASE)
_DETAILER = re.compile(r"detailer", re.IGNORECASE)
_TITLED_SYSTEM = re.compile(r"system", re.IGNORECASE)
_TITLED_PROMPT = re.compile(r"prompt|user", re.IGNORECASE)
_TITLED_OTHERWISE = re.compile(r"prefix|suffix|template|style|instruction|trigger", re.IGNORECASE)


def find_prompt(graph: Graph, samplers: Sequence[str], has_picture: bool) -> list[Input]:
    """Where the prompt is written.

    Raises Doubt, unless all the samplers have one text. A later detailer may keep a text of its
    own.
    """
    if samplers and not encoders_of(graph, samplers[:1], "positive"):
        texts = [
            place for node_id in graph.nodes for place in _encoder_at(graph, node_id, "positive")
        ]
        if texts or not has_picture:
            raise Doubt("prompt", "no text was found that leads to its first sampler", texts)
    later = [
        sampler for sampler in samplers[1:] if not _DETAILER.search(graph.nodes[sampler].class_type)
    ]
    encoders = encoders_of(graph, [*samplers[:1], *later], "positive")
    written = [_written(graph, encoder, "positive") for encoder in encoders]
    if not all(written) or len({_texts(graph, places) for places in written}) > 1:
        choices = [
            text
            for encoder in encoders
            for place in encoder
            for text in _candidates(graph, place, "positive") or [place]
        ]
        raise Doubt("prompt", "its prompt could be any of several texts", choices)
    return _texts_equal_to_first(graph, encoders_of(graph, samplers, "positive"), "positive")


def find_negative_prompt(
    graph: Graph, samplers: Sequence[str], prompt: Sequence[Input]
) -> list[Input]:
    """Where the negative prompt is written, or nowhere if that is in doubt.

    Few requests name one, so a doubt about it does not keep the workflow from being used.
    """
    positive = {place for encoder in encoders_of(graph, samplers, "positive") for place in encoder}
    encoders = [
        encoder
        for encoder in encoders_of(graph, samplers, "negative")
        if not positive.issuperset(encoder)
    ]
    if not any(encoder in encoders for encoder in encoders_of(graph, samplers[:1], "negative")):
        return []  # only a later pass has one
    return [
        place for place in _texts_equal_to_first(graph, encoders, "negative") if place not in prompt
    ]


def encoders_of(graph: Graph, samplers: Sequence[str], side: Side) -> list[Encoder]:
    """The encoders of one of these samplers' two prompts.

    With no sampler, they are the nodes that call a hosted model.
    """
    if not samplers:
        name = "prompt" if side == "positive" else "negative_prompt"
        return [[place] for place in tracing.inputs_named(graph, name)]
    paths = [tracing.conditioning_path(graph, sampler, side) for sampler in samplers]
    nodes = dict.fromkeys(node_id for path in paths for node_id in path)
    return [encoder for node_id in nodes if (encoder := _encoder_at(graph, node_id, side))]


def _encoder_at(graph: Graph, node_id: str, side: Side) -> Encoder:
    """The inputs by which a node takes that side's prompt as text. Most nodes have none."""
    texts = []
    for name in graph.nodes[node_id].inputs:
        value = tracing.value_of(graph, Input(node_id, name))
        # A link that is named only after the side brings conditioning.
        if isinstance(value, str) or (isinstance(value, Link) and name != side):
            texts.append(name)
    names = _named_after(side, texts) or [name for name in texts if _ENCODER_TEXT.fullmatch(name)]
    return [Input(node_id, name) for name in names]


def _named_after(side: Side, names: Iterable[str]) -> list[str]:
    return [name for name in names if re.fullmatch(_SIDE_TEXT.format(side=side), name)]


def _texts_equal_to_first(graph: Graph, encoders: Sequence[Encoder], side: Side) -> list[Input]:
    """Where the first encoder's text is written, and that of each other that has the same."""
    written = [_written(graph, encoder, side) for encoder in encoders]
    same = [places for places in written if _texts(graph, places) == _texts(graph, written[0])]
    return [place for places in same for place in places]


def _texts(graph: Graph, places: Iterable[Input]) -> frozenset[str]:
    return frozenset(str(graph.get(place)).strip() for place in places)


def _written(graph: Graph, encoder: Encoder, side: Side) -> list[Input]:
    """Where one encoder's texts are written. Empty if that is in doubt.

    A text that is left empty beside another, as Flux's CLIP text often is, stays empty.
    """
    written = []
    for place in encoder:
        texts = _candidates(graph, place, side)
        if not _is_one_text(texts):
            texts = [text for text in texts if _is_titled_prompt(graph.nodes[text.node])]
        if not _is_one_text(texts):
            return []
        written += texts
    return [place for place in written if graph.get(place) != ""] or written


def _is_one_text(places: Sequence[Input]) -> bool:
    return len(places) == 1 or sorted(place.name for place in places) == _WILDCARD_PAIR


def _is_titled_prompt(node: Node) -> bool:
    return bool(_TITLED_PROMPT.search(node.title)) and not _TITLED_OTHERWISE.search(node.title)


def _candidates(graph: Graph, place: Input, side: Side) -> list[Input]:
    """The written texts from which an input's text is made, apart from system prompts.

    If it is made from none, as when a model describes a picture, the input itself is returned.
    """
    link = graph.get(place)
    if not isinstance(link, Link):
        return [place]
    written = [
        Input(node_id, name)
        for node_id in tracing.walk(graph, link.node, lambda node: _text_parts(node, side))
        for name in _text_parts(graph.nodes[node_id], side)
        if isinstance(graph.nodes[node_id].inputs[name], str)
    ]
    if not written:
        return [place]
    return [text for text in written if not _TITLED_SYSTEM.search(graph.nodes[text.node].title)]


def _text_parts(node: Node, side: Side) -> list[str]:
    """The inputs from which a node makes its text."""
    if _SHOWS_TEXT.search(node.class_type):  # what is written in it is the last run's result
        return [name for name in node.inputs if name in node.links or name == "source"]
    if {"image", "images"} & node.links.keys() and "system_prompt" not in node.links:
        return []  # its text asks for a description of the picture, and is no prompt
    parts = [name for name in node.inputs if _TEXT_PART.fullmatch(name)]
    return _named_after(side, node.inputs) or parts
