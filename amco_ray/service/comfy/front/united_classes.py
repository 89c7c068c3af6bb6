"""One /object_info out of all the servers', with our own uploads on its menus."""

import mimetypes
from collections.abc import Sequence
from typing import Any

from amco_ray.service.comfy.front.definitions import InputDefinition, NodeDefinitions, inputs_of
from amco_ray.service.comfy.front.file_names import FOLDER_INPUTS, FileRef, is_staged_name
from amco_ray.service.comfy.graph import comparable_name
from amco_ray.service.comfy.node_classes import menu_of

_MODELS_3D_FOLDER = "3d"


def united_object_info(
    servers: Sequence[NodeDefinitions], uploads: Sequence[FileRef]
) -> dict[str, Any]:
    """Each class as the first server that has it defines it, with every server's choices.

    `uploads` are those in our own input folder.
    """
    united: dict[str, Any] = {}
    for server in servers:
        for class_type in server.object_info:
            if class_type not in united:
                united[class_type] = united_class(class_type, servers, uploads)
    return united


def united_class(
    class_type: str, servers: Sequence[NodeDefinitions], uploads: Sequence[FileRef]
) -> dict[str, Any] | None:
    entries = [
        server.object_info[class_type] for server in servers if class_type in server.object_info
    ]
    if not entries:
        return None
    versions = [inputs_of(entry) for entry in entries]
    sections = dict(entries[0]["input"])
    for name, first in versions[0].items():
        same_inputs = [inputs[name] for inputs in versions if name in inputs]
        if first.unfolding_choices:
            description = _united_unfolding_menu(same_inputs)
        elif first.menu is not None:
            choices = _with_uploads(united_menu(same_inputs), class_type, first, uploads)
            description = with_menu(first, choices)
        else:
            continue
        section = "required" if first.is_required else "optional"
        sections[section] = sections[section] | {name: description}
    # The oldest servers lack these, and today's editor needs them.
    order = {name: list(inputs) for name, inputs in sections.items() if isinstance(inputs, dict)}
    return {"python_module": "nodes", "input_order": order, **entries[0], "input": sections}


def united_menu(versions: Sequence[InputDefinition]) -> list[Any]:
    """The choices of all these versions of a menu, apart from the input files that we sent."""
    choices: dict[str, Any] = {}
    for version in versions:
        for entry in menu_of(version.description) or ():
            if not is_staged_name(entry):
                key = comparable_name(entry) if isinstance(entry, str) else f"\0{entry!r}"
                choices.setdefault(key, entry)
    return list(choices.values())


def with_menu(definition: InputDefinition, choices: list[Any]) -> list[Any]:
    """An input's description, in the form that it had, but with these choices."""
    if isinstance(definition.description[0], list):
        return [choices, *definition.description[1:]]
    return ["COMBO", definition.options | {"options": choices}]


def _united_unfolding_menu(versions: Sequence[InputDefinition]) -> list[Any]:
    choices: dict[str, Any] = {}
    for version in versions:
        for key, choice in version.unfolding_choices.items():
            choices.setdefault(key, choice)
    return [versions[0].type, versions[0].options | {"options": list(choices.values())}]


def _with_uploads(
    choices: list[Any], class_type: str, menu: InputDefinition, uploads: Sequence[FileRef]
) -> list[Any]:
    """A menu's choices, with those of our uploads that its node could load.

    Custom loaders of videos and sound add a button of their own, and so have no upload option. They
    are known by their names.
    """
    is_loader = "Load" in class_type
    kind = menu.upload_kind
    if kind is None and is_loader and menu.name in ("video", "audio"):
        kind = menu.name
    if kind is not None and class_type.startswith("Load3D"):
        uploaded = {ref.path for ref in uploads if ref.path.startswith(f"{_MODELS_3D_FOLDER}/")}
    elif kind is not None:
        uploaded = {ref.filename for ref in uploads if not ref.subfolder and _is_of_kind(ref, kind)}
        return sorted({*uploaded, *(choice for choice in choices if isinstance(choice, str))})
    elif is_loader and menu.name in FOLDER_INPUTS:
        uploaded = {ref.subfolder for ref in uploads if ref.subfolder}
    else:
        return choices
    return [*choices, *sorted(name for name in uploaded if name not in choices)]


def _is_of_kind(ref: FileRef, kind: str) -> bool:
    media_type, _ = mimetypes.guess_type(ref.filename)
    if not kind or not media_type:  # the menu takes any file, or this one could be anything
        return True
    return media_type.startswith(kind)
