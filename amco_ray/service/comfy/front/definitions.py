"""The classes of nodes that servers have, from the whole of their /object_info."""

import functools
import mimetypes
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

from amco_ray.service.comfy.front.file_names import is_staged_name
from amco_ray.service.comfy.graph import comparable_name
from amco_ray.service.comfy.node_classes import menu_of

_SECTIONS = ("required", "optional")
_STOCK_MODULES = ("nodes", "comfy_extras", "comfy_api_nodes")
_MEDIA = ("image", "video", "audio")


@dataclass(frozen=True)
class InputDefinition:
    """One input of a class. Its description is a type or a menu, and then any options."""

    name: str
    description: list[Any]
    is_required: bool

    @property
    def type(self) -> str:
        """Empty for a menu."""
        kind = self.description[0]
        return kind if isinstance(kind, str) and kind != "COMBO" else ""

    @property
    def options(self) -> dict[str, Any]:
        options = self.description[1] if len(self.description) > 1 else None
        return options if isinstance(options, dict) else {}

    @functools.cached_property
    def menu(self) -> dict[str, str] | None:
        """Its choices as its server spells them, by their comparable names."""
        if (entries := menu_of(self.description)) is None:
            return None
        return {comparable_name(entry): entry for entry in entries if isinstance(entry, str)}

    @property
    def upload_kind(self) -> str | None:
        """If it names a file that callers upload: image, video or audio, or else "" for any."""
        for option, value in self.options.items():
            if value and option.endswith("upload"):
                kind = option.removesuffix("_upload")
                return kind if kind in _MEDIA else ""
        return None

    def spelling_of(self, value: str) -> str | None:
        """None if that is not on its menu."""
        return (self.menu or {}).get(comparable_name(value))


@dataclass(frozen=True)
class ClassDefinition:
    """One class of nodes, on one server."""

    inputs: dict[str, InputDefinition]
    output_types: list[Any]
    is_output: bool
    is_stock: bool
    """If not, it may check its inputs in a way of its own, and accept what its menus lack."""

    def missing_inputs(self, given: Sequence[str]) -> list[str]:
        """An input that grows or unfolds is given under the names of its parts, or not at all."""
        given_names = {*given, *(name.partition(".")[0] for name in given)}
        return [
            name
            for name, each in self.inputs.items()
            if each.is_required and name not in given_names and not each.type.startswith("COMFY_")
        ]


class NodeDefinitions:
    """All the classes of one server. Each is read when it is first needed."""

    def __init__(self, object_info: dict[str, Any]) -> None:
        self.object_info = {
            name: entry
            for name, entry in object_info.items()
            if isinstance(entry, dict) and isinstance(entry.get("input"), dict)
        }
        self._classes: dict[str, ClassDefinition] = {}

    def get(self, class_type: str) -> ClassDefinition | None:
        if class_type not in self._classes and class_type in self.object_info:
            entry = self.object_info[class_type]
            module = str(entry.get("python_module", "nodes"))  # the oldest servers do not say
            outputs = entry.get("output")
            self._classes[class_type] = ClassDefinition(
                inputs=_inputs_of(entry),
                output_types=outputs if isinstance(outputs, list) else [],
                is_output=entry.get("output_node") is True,
                is_stock=module.partition(".")[0] in _STOCK_MODULES,
            )
        return self._classes.get(class_type)


def versions_of(class_type: str, servers: Sequence[NodeDefinitions]) -> list[ClassDefinition]:
    """The class as each server that has it defines it."""
    return [definition for server in servers if (definition := server.get(class_type))]


def united_object_info(
    servers: Sequence[NodeDefinitions], uploads: Sequence[str]
) -> dict[str, Any]:
    """Each class as the first server that has it defines it, with every server's choices.

    `uploads` are the names at the top of our own input folder.
    """
    united: dict[str, Any] = {}
    for server in servers:
        for class_type in server.object_info:
            if class_type not in united:
                united[class_type] = united_class(class_type, servers, uploads)
    return united


def united_class(
    class_type: str, servers: Sequence[NodeDefinitions], uploads: Sequence[str]
) -> dict[str, Any] | None:
    entries = [each.object_info[class_type] for each in servers if class_type in each.object_info]
    if not entries:
        return None
    versions = [_inputs_of(entry) for entry in entries]
    sections = dict(entries[0]["input"])
    for name, first in versions[0].items():
        if menu_of(first.description) is None:
            continue
        choices = united_menu([inputs[name] for inputs in versions if name in inputs])
        if (kind := _upload_kind(class_type, first)) is not None:
            ours = [upload for upload in uploads if _is_of_kind(upload, kind)]
            choices = sorted({*ours, *(choice for choice in choices if isinstance(choice, str))})
        section = "required" if first.is_required else "optional"
        sections[section] = sections[section] | {name: with_menu(first, choices)}
    # The oldest servers lack these, and today's editor needs them.
    order = {name: list(inputs) for name, inputs in sections.items() if isinstance(inputs, dict)}
    return {"python_module": "nodes", "input_order": order, **entries[0], "input": sections}


def united_menu(versions: Sequence[InputDefinition]) -> list[Any]:
    """Without the files that we sent there, under names of our own."""
    choices: dict[str, Any] = {}
    for version in versions:
        for entry in menu_of(version.description) or ():
            if not is_staged_name(entry):
                key = comparable_name(entry) if isinstance(entry, str) else f"\0{entry!r}"
                choices.setdefault(key, entry)
    return list(choices.values())


def with_menu(definition: InputDefinition, choices: list[Any]) -> list[Any]:
    """Its description, in the same form, with these choices."""
    if isinstance(definition.description[0], list):
        return [choices, *definition.description[1:]]
    return ["COMBO", definition.options | {"options": choices}]


def _inputs_of(entry: dict[str, Any]) -> dict[str, InputDefinition]:
    return {
        name: InputDefinition(name, description, is_required=section == "required")
        for section in _SECTIONS
        if isinstance(inputs := entry["input"].get(section), dict)
        for name, description in inputs.items()
        if isinstance(description, list) and description
    }


def _upload_kind(class_type: str, menu: InputDefinition) -> str | None:
    """Custom loaders of videos and sound add their own button, and so have no such option."""
    if menu.upload_kind is None and menu.name in ("video", "audio") and "Load" in class_type:
        return menu.name
    return menu.upload_kind


def _is_of_kind(filename: str, kind: str) -> bool:
    media_type, _ = mimetypes.guess_type(filename)
    return not (kind and media_type) or str(media_type).startswith(kind)
