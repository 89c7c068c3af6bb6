"""The classes of nodes that servers have, from the whole of their /object_info."""

import functools
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

from amco_ray.service.comfy.front.file_names import is_staged_name
from amco_ray.service.comfy.graph import comparable_name, is_weights
from amco_ray.service.comfy.node_classes import menu_of

_SECTIONS = ("required", "optional")
_STOCK_MODULES = ("nodes", "comfy_extras", "comfy_api_nodes")
_DEFAULTS = {"STRING": "", "BOOLEAN": False, "INT": 0, "FLOAT": 0}
_MEDIA = ("image", "video", "audio")


@dataclass(frozen=True)
class InputDefinition:
    """One input of a class. Its description is a type or a menu, and then any options."""

    name: str
    description: list[Any]
    is_required: bool

    @property
    def type(self) -> str:
        """The name of its type, such as INT. It is empty for a menu."""
        kind = self.description[0]
        return kind if isinstance(kind, str) and kind != "COMBO" else ""

    @property
    def options(self) -> dict[str, Any]:
        options = self.description[1] if len(self.description) > 1 else None
        return options if isinstance(options, dict) else {}

    @property
    def default(self) -> Any:
        """The value that the editor gives it at first, or None if it must be linked."""
        first_choice = next(iter(menu_of(self.description) or self.unfolding_choices), None)
        return self.options.get("default", _DEFAULTS.get(self.type, first_choice))

    @functools.cached_property
    def menu(self) -> dict[str, str] | None:
        """Its choices as its server spells them, by their comparable names. None is no menu."""
        if (entries := menu_of(self.description)) is None:
            return None
        return {comparable_name(entry): entry for entry in entries if isinstance(entry, str)}

    @property
    def unfolding_choices(self) -> dict[str, Any]:
        """Its choices by their keys, if it is a menu whose every choice brings further inputs."""
        choices = self.options.get("options")
        if "DYNAMICCOMBO" not in self.type or not isinstance(choices, list):
            return {}
        return {str(choice.get("key")): choice for choice in choices if isinstance(choice, dict)}

    @property
    def upload_kind(self) -> str | None:
        """The kind of uploaded file that it names: image, video, audio, or "" for any kind.

        It is None if this input names no upload.
        """
        for option, value in self.options.items():
            if value and option.endswith("upload"):
                kind = option.removesuffix("_upload")
                return kind if kind in _MEDIA else ""
        return None

    def spelling_of(self, value: str) -> str | None:
        """The value as its menu spells it, or None if that is not on the menu."""
        return (self.menu or {}).get(comparable_name(value))

    def offers(self, value: str) -> bool | None:
        """Whether a value is among its choices. It is None if this input has no choices."""
        if choices := self.unfolding_choices:
            return value in choices
        return None if self.menu is None else self.spelling_of(value) is not None


@dataclass(frozen=True)
class ClassDefinition:
    """One class of nodes, on one server."""

    inputs: dict[str, InputDefinition]
    output_types: list[Any]
    is_output: bool
    is_stock: bool
    """Whether it comes with ComfyUI. A custom class may accept values that its menus lack."""

    def missing_inputs(self, given: Sequence[str]) -> list[str]:
        """The required inputs that are not among those given.

        An input that grows or unfolds is given under the names of its parts, as in "model.prompt",
        or not at all.
        """
        given_names = {*given, *(name.partition(".")[0] for name in given)}
        return [
            name
            for name, definition in self.inputs.items()
            if definition.is_required
            and name not in given_names
            and not definition.type.startswith("COMFY_")
        ]


class NodeDefinitions:
    """All the classes of one server, and the files that it lists."""

    def __init__(
        self,
        object_info: dict[str, Any],
        embeddings: Iterable[str] = (),
        replacements: Mapping[str, str] | None = None,
    ) -> None:
        """`replacements` has the class that the server puts in place of each retired one."""
        self.embeddings = {comparable_name(name): name for name in embeddings}
        """The server's spelling of each, without its ending, by its comparable name."""
        self.replacements = replacements or {}
        self.object_info = {
            name: entry
            for name, entry in object_info.items()
            if isinstance(entry, dict) and isinstance(entry.get("input"), dict)
        }
        self._classes: dict[str, ClassDefinition] = {}
        self.weights: dict[str, str] = {}
        """The server's spelling of each file of weights on any menu, by its comparable name."""
        self.input_files: set[str] = set()
        """The files at the top of its input folder, apart from those that we sent there."""
        for entry in self.object_info.values():
            for definition in inputs_of(entry).values():
                self._note_files_of(definition)

    def _note_files_of(self, definition: InputDefinition) -> None:
        is_upload = bool(definition.upload_kind)
        for name, spelling in (definition.menu or {}).items():
            if is_weights(name):
                self.weights[name] = spelling
            if is_upload and not is_staged_name(name):
                self.input_files.add(name)

    def get(self, class_type: str) -> ClassDefinition | None:
        if class_type not in self._classes and class_type in self.object_info:
            entry = self.object_info[class_type]
            module = str(entry.get("python_module", "nodes"))  # the oldest servers do not say
            outputs = entry.get("output")
            self._classes[class_type] = ClassDefinition(
                inputs=inputs_of(entry),
                output_types=outputs if isinstance(outputs, list) else [],
                is_output=entry.get("output_node") is True,
                is_stock=module.partition(".")[0] in _STOCK_MODULES,
            )
        return self._classes.get(class_type) or self._replacement_of(class_type)

    def _replacement_of(self, class_type: str) -> ClassDefinition | None:
        """The class that the server runs in place of a retired one, if there is one.

        The server renames the inputs and outputs too, so little of such a node can be checked.
        """
        new_class = self.replacements.get(class_type, "")
        if not (new_class in self.object_info and (new := self.get(new_class))):
            return None
        inputs = {
            name: replace(definition, is_required=False) for name, definition in new.inputs.items()
        }
        return replace(new, inputs=inputs, is_stock=False)


def versions_of(class_type: str, servers: Sequence[NodeDefinitions]) -> list[ClassDefinition]:
    """The class as each server that has it defines it."""
    return [definition for server in servers if (definition := server.get(class_type))]


def inputs_of(entry: dict[str, Any]) -> dict[str, InputDefinition]:
    return {
        name: InputDefinition(name, description, is_required=section == "required")
        for section in _SECTIONS
        if isinstance(inputs := entry["input"].get(section), dict)
        for name, description in inputs.items()
        if isinstance(description, list) and description
    }
