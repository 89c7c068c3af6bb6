"""Telling a client of its prompt's run, as a ComfyUI of 2026 would, whatever its server's age."""

import time
from collections.abc import Callable
from typing import Any, NamedTuple

from amco_ray.service.comfy import frames
from amco_ray.service.comfy.front.plain_json import write_json
from amco_ray.service.comfy.front.splitting import PART_NODE


class Message(NamedTuple):
    """One message for a client's websocket."""

    data: str | bytes
    metadata: dict[str, Any] | None = None
    """What a preview is of. It goes into the frame for clients that have asked for that."""
    replaces: str = ""
    """A key. If a later message has the same one, this message need no longer be sent."""


def text_message(kind: str, data: object, replaces: str = "") -> Message:
    return Message(write_json({"type": kind, "data": data}).decode(), replaces=replaces)


def timestamp(unix_s: float) -> int:
    return int(1000 * unix_s)


class Narrator:
    """Makes the messages of one run of a prompt, from its server's events."""

    def __init__(self, prompt_id: str, send: Callable[[Message], None]) -> None:
        self._prompt_id = prompt_id
        self._send = send
        self._states: dict[str, dict[str, Any]] = {}
        self._running_node: str | None = None
        self._shown: dict[str, Any] = {}

    def start(self) -> None:
        self._tell("execution_start", timestamp=timestamp(time.time()))

    def on_event(self, kind: str, data: dict[str, Any]) -> None:
        node = data.get("node")
        match kind:
            case "execution_cached":
                self._tell(kind, nodes=cached_nodes(data), timestamp=timestamp(time.time()))
            case "executing" if isinstance(node, str):
                if node != PART_NODE:
                    self._on_node(node, str(data.get("display_node") or node))
            case "progress":
                self._on_progress(node if isinstance(node, str) else self._running_node, data)
            case _ if "prompt_id" in data:
                self._send(text_message(kind, data | {"prompt_id": self._prompt_id}))
            case _:
                self._send(text_message(kind, data))

    def on_frame(self, frame: bytes) -> None:
        if not frame.startswith(frames.PREVIEW):
            self._send(Message(frame))
            return
        metadata = self._ids_of(self._running_node or "")
        replaces = "preview" if frame.startswith(frames.JPEG_PREVIEW) else ""
        self._send(Message(frame, metadata, replaces))

    def show(self, node: str, output: Any) -> None:
        """Tell of a node's output, whose files have our names.

        The same output is told only once.
        """
        if self._shown.get(node) != output:
            self._shown[node] = output
            shown_as = self._ids_of(node)["display_node_id"]
            self._tell("executed", node=node, display_node=shown_as, output=output)

    def stop(self, kind: str, data: dict[str, Any]) -> None:
        """Tell how it ended: `execution_success`, `execution_error` or `execution_interrupted`."""
        if kind == "execution_success" and self._running_node:
            self._finish_node()
            self._tell_states()
        self._send(text_message(kind, data))

    def end(self) -> None:
        """Send a run's last message. Clients take it to mean that the history has the prompt."""
        self._tell("executing", node=None)

    def _on_node(self, node: str, shown_as: str) -> None:
        self._finish_node()
        self._running_node = node
        place = self._ids_of(node) | {"display_node_id": shown_as, "real_node_id": shown_as}
        self._states[node] = {"value": 0, "max": 1, "state": "running", **place}
        self._tell_states()
        self._tell("executing", node=node, display_node=shown_as)

    def _on_progress(self, node: str | None, data: dict[str, Any]) -> None:
        steps = {"value": data.get("value"), "max": data.get("max")}
        if node in self._states:
            self._states[node] |= steps
            self._tell_states()
        progress = steps | {"prompt_id": self._prompt_id, "node": node}
        self._send(text_message("progress", progress, replaces=f"progress of {node}"))

    def _finish_node(self) -> None:
        if self._running_node:
            state = self._states[self._running_node]
            state |= {"state": "finished", "value": state["max"]}

    def _ids_of(self, node: str) -> dict[str, Any]:
        shown_as = self._states.get(node, {}).get("display_node_id", node)
        return {
            "node_id": node,
            "prompt_id": self._prompt_id,
            "display_node_id": shown_as,
            "parent_node_id": None,
            "real_node_id": shown_as,
        }

    def _tell_states(self) -> None:
        data = {"prompt_id": self._prompt_id, "nodes": self._states}
        self._send(text_message("progress_state", data, replaces="progress_state"))

    def _tell(self, kind: str, **data: Any) -> None:
        self._send(text_message(kind, data | {"prompt_id": self._prompt_id}))


def cached_nodes(data: dict[str, Any]) -> list[str]:
    """The nodes that an `execution_cached` event lists, without any that we added."""
    nodes = data.get("nodes")
    if not isinstance(nodes, list):
        return []
    return [node for node in nodes if isinstance(node, str) and node != PART_NODE]
