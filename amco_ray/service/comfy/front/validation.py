"""Checking a graph as ComfyUI would, against all the servers' classes together.

A node may check its inputs in a way of its own, of which /object_info says nothing. So only what
is sure to be refused is an error here, and a server has the last word on the rest.
"""

import graphlib
from collections.abc import Iterator, Mapping, Sequence
from typing import Any, NamedTuple

from amco_ray.service.comfy.front.definitions import (
    ClassDefinition,
    InputDefinition,
    NodeDefinitions,
    versions_of,
)
from amco_ray.service.comfy.front.errors import ComfyError, ErrorJson, error_json
from amco_ray.service.comfy.front.united_classes import united_menu, with_menu
from amco_ray.service.comfy.graph import Graph, Input, Link, Node, is_weights

_LONGEST_QUOTED_MENU = 20
_MAX_LISTED_NODES = 50  # in an error
_USER_MENU_CLASS = "CustomCombo"  # each such node has choices that its user typed
_NUMBER_TYPES = {"INT": int, "FLOAT": float}


class CheckedGraph(NamedTuple):
    """What will run of a graph. As in ComfyUI, its valid outputs do, even if others are not."""

    outputs: list[str]
    node_errors: dict[str, Any]
    running: Graph
    """The valid outputs, and the nodes that they need."""
    left_out: frozenset[str]
    """The output nodes that will not run."""


def check_graph(
    graph: Graph,
    servers: Sequence[NodeDefinitions],
    targets: frozenset[str] | None,
    files: Mapping[Input, bool],
) -> CheckedGraph:
    """Find what will run of a graph.

    Raises ComfyError if nothing can. `files` says, for each input that names a file, whether that
    was found.
    """
    checker = _NodeChecker(graph, servers, files)
    outputs = [node_id for node_id in graph.nodes if checker.is_output(node_id)]
    wanted = [node_id for node_id in outputs if targets is None or node_id in targets]
    if not wanted:
        raise ComfyError("prompt_no_outputs", "Prompt has no outputs")
    faulty = sorted(
        node_id for node_id in {*wanted, *graph.ancestors(*wanted)} if checker.errors_of(node_id)
    )
    cannot_run = {*faulty, *graph.descendants(*faulty)}
    valid = [output for output in wanted if output not in cannot_run]
    running = {*valid, *graph.ancestors(*valid)}
    node_errors = {
        node_id: {
            "errors": checker.errors_of(node_id),
            "dependent_outputs": _dependent_outputs(graph, node_id, wanted),
            "class_type": graph.nodes[node_id].class_type,
        }
        for node_id in faulty[:_MAX_LISTED_NODES]
    }
    if not valid:
        output_errors = [error for output in wanted for error in checker.errors_of(output)]
        raise ComfyError(
            "prompt_outputs_failed_validation",
            "Prompt outputs failed validation",
            "\n".join(f"{error['message']}: {error['details']}" for error in output_errors),
            node_errors=node_errors,
        )
    part = Graph({node_id: node for node_id, node in graph.nodes.items() if node_id in running})
    _check_has_no_circle(part)
    return CheckedGraph(valid, node_errors, part, frozenset(outputs) - running)


def _dependent_outputs(graph: Graph, node_id: str, outputs: list[str]) -> list[str]:
    dependent = {node_id, *graph.descendants(node_id)}
    return [output for output in outputs if output in dependent][:_MAX_LISTED_NODES]


def _check_has_no_circle(graph: Graph) -> None:
    sources = {
        node_id: [link.node for link in node.links.values()]
        for node_id, node in graph.nodes.items()
    }
    try:
        graphlib.TopologicalSorter(sources).prepare()
    except graphlib.CycleError as error:
        circle = " -> ".join(error.args[1])
        raise ComfyError("dependency_cycle", "Dependency cycle detected", circle) from None


