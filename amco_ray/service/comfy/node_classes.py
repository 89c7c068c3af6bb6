"""What a server can run: its classes of nodes, and the files and choices that each one takes."""

from typing import Any

from amco_ray.service.comfy.api import ComfyApi
from amco_ray.service.comfy.graph import Graph, Input, comparable_name, is_file_name
from amco_ray.service.server_client import BadServerReply

_Choices = dict[str, list[str]]
"""For each input of a class that is a menu, its entries."""


class NodeClasses:
    """One server's classes of nodes. Each is asked for when it is first needed, and remembered.

    The whole list can take a server with many custom nodes several seconds, in which it draws
    more slowly. Its classes change only when it restarts, but its files may at any time.
    """

    def __init__(self, api: ComfyApi) -> None:
        self._api = api
        self._classes: dict[str, _Choices | None] = {}
        self._with_files: set[str] = set()

    def forget_all(self) -> None:
        self._classes = {}

    def forget_files(self) -> None:
        known = list(self._classes.items())
        self._classes = {name: each for name, each in known if name not in self._with_files}

    def has(self, class_type: str) -> bool:
        return self._choices_of(class_type) is not None

    def choices(self, class_type: str, name: str) -> list[str]:
        return (self._choices_of(class_type) or {}).get(name, [])

    def files(self, class_type: str, name: str) -> list[str]:
        """As the server spells them."""
        self._with_files.add(class_type)
        return list(filter(is_file_name, self.choices(class_type, name)))

    def respelt(self, graph: Graph) -> Graph:
        """The graph with its files named as this server names them."""
        graph = graph.copy()
        for place, value in list(graph.inputs()):
            if isinstance(value, str) and (listed := self._as_listed(graph, place)):
                graph.set(place, listed)
        return graph

    def lacks(self, graph: Graph) -> list[str]:
        """All that the graph needs and the server does not have, each in a few words."""
        class_types = dict.fromkeys(node.class_type for node in graph.nodes.values())
        lacks = [f"the node {name}" for name in class_types if not self.has(name)]
        for place, value in graph.inputs():
            if self._can_check(graph, place) and not self._as_listed(graph, place):
                kind = "file" if is_file_name(value) else place.name
                lacks.append(f"the {kind} {value[:200]} for {graph.nodes[place.node].class_type}")
        return list(dict.fromkeys(lacks))

    def _can_check(self, graph: Graph, place: Input) -> bool:
        value, class_type = graph.get(place), graph.nodes[place.node].class_type
        menus = self._choices_of(class_type) or {}
        if not isinstance(value, str) or place.name not in menus:
            return False
        if not is_file_name(value):
            return bool(menus[place.name])  # the editor fills some menus itself
        # It lists only the pictures at the top of its input folder, and takes others too.
        is_deeper_picture = place.name == "image" and "/" in comparable_name(value)
        return not (value.endswith("]") or is_deeper_picture)

    def _as_listed(self, graph: Graph, place: Input) -> str | None:
        value, class_type = graph.get(place), graph.nodes[place.node].class_type
        choices = (self._choices_of(class_type) or {}).get(place.name)
        if choices is None:
            return None
        if is_file_name(value) or value not in choices:  # a model may be a folder, with no ending
            self._with_files.add(class_type)
        if value in choices:
            return str(value)
        wanted = comparable_name(value)
        return next((choice for choice in choices if comparable_name(choice) == wanted), None)

    def _choices_of(self, class_type: str) -> _Choices | None:
        classes = self._classes  # another thread may replace it
        if class_type not in classes:
            try:
                inputs = self._api.node_class(class_type)
            except BadServerReply:  # a custom node that fails to describe itself cannot run
                return None
            classes[class_type] = None if inputs is None else _menus_among(inputs)
        return classes[class_type]


def _menus_among(inputs: dict[str, Any]) -> _Choices:
    menus = {name: menu_of(description) for name, description in inputs.items()}
    return {name: list(map(str, menu)) for name, menu in menus.items() if menu is not None}


def menu_of(description: Any) -> list[Any] | None:
    """An input's choices, in either of the forms that /object_info has. None if it is no menu."""
    match description:
        case [list(entries), *_] | ["COMBO", {"options": list(entries)}]:
            return entries
    return None
