"""Finding the inputs of a graph that name files."""

import re
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

from amco_ray.service.comfy.front.definitions import NodeDefinitions, versions_of
from amco_ray.service.comfy.front.file_names import FOLDER_INPUTS, FileRef, is_annotated
from amco_ray.service.comfy.graph import (
    Graph,
    Input,
    Link,
    Node,
    is_file_name,
    is_text_input,
    is_weights,
)

_NAME_TO_SAVE_UNDER = re.compile("name|output|dest")
_PLACE_TO_SAVE_IN = re.compile("dir|folder|path")
_SAVER = re.compile("save|write|export", re.IGNORECASE)


class FileMention(NamedTuple):
    """A text in a graph that may name an upload, or an earlier result."""

    place: Input
    value: str
    """The input's value, one of the texts within it, or that of the primitive that it links to."""
    ref: FileRef | None
    """It is None if the name would lead out of its folder."""
    is_likely: bool
    """Whether the servers are worth asking for the file, if we do not have it."""
    must_exist: bool = False
    """Whether its node is sure to be refused, if neither we nor a server have the file."""
    is_folder: bool = False


def file_mentions(graph: Graph, servers: Sequence[NodeDefinitions]) -> Iterator[FileMention]:
    for place, value in graph.inputs():
        if isinstance(value, dict):  # as the 3D nodes name their renders
            for text in value.values():
                if isinstance(text, str) and is_annotated(text) and (ref := FileRef.of_input(text)):
                    yield FileMention(place, text, ref, is_likely=True)
        elif isinstance(value, str) and value:
            yield from _mention_in(graph, place, value, servers)
        elif isinstance(value, Link) and (text := _text_of_primitive(graph, value)):
            yield from _mention_in(graph, place, text, servers)


def with_texts_replaced(value: Any, new_texts: dict[str, str]) -> Any:
    """An input's value, with new names in place of the texts of its FileMentions."""
    if isinstance(value, list):  # a link to a primitive, which other nodes may use as it is
        return next(iter(new_texts.values()))
    return _with_texts_replaced(value, new_texts)


def _with_texts_replaced(value: Any, new_texts: dict[str, str]) -> Any:
    if isinstance(value, dict):
        return {name: _with_texts_replaced(inner, new_texts) for name, inner in value.items()}
    return new_texts.get(value, value) if isinstance(value, str) else value


def _mention_in(
    graph: Graph, place: Input, value: str, servers: Sequence[NodeDefinitions]
) -> Iterator[FileMention]:
    node = graph.nodes[place.node]
    versions = versions_of(node.class_type, servers)
    inputs = [version.inputs[place.name] for version in versions if place.name in version.inputs]
    is_output = any(version.is_output for version in versions)
    is_saver = _SAVER.search(node.class_type) or (is_output and _is_destination(node, place.name))
    is_free_text = not any(definition.menu is not None for definition in inputs)
    if any(definition.upload_kind is not None for definition in inputs):
        ref = FileRef.of_input(value)
        is_listed = any(definition.spelling_of(value) for definition in inputs)
        is_stock = all(version.is_stock for version in versions)
        must_exist = not is_listed and (is_stock or not ref)
        yield FileMention(place, value, ref, is_likely=True, must_exist=must_exist)
    elif is_annotated(value):
        yield FileMention(place, value, FileRef.of_input(value), is_likely=True)
    elif is_saver and is_free_text:  # it is the name to save under
        return
    elif place.name in FOLDER_INPUTS:
        yield FileMention(place, value, FileRef.of_input(value), is_likely=False, is_folder=True)
    elif _may_name_a_file(place.name, value):
        yield FileMention(place, value, FileRef.of_input(value), is_likely=False)


def _is_destination(output_node: Node, input_name: str) -> bool:
    """Whether an input of an output node says where it saves, and not what it loads.

    A loader may be an output node too, but no link brings it anything that it could save.
    """
    has_data_to_save = any(name != input_name for name in output_node.links)
    is_place = has_data_to_save and _PLACE_TO_SAVE_IN.search(input_name)
    return bool(is_place or _NAME_TO_SAVE_UNDER.search(input_name))


def _text_of_primitive(graph: Graph, link: Link) -> str:
    node = graph.nodes.get(link.node)
    is_primitive = node and node.class_type.startswith("PrimitiveString")
    text = node.inputs.get("value") if node and is_primitive else None
    return text if isinstance(text, str) else ""


def _may_name_a_file(input_name: str, value: str) -> bool:
    """Whether a value looks like a file's name, and is no prompt, model or name to save under."""
    is_other_text = is_text_input(input_name) or "prefix" in input_name or "save" in input_name
    return is_file_name(value) and not (is_other_text or is_weights(value))
