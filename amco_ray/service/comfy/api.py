"""The routes of one ComfyUI server. It uses only those that the version of March 2024 has."""

import re
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any, NamedTuple
from urllib.parse import quote

from amco_ray.service.comfy.graph import Graph
from amco_ray.service.server_client import BadServerReply, OtherKindOfServer, ServerClient

_TRANSFER_TIMEOUT_S = 60.0
_TOKEN_KEY = "amco_ray_prompt"  # in a prompt's extra_data
_RECENT_HISTORY = 64
_ERROR_LENGTH = 500
# From this version on, it is known to stop only the prompt that /interrupt names.
_TARGETED_INTERRUPTS = (0, 3, 64)


class PromptRefused(BadServerReply):
    """The server said that it did not queue a prompt. After any other bad reply, it may have."""


class AcceptedPrompt(NamedTuple):
    """A server's answer to a prompt that it has queued."""

    prompt_id: str
    number: float
    """Its place in the queue."""
    problem: str
    """Why the server will run only a part of the graph, or "" if it will run all of it."""
    lacks_weights: bool
    """Whether that part is left out because the server does not have one of its models."""


class QueuedPrompt(NamedTuple):
    """One of our prompts that a server still has."""

    prompt_id: str
    is_running: bool


class ComfyApi:
    """A client for one server. Each call raises ServerUnavailable or BadServerReply.

    We know a prompt by a token of our own, since older servers choose its id themselves, and the
    answer that names that id can be lost.
    """

    def __init__(self, server: ServerClient) -> None:
        self.server = server
        self.version = ""
        """It is empty until `identify` is called, and if the server is too old to say."""

    def identify(self) -> None:
        """Note the server's version. Raises OtherKindOfServer if it is not a ComfyUI."""
        try:
            with _reading_reply():
                stats = self.server.call("system_stats")
                version = stats["system"].get("comfyui_version", "")
                if "devices" not in stats:
                    raise KeyError("devices")
        except BadServerReply as error:
            raise OtherKindOfServer(f"it has no /system_stats ({error})") from None
        self.version = self.server.excerpt(str(version), length=20)

    def node_class(self, name: str) -> dict[str, Any] | None:
        """The description of each input of a class, or None if the server has no such class."""
        path = f"object_info/{quote(name, safe='', errors='replace')}"
        reply = self.server.fetch(path)
        if reply.status == 404:
            return None
        with _reading_reply():
            if not (found := self.server.checked(reply).json().get(name)):
                return None
            inputs = found["input"]
            return {**(inputs.get("required") or {}), **(inputs.get("optional") or {})}

    def embeddings(self) -> list[str]:
        """The paths of the server's embeddings, without their endings."""
        with _reading_reply():
            return [name for name in self.server.call("embeddings") if isinstance(name, str)]

    def upload(self, name: str, png: bytes) -> str:
        """Put a picture in the server's temporary folder, and return the name for LoadImage.

        It replaces any file of the same name.
        """
        reply = self.server.fetch(
            "upload/image",
            timeout_s=_TRANSFER_TIMEOUT_S,
            files={"image": (name, png, "image/png")},
            data={"type": "temp", "overwrite": "true"},
        )
        with _reading_reply():
            return f"{self.server.checked(reply).json()['name']} [temp]"

    def download(self, file: Any) -> bytes:
        """Fetch a file. `file` is its entry in a node's output."""
        with _reading_reply():
            query = {key: str(file[key]) for key in ("filename", "subfolder", "type")}
        reply = self.server.fetch("view", timeout_s=_TRANSFER_TIMEOUT_S, params=query)
        return self.server.checked(reply).data

    def queue_prompt(
        self,
        graph: Graph,
        client_id: str,
        token: str,
        number: float | None = None,
        extra_data: dict[str, Any] | None = None,
    ) -> AcceptedPrompt:
        """Add a graph to the server's queue.

        `token` is a lower-case UUID. With `number`, the prompt takes that place in the queue.
        """
        body: dict[str, Any] = {
            "prompt": graph.as_json(),
            "client_id": client_id,
            "prompt_id": token,
            "extra_data": (extra_data or {}) | {_TOKEN_KEY: token},
        }
        if number is not None:
            body["number"] = number
        reply = self.server.fetch("prompt", body)
        if reply.status not in (200, 400):
            raise BadServerReply(self.error_text(graph, f"it answered {reply.status}", reply.data))
        with _reading_reply():
            answer = reply.json()
            node_errors = answer.get("node_errors") or {}
            problem = self._describe_first_refusal(graph, node_errors)
            if reply.status == 400:
                error = answer["error"]
                cause = error["message"] if isinstance(error, dict) else error
                raise PromptRefused(problem or self.error_text(graph, "it was refused", cause))
            return AcceptedPrompt(
                prompt_id=str(answer["prompt_id"]),
                number=float(answer["number"]),
                problem=problem,
                lacks_weights=_lacks_weights(graph, node_errors),
            )

    def error_text(self, graph: Graph, subject: str, cause: object) -> str:
        """A short message that quotes a cause, without the server's key or any of the graph's."""
        text = cause.decode(errors="replace") if isinstance(cause, bytes) else str(cause)
        return f"{subject}: {self.server.excerpt(text, graph.secrets(), _ERROR_LENGTH)}"

    def _describe_first_refusal(self, graph: Graph, node_errors: dict[str, Any]) -> str:
        """Say which node the server refused first, and why. It is "" if none was refused."""
        if not node_errors:
            return ""
        node_id, entry = next(iter(node_errors.items()))
        causes = [f"{error['message']} ({error.get('details', '')})" for error in entry["errors"]]
        return self.error_text(graph, f"{graph.describe(node_id)} was refused", "; ".join(causes))

    def our_queue(self) -> dict[str, QueuedPrompt]:
        """The waiting and running prompts that any worker of ours has sent, by their tokens."""
        with _reading_reply():
            queue = self.server.call("queue")
            return {
                token: QueuedPrompt(str(row[1]), is_running=key == "queue_running")
                for key in ("queue_pending", "queue_running")
                for row in queue[key]
                if (token := _token_in(row))
            }

    def our_recent_history(self) -> dict[str, str]:
        """The ids of our prompts that have lately ended, by their tokens."""
        with _reading_reply():
            history = self.server.call(f"history?max_items={_RECENT_HISTORY}")
            tokens = {prompt_id: _token_in(entry["prompt"]) for prompt_id, entry in history.items()}
            return {token: prompt_id for prompt_id, token in tokens.items() if token}

    def history_of(self, prompt_id: str) -> dict[str, Any] | None:
        with _reading_reply():
            return self.server.call(f"history/{quote(prompt_id, safe='')}").get(prompt_id)

    def stop(self, prompt: QueuedPrompt) -> None:
        """Delete a prompt that waits, or interrupt one that runs.

        On an older server a running prompt is left to end, since an interruption might stop someone
        else's.
        """
        version = tuple(map(int, re.findall(r"\d+", self.version)[:3]))
        if not prompt.is_running:
            self.delete_from_queue(prompt.prompt_id)
        elif version >= _TARGETED_INTERRUPTS:
            self._post("interrupt", {"prompt_id": prompt.prompt_id})

    def delete_from_queue(self, prompt_id: str) -> None:
        """This does nothing to a prompt that has started."""
        self._post("queue", {"delete": [prompt_id]})

    def delete_from_history(self, prompt_ids: list[str]) -> None:
        self._post("history", {"delete": prompt_ids})

    def _post(self, path: str, body: object) -> None:
        self.server.checked(self.server.fetch(path, body))


def _lacks_weights(graph: Graph, node_errors: dict[str, Any]) -> bool:
    """Whether the server refused a loader for naming a file that it does not list."""
    return any(
        node.loads_weights and error["type"] == "value_not_in_list"
        for node_id, entry in node_errors.items()
        if (node := graph.nodes.get(node_id))
        for error in entry["errors"]
    )


def _token_in(row: list[Any]) -> str | None:
    """Our token in a row of the queue.

    A row is a number, an id, a graph, extra data and outputs.
    """
    token = row[3].get(_TOKEN_KEY) if isinstance(row[3], dict) else None
    return token if isinstance(token, str) else None


@contextmanager
def _reading_reply() -> Iterator[None]:
    """Raise BadServerReply for any error that comes of a reply in an unexpected form."""
    try:
        yield
    except (TypeError, LookupError, AttributeError, ValueError, OverflowError):
        raise BadServerReply("its reply is in another form") from None
