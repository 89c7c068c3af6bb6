"""Finding the inputs of a graph that name files."""

from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

from amco_ray.service.comfy.front.definitions import NodeDefinitions, versions_of
from amco_ray.service.comfy.front.file_names import FileRef, is_annotated
from amco_ray.service.comfy.graph import Graph, Input, is_file_name, is_text_input, is_weights


class FileMention(NamedTuple):
    """A text in a graph that may name an upload, or an earlier result."""

    place: Input
    value: str
    """The input's value, or one of the texts within it."""
    ref: FileRef | None
    """None if it would lead out of its folder."""
    is_likely: bool
    """If it is none of ours, it is worth asking the servers for."""
    must_exist: bool = False
    """If nobody has it, its node is sure to be refused."""


def file_mentions(graph: Graph, servers: Sequence[NodeDefinitions]) -> Iterator[FileMention]:
    for place, value in graph.inputs():
        if isinstance(value, dict):  # as the 3D nodes name their renders
            for text in value.values():
                if isinstance(text, str) and is_annotated(text) and (ref := FileRef.of_input(text)):
                    yield FileMention(place, text, ref, is_likely=True)
        if not (isinstance(value, str) and value):
            continue
        versions = versions_of(graph.nodes[place.node].class_type, servers)
        inputs = [each.inputs[place.name] for each in versions if place.name in each.inputs]
        if any(each.upload_kind is not None for each in inputs):
            ref = FileRef.of_input(value)
            is_listed = any(each.spelling_of(value) for each in inputs)
            is_stock = all(version.is_stock for version in versions)
            must_exist = not is_listed and (is_stock or not ref)
            yield FileMention(place, value, ref, is_likely=True, must_exist=must_exist)
        elif _may_name_a_file(place.name, value):
            yield FileMention(place, value, FileRef.of_input(value), is_likely=is_annotated(value))


def with_texts_replaced(value: Any, new_texts: dict[str, str]) -> Any:
    """An input's value, once the texts of its FileMentions have others in their place."""
    if isinstance(value, dict):
        return {name: with_texts_replaced(inner, new_texts) for name, inner in value.items()}
    return new_texts.get(value, value) if isinstance(value, str) else value


def _may_name_a_file(input_name: str, value: str) -> bool:
    """A prompt may read as a file's name does, and so may the name under which a node saves."""
    if is_annotated(value):
        return True
    is_other_text = is_text_input(input_name) or "prefix" in input_name or "save" in input_name
    return is_file_name(value) and not (is_other_text or is_weights(value))
