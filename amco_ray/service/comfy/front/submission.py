"""The body of POST /prompt."""

import re
import uuid
from typing import Any, NamedTuple

from amco_ray.service.comfy.front.errors import ComfyError
from amco_ray.service.comfy.front.plain_json import read_json
from amco_ray.service.comfy.graph import Graph

MAX_NODES = 2000
MAX_INPUTS = 50_000
MAX_ID_LENGTH = 200
_LONGEST_FIELD_NAME = 1000
_MAX_DEPTH = 100
_MAX_NUMBER = 2**53
_LONGEST_DEADLINE_S = 365 * 86400
_KEY_NAME = re.compile(
    r"(^|[_-])(key|token|secret|password|auth|authorization|credentials?)($|[_-])|(api|access)(key|token)",
    re.IGNORECASE,
)
_WORD_START = re.compile(r"(?<=[a-z0-9])(?=[A-Z])")  # in camel case
_SHORTEST_SECRET = 6  # a shorter text would be found in every message
_PICTURES_TEXT = "extra_pnginfo"  # its caller has asked for this to be written into each picture


class Submission(NamedTuple):
    """A prompt as its caller sent it, once each field is known to be in its right form."""

    prompt_id: str
    nodes: dict[str, Any]
    graph: Graph
    """The same nodes, in the form that is easier to examine."""
    client_id: str
    extra_data: dict[str, Any]
    """It has had its keys and tokens taken out, and may be stored and shown."""
    keys: dict[str, Any]
    """The entries of `extra_data` that had keys in them, as they came."""
    secrets: tuple[str, ...]
    """The keys themselves, which no message may quote."""
    number: float | None
    is_front: bool
    targets: frozenset[str] | None
    """The only output nodes to run. None runs all of them."""
    deadline_s: float | None


def is_prompt_id(value: object) -> bool:
    try:
        return isinstance(value, str) and str(uuid.UUID(value)) == value
    except ValueError:
        return False


def read_submission(data: bytes) -> Submission:
    """Raises ComfyError."""
    body = read_object(data)
    if "prompt" not in body:
        raise ComfyError("no_prompt", "No prompt provided", "No prompt provided")
    _check_depth(body)
    nodes = _checked_nodes(body["prompt"])
    prompt_id = str(uuid.uuid4()) if body.get("prompt_id") is None else body["prompt_id"]
    if not is_prompt_id(prompt_id):
        hint = "Write it in lower case and with hyphens, or leave it out."
        raise ComfyError("invalid_prompt_id", "prompt_id must be a valid UUID", hint)
    extra_data = dict(_field(body, "extra_data", dict, "an object") or {})
    if "client_id" in body:
        extra_data["client_id"] = body["client_id"]
    secrets: list[str] = []
    public = _without_keys(extra_data, secrets)
    keys = {
        name: value
        for name, value in extra_data.items()
        if name not in public or public[name] != value
    }
    targets = _field(body, "partial_execution_targets", list, "a list")
    return Submission(
        prompt_id=prompt_id,
        nodes=nodes,
        graph=_graph_of(nodes),
        client_id=checked_client_id(extra_data.get("client_id")),
        extra_data=public,
        keys=keys,
        secrets=tuple(secrets),
        number=_number(body, "number", -_MAX_NUMBER, _MAX_NUMBER),
        is_front=bool(body.get("front")),
        targets=None if targets is None else frozenset(map(str, targets)),
        deadline_s=_number(body, "deadline_s", 0.001, _LONGEST_DEADLINE_S),
    )


def read_object(data: bytes) -> dict[str, Any]:
    """Parse the body of any route, which must be a JSON object. Raises ComfyError."""
    try:
        body = read_json(data)
    except ValueError as error:
        raise ComfyError("invalid_json", "The body is not valid JSON", str(error)) from None
    if not isinstance(body, dict):
        raise ComfyError("invalid_json", "The body must be a JSON object")
    return body