class _NodeChecker:
    """Finds the errors of a graph's nodes. A node that any one server would accept has none."""

    def __init__(
        self, graph: Graph, servers: Sequence[NodeDefinitions], files: Mapping[Input, bool]
    ) -> None:
        self._graph = graph
        self._files = files
        self._versions = {
            node_id: versions_of(node.class_type, servers) for node_id, node in graph.nodes.items()
        }
        self._errors: dict[str, list[ErrorJson]] = {}
        for node_id, node in graph.nodes.items():
            if not self._versions[node_id]:
                raise _unknown_class(node_id, node)

    def is_output(self, node_id: str) -> bool:
        return any(version.is_output for version in self._versions[node_id])

    def errors_of(self, node_id: str) -> list[ErrorJson]:
        if node_id not in self._errors:
            by_version = [
                list(self._check(node_id, version)) for version in self._versions[node_id]
            ]
            self._errors[node_id] = min(by_version, key=len)
        return self._errors[node_id]

    def _check(self, node_id: str, version: ClassDefinition) -> Iterator[ErrorJson]:
        inputs = self._graph.nodes[node_id].inputs
        missing = version.missing_inputs(list(inputs))
        for name, definition in version.inputs.items():
            if name in missing:
                message = "Required input is missing"
                yield error_json("required_input_missing", message, name, input_name=name)
            elif name in inputs:
                place = Input(node_id, name)
                if error := self._error_in(place, definition, version.is_stock):
                    yield error

    def _error_in(
        self, place: Input, definition: InputDefinition, is_stock: bool
    ) -> ErrorJson | None:
        value = self._graph.get(place)
        if isinstance(value, Link):
            return self._link_error(value, definition, is_stock)
        if place in self._files:
            return None if self._files[place] else _file_error(value, definition)
        if isinstance(value, str) and definition.menu is not None:
            return self._menu_error(place, value, is_stock)
        return _number_error(value, definition) if is_stock else None

    def _link_error(
        self, link: Link, definition: InputDefinition, is_stock: bool
    ) -> ErrorJson | None:
        about = {"input_name": definition.name, "input_config": definition.description}
        if link.node not in self._graph.nodes:
            details = f"{definition.name}, there is no node {link.node}"
            return error_json(
                "bad_linked_input", "Bad linked input", details, **about, received_value=link
            )
        received = [
            version.output_types[link.output]
            if 0 <= link.output < len(version.output_types)
            else ""
            for version in self._versions[link.node]
        ]
        are_plain = all(map(_is_plain_type, [definition.type, *received]))
        is_from_stock = all(version.is_stock for version in self._versions[link.node])
        if not (is_stock and is_from_stock and are_plain) or definition.type in received:
            return None
        return error_json(
            "return_type_mismatch",
            "Return type mismatch between linked nodes",
            f"{definition.name}, {received[0]} != {definition.type}",
            **about,
            received_type=received[0],
            linked_node=link,
        )

    def _menu_error(self, place: Input, value: str, is_stock: bool) -> ErrorJson | None:
        versions = self._versions[place.node]
        menus = [version.inputs[place.name] for version in versions if place.name in version.inputs]
        if any(menu.spelling_of(value) is not None for menu in menus):
            return None
        if self._graph.nodes[place.node].class_type == _USER_MENU_CLASS:
            return None
        choices = united_menu(menus)
        if not (is_weights(value) or (is_stock and choices)):  # the editor fills some menus itself
            return None
        is_long = len(choices) > _LONGEST_QUOTED_MENU
        listed = f"(list of length {len(choices)})" if is_long else str(choices)
        return error_json(
            "value_not_in_list",
            "Value not in list",
            f"{place.name}: '{value}' not in {listed}",
            input_name=place.name,
            input_config=None if is_long else with_menu(menus[0], choices),
            received_value=value,
        )


def _number_error(value: Any, definition: InputDefinition) -> ErrorJson | None:
    if definition.type not in _NUMBER_TYPES or isinstance(value, dict):
        return None
    name = definition.name
    options = definition.options
    about = {"input_name": name, "input_config": definition.description, "received_value": value}
    try:
        number = _NUMBER_TYPES[definition.type](value)
    except (TypeError, ValueError, OverflowError) as error:
        message = f"Failed to convert an input value to a {definition.type} value"
        details = f"{name}, {value}, {error}"
        return error_json(
            "invalid_input_type", message, details, **about, exception_message=str(error)
        )
    about["received_value"] = number
    if isinstance(minimum := options.get("min"), int | float) and number < minimum:
        message = f"Value {number} smaller than min of {minimum}"
        return error_json("value_smaller_than_min", message, name, **about)
    if isinstance(maximum := options.get("max"), int | float) and number > maximum:
        message = f"Value {number} bigger than max of {maximum}"
        return error_json("value_bigger_than_max", message, name, **about)
    return None


def _file_error(value: Any, definition: InputDefinition) -> ErrorJson:
    return error_json(
        "custom_validation_failed",
        "Custom validation failed for node",
        f"{definition.name} - Invalid {definition.upload_kind or 'input'} file: {value}",
        input_name=definition.name,
    )


def _is_plain_type(name: object) -> bool:
    """Whether a type is not a menu, a union, a wildcard, or one that follows another input's."""
    return isinstance(name, str) and name.isidentifier() and not name.startswith("COMFY_")


def _unknown_class(node_id: str, node: Node) -> ComfyError:
    message = f"Node '{node.class_type}' not found. No server has this custom node installed."
    if not node.class_type:
        message = "A node has no class_type. It may have been saved where it is not installed."
    return ComfyError(
        "missing_node_type",
        message,
        f"Node ID '#{node_id}'",
        node_id=node_id,
        class_type=node.class_type or None,
        node_title=node.title or node.class_type or None,
    )
