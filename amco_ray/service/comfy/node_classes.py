"""What a server can run: its classes of nodes, and the files and choices that each one takes."""

from collections.abc import Iterable, Mapping, Sequence
from typing import Any

from amco_ray.service.comfy.api import ComfyApi
from amco_ray.service.comfy.graph import Graph, Input, comparable_name, is_file_name
from amco_ray.service.server_client import BadServerReply

Menus = dict[str, list[str]]
"""The choices of each input of a class that is a menu, by the input's name."""
MenusByClass = Mapping[str, Menus | None]
"""The menus of some classes at one moment. A class that the server lacks has None."""

_SHOWN_LACKS = 12


class NodeClasses:
    """One server's classes of nodes. Each is asked for when it is first needed, and remembered.

    The whole list can take a server with many custom nodes several seconds, in which it draws
    more slowly. Its classes change only when it restarts, but its files may at any time.
    """

    def __init__(self, api: ComfyApi) -> None:
        self._api = api
        self._classes: dict[str, Menus | None] = {}
        self._classes_with_files: set[str] = set()

    def forget_all(self) -> None:
        self._classes = {}

    def forget_files(self) -> None:
        """Forget the classes whose menus list files, so that they are asked for again."""
        known = list(self._classes.items())  # another thread may add to it
        self._classes = {
            class_type: menus
            for class_type, menus in known
            if class_type not in self._classes_with_files
        }

    def has(self, class_type: str) -> bool:
        return self._menus_of(class_type) is not None

    def choices(self, class_type: str, name: str) -> list[str]:
        return (self._menus_of(class_type) or {}).get(name, [])

    def files(self, class_type: str, name: str) -> list[str]:
        """The files on one input's menu, as the server spells them."""
        self._classes_with_files.add(class_type)
        return list(filter(is_file_name, self.choices(class_type, name)))

    def menus_by_class(self, class_types: Iterable[str]) -> MenusByClass:
        """All that `lacks` and `respelt` need to know of the server, for a graph's classes."""
        return {class_type: self._menus_of(class_type) for class_type in class_types}

    def respelt(self, graph: Graph, menus: MenusByClass) -> Graph:
        """A copy of the graph, with its files named as this server names them."""
        graph = graph.copy()
        for place, value in list(graph.inputs()):
            if isinstance(value, str) and (listed := self._as_listed(graph, place, menus)):
                graph.set(place, listed)
        return graph

    def lacks(self, graph: Graph, menus: MenusByClass) -> list[str]:
        """All that the graph needs and the server does not have, each in a few words."""
        class_types = dict.fromkeys(node.class_type for node in graph.nodes.values())
        lacks = [f"the node {name}" for name in class_types if menus[name] is None]
        for place, value in graph.inputs():
            if _must_be_listed(graph, place, menus) and not self._as_listed(graph, place, menus):
                kind = "file" if is_file_name(value) else place.name
                lacks.append(f"the {kind} {value[:200]} for {graph.nodes[place.node].class_type}")
        return list(dict.fromkeys(lacks))

    def _as_listed(self, graph: Graph, place: Input, menus: MenusByClass) -> str | None:
        """An input's value as its menu spells it, or None if no menu has it."""
        value = graph.get(place)
        choices = _menu_at(graph, place, menus)
        if choices is None:
            return None
        if is_file_name(value) or value not in choices:  # a model may be a folder, with no ending
            self._classes_with_files.add(graph.nodes[place.node].class_type)
        if value in choices:
            return str(value)
        wanted = comparable_name(value)
        return next((choice for choice in choices if comparable_name(choice) == wanted), None)

    def _menus_of(self, class_type: str) -> Menus | None:
        classes = self._classes  # another thread may replace it
        if class_type not in classes:
            try:
                inputs = self._api.node_class(class_type)
            except BadServerReply:  # a custom node that fails to describe itself cannot run
                return None
            classes[class_type] = None if inputs is None else _menus_among(inputs)
        return classes[class_type]


def listed_lacks(lacks: Sequence[str]) -> str:
    """The first few things that a server lacks, and a count of the rest, for a message."""
    shown = list(lacks[:_SHOWN_LACKS])
    if len(lacks) > _SHOWN_LACKS:
        shown.append(f"{len(lacks) - _SHOWN_LACKS} more")
    return ", ".join(shown)


def _must_be_listed(graph: Graph, place: Input, menus: MenusByClass) -> bool:
    """Whether the server is sure to refuse this input's value, unless its menu has that."""
    value = graph.get(place)
    choices = _menu_at(graph, place, menus)
    if not isinstance(value, str) or choices is None:
        return False
    if not is_file_name(value):
        return bool(choices)  # an empty menu is one that the editor fills
    # A server lists only the pictures at the top of its input folder, and takes others too.
    names_its_folder = value.endswith("]")  # as in "a.png [temp]"
    is_in_subfolder = place.name == "image" and "/" in comparable_name(value)
    return not (names_its_folder or is_in_subfolder)


def _menu_at(graph: Graph, place: Input, menus: MenusByClass) -> list[str] | None:
    class_menus = menus[graph.nodes[place.node].class_type] or {}
    return class_menus.get(place.name)


def _menus_among(inputs: dict[str, Any]) -> Menus:
    menus = {name: menu_of(description) for name, description in inputs.items()}
    return {name: list(map(str, menu)) for name, menu in menus.items() if menu is not None}


def menu_of(description: Any) -> list[Any] | None:
    """An input's choices, in either of the forms that /object_info has. None if it is no menu."""
    match description:
        case [list(entries), *_] | ["COMBO", {"options": list(entries)}]:
            return entries
    return None
