"""The names of models in a graph's inputs: on menus, within objects, and within texts."""

import re
from collections.abc import Iterator
from typing import Any

from amco_ray.service.comfy.front.definitions import NodeDefinitions
from amco_ray.service.comfy.graph import comparable_name, is_text_input, is_weights

_EMBEDDING = re.compile(r"(?<=\bembedding:)[^\s,:()]{1,300}")


def weights_in(name: str, value: Any) -> Iterator[str]:
    """The files of weights in an input's value.

    A loader of several LoRAs has an object for each, and those that are switched off do not count.
    """
    if isinstance(value, dict) and value.get("on") is not False:
        for inner_name, inner in value.items():
            yield from weights_in(inner_name, inner)
    elif isinstance(value, list):
        for inner in value:
            yield from weights_in(name, inner)
    elif is_weights(value) and not is_text_input(name):
        yield comparable_name(value)


def embeddings_in(value: Any) -> Iterator[str]:
    for name in _EMBEDDING.findall(value) if isinstance(value, str) else ():
        yield comparable_name(_without_ending(name))


def respell(nodes: dict[str, Any], server: NodeDefinitions) -> None:
    """Rewrite each model's name in place as this server spells it, as with Windows's separator."""
    for node in nodes.values():
        definition = server.get(node["class_type"])
        for name, value in node["inputs"].items():
            menu = definition.inputs.get(name) if definition else None
            on_menu = menu.spelling_of(value) if menu and isinstance(value, str) else None
            node["inputs"][name] = on_menu or _respelt(name, value, server)


def _respelt(name: str, value: Any, server: NodeDefinitions) -> Any:
    def embedding(found: re.Match[str]) -> str:
        stem = _without_ending(found[0])
        return server.embeddings.get(comparable_name(stem), stem) + found[0][len(stem) :]

    if isinstance(value, dict):
        return {key: _respelt(key, inner, server) for key, inner in value.items()}
    if isinstance(value, list):
        return [_respelt(name, inner, server) for inner in value]
    if not isinstance(value, str):
        return value
    if is_weights(value) and not is_text_input(name) and comparable_name(value) in server.weights:
        return server.weights[comparable_name(value)]
    return _EMBEDDING.sub(embedding, value)


def _without_ending(name: str) -> str:
    """An embedding's name as /embeddings lists it."""
    return name.rpartition(".")[0] if is_weights(name) else name