def checked_client_id(value: object) -> str:
    text = "" if value is None else str(value)
    if len(text) > MAX_ID_LENGTH or not text.isprintable():
        raise _invalid(f"client_id must be at most {MAX_ID_LENGTH} printable characters")
    return text


def _checked_nodes(nodes: object) -> dict[str, Any]:
    if not isinstance(nodes, dict):
        raise _invalid("prompt must be an object that has each node under its id")
    if isinstance(nodes.get("nodes"), list):
        raise _invalid("This is the editor's own form of a workflow; save it with Export (API)")
    if len(nodes) > MAX_NODES:
        raise _invalid(f"The graph has {len(nodes)} nodes, and the limit is {MAX_NODES}")
    for node_id, node in nodes.items():
        if len(node_id) > MAX_ID_LENGTH or not node_id.isprintable():
            raise _invalid(f"A node's id must be at most {MAX_ID_LENGTH} printable characters")
        if not (isinstance(node, dict) and isinstance(node.get("inputs"), dict)):
            raise _invalid(f"Node {node_id} must be an object with class_type and inputs")
        if not all(name.isprintable() for name in node["inputs"]):
            raise _invalid(f"Node {node_id} has an input whose name is not printable")
    if (inputs := sum(len(node["inputs"]) for node in nodes.values())) > MAX_INPUTS:
        raise _invalid(f"The graph has {inputs} inputs, and the limit is {MAX_INPUTS}")
    return nodes


def _graph_of(nodes: dict[str, Any]) -> Graph:
    """A client may wrap a value in `__value__`, so that a list does not pass for a link."""
    graph = Graph.from_json(nodes)
    for place, value in graph.inputs():
        if isinstance(value, dict) and "__value__" in value:
            graph.set(place, value["__value__"])
    return graph


def _field(body: dict[str, Any], name: str, kind: type, description: str) -> Any:
    if not isinstance(body.get(name), kind | None):
        raise _invalid(f"{name} must be {description}")
    return body.get(name)


def _number(body: dict[str, Any], name: str, minimum: float, maximum: float) -> float | None:
    if body.get(name) is None:
        return None
    try:
        if minimum <= (number := float(body[name])) <= maximum:
            return number
    except (TypeError, ValueError, OverflowError):
        pass
    raise _invalid(f"{name} must be a number from {minimum:g} to {maximum:g}")


def _check_depth(value: object) -> None:
    level = [value]
    for _ in range(_MAX_DEPTH):
        level = [
            inner
            for container in level
            if isinstance(container, dict | list)
            for inner in (container.values() if isinstance(container, dict) else container)
        ]
    if level:
        raise _invalid(f"The body is nested more than {_MAX_DEPTH} deep")


def _without_keys(value: Any, secrets: list[str]) -> Any:
    """A copy without the entries that are named like a key. Their texts are added to `secrets`."""
    if isinstance(value, list):
        return [_without_keys(item, secrets) for item in value]
    if not isinstance(value, dict):
        return value
    public = {}
    for name, inner in value.items():
        if len(name) > _LONGEST_FIELD_NAME:
            raise _invalid(f"A name in extra_data has more than {_LONGEST_FIELD_NAME} characters")
        if _KEY_NAME.search(_WORD_START.sub("_", name)):
            secrets += _texts_in(inner)
        else:
            public[name] = inner if name == _PICTURES_TEXT else _without_keys(inner, secrets)
    return public


def _texts_in(value: Any) -> list[str]:
    if isinstance(value, dict | list):
        inner = value.values() if isinstance(value, dict) else value
        return [text for item in inner for text in _texts_in(item)]
    is_secret = isinstance(value, str) and len(value) >= _SHORTEST_SECRET and value.isprintable()
    return [value] if is_secret else []


def _invalid(message: str) -> ComfyError:
    return ComfyError("invalid_prompt", message)
