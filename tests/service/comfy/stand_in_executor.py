"""How a ComfyUI stand-in runs a prompt: its nodes' order, their cache, and the events they send.

Any graph runs. A node's result is only a few facts (a size, a seed, a text), which it takes from
its own inputs and from the nodes before it.
"""

import asyncio
import hashlib
import io
import itertools
import json
import time
from dataclasses import dataclass, field

from PIL import Image, PngImagePlugin

from tests.service.comfy.stand_in_nodes import PICTURE_LOADERS, is_link, is_weights

_JPEG_FRAME = (1).to_bytes(4) + (1).to_bytes(4)
_PNG_FRAME = (1).to_bytes(4) + (2).to_bytes(4)
_THROTTLE_S = 0.1
_POLL_S = 0.005
# Where several inputs bring the same fact, these win, and the last of them most of all.
_MAIN_INPUTS = ("positive", "image", "pixels", "samples", "latent_image", "images")
_FACT_OF_INPUT = {"noise_seed": "seed", "prompt": "text", "batch_size": "count"}
_FACTS = ("seed", "steps", "text", "count", "width", "height", "value")


def colour_of(seed, index=0):
    """`index` is a picture's place in its batch."""
    return (seed % 256, 7 + index, 200)


def _encoded(size, colour, file_format, graph=None):
    info = PngImagePlugin.PngInfo()
    if graph:
        info.add_text("prompt", json.dumps(graph))
    buffer = io.BytesIO()
    Image.new("RGB", size, colour).save(buffer, file_format, compress_level=1, pnginfo=info)
    return buffer.getvalue()


_PREVIEW = _JPEG_FRAME + _encoded((8, 8), "red", "JPEG")


class NodeError(Exception):
    """For `before_node` to raise, with the name of an exception's type and its message."""


def out_of_memory():
    return NodeError("torch.OutOfMemoryError", "Allocation on device")


class Blocked(Exception):
    """For `before_node` to raise: what comes after the node is skipped, with no error."""


class _Interrupted(Exception):
    """Someone called /interrupt."""


@dataclass(eq=False)
class Prompt:
    """A graph that a server has accepted."""

    number: float
    id: str
    graph: dict
    extra_data: dict
    outputs: list
    state: str = "pending"
    """Then running, and one of success, error, interrupted, deleted and killed."""
    is_held: bool = False
    """While this is set, it does not get beyond its first step."""
    results: dict = field(default_factory=dict)
    messages: list = field(default_factory=list)

    def row(self):
        return [self.number, self.id, self.graph, self.extra_data, self.outputs]

    def says(self, text):
        return any(text in node["inputs"].values() for node in self.graph.values())


@dataclass
class SamplerRun:
    """One run of a sampler that was not cached."""

    text: str
    seed: int
    steps: int
    steps_done: int = 0


class Executor:
    """Runs one prompt at a time, for as long as one server process lives."""

    def __init__(self, server, send):
        """`send(message, client_id)` goes to every client if there is no id."""
        self._server = server
        self._send = send
        self._cache = {}
        self._on_device = None
        self._file_numbers = itertools.count(1)
        self.is_interrupted = False

    async def run(self, prompt):
        """Returns how it ended."""
        self.is_interrupted = False
        self._prompt = prompt
        self._client_id = prompt.extra_data.get("client_id")
        self._done = {}
        self._keys = {}
        keys = {self._key(node_id) for node_id in prompt.graph}
        if self._server.cache != "all":
            kept = keys if self._server.cache == "last" else ()
            self._cache = {key: result for key, result in self._cache.items() if key in kept}
        self._record("execution_start")
        cached = [node_id for node_id in prompt.graph if self._key(node_id) in self._cache]
        self._record("execution_cached", nodes=cached)
        try:
            for output in prompt.outputs:
                await self._result_of(output)
        except _Interrupted:
            self._record("execution_interrupted", **self._place())
            return "interrupted"
        except NodeError as error:
            self._record_error(*error.args)
            return "error"
        if not self._server.is_old:
            self._record("execution_success")
        return "success"

    def _key(self, node_id):
        """The oldest version also compares ids. A picture's file counts by its contents."""
        if node_id not in self._keys:
            node = self._prompt.graph[node_id]
            inputs = {
                name: [self._key(value[0]), value[1]] if is_link(value) else value
                for name, value in node["inputs"].items()
            }
            parts = [node["class_type"], inputs, self._server.is_old and node_id]
            if node["class_type"] in PICTURE_LOADERS:
                data = self._server.installed.picture(node["inputs"]["image"]) or b""
                parts.append(hashlib.sha256(data).hexdigest())
            if node["class_type"] == "SaveImageWebsocket":
                parts.append(self._prompt.id + str(time.time()))
            text = json.dumps(parts, sort_keys=True)
            self._keys[node_id] = hashlib.sha256(text.encode()).hexdigest()
        return self._keys[node_id]

    async def _result_of(self, node_id):
        """Its facts, or None if it is blocked."""
        if node_id in self._done:
            return self._done[node_id]
        if self._key(node_id) in self._cache:
            facts, shown = self._cache[self._key(node_id)]
            should_announce = not self._server.is_old
        else:
            facts, shown = await self._execute(node_id)
            self._cache[self._key(node_id)] = facts, shown
            should_announce = True
        if shown:
            self._prompt.results[node_id] = shown
            if should_announce:
                self._tell("executed", node=node_id, output=shown)
        self._done[node_id] = facts
        return facts

    async def _execute(self, node_id):
        node = self._prompt.graph[node_id]
        inputs = dict(node["inputs"])
        if node["class_type"] == "ComfySwitchNode":  # the branch that is off does not run
            self._begin(node_id)
            position = inputs["switch"]
            if is_link(position):
                position = (await self._result_of(position[0])).get("value")
            inputs = {"value": inputs["on_true" if position else "on_false"]}
        facts = await self._facts_from(inputs)
        self._begin(node_id)
        self._raise_if_interrupted()
        if facts is None:
            return None, None
        try:
            self._server.before_node(self._prompt, node_id)
        except Blocked:
            return None, None
        await self._pause(step=0)
        if node_s := self._server.node_s.get(node["class_type"]):
            await asyncio.sleep(node_s)
        for file in filter(is_weights, inputs.values()):
            await asyncio.sleep(self._server.load_s)
            self._server.loads.append(file)
            facts["weights"] = facts.get("weights", frozenset()) | {file}
        if node["class_type"] == "LoadImage":
            picture = Image.open(io.BytesIO(self._server.installed.picture(inputs["image"])))
            facts["width"], facts["height"] = picture.size
        if node["class_type"] == "EmptyImage":
            facts["colour"] = tuple(inputs["color"].to_bytes(3))
        if node["class_type"] == "LatentFromBatch":
            facts["first"], facts["count"] = inputs["batch_index"], inputs["length"]
        if "latent_image" in inputs:
            await self._sample(facts, inputs)
        return facts, await self._show(node["class_type"], facts)

    async def _facts_from(self, inputs):
        facts = {}
        direct_facts = {}
        weights = frozenset()
        others = [name for name in inputs if name not in _MAIN_INPUTS]
        for name in [*others, *(name for name in _MAIN_INPUTS if name in inputs)]:
            value = inputs[name]
            fact = name.rpartition(".")[2]
            fact = _FACT_OF_INPUT.get(fact, fact)
            if is_link(value):
                if (earlier := await self._result_of(value[0])) is None:
                    return None
                facts |= earlier
                weights |= earlier.get("weights", frozenset())
                value = earlier.get(fact, earlier.get("value"))
            if fact in _FACTS and value is not None:
                direct_facts[fact] = value
        return facts | direct_facts | {"weights": weights}

    async def _sample(self, facts, inputs):
        server = self._server
        last_step = min(facts.get("steps", 1), inputs.get("end_at_step", 10_000))
        steps = last_step - inputs.get("start_at_step", 0)
        run = SamplerRun(facts.get("text", ""), facts.get("seed", 0), steps)
        server.sampler_runs.append(run)
        facts.setdefault("colour", colour_of(run.seed))
        if self._on_device != facts["weights"]:
            await asyncio.sleep(server.to_device_s)
            self._on_device = facts["weights"]
        told_at = 0.0
        step_s = server.per_step_s * facts.get("count", 1)
        due_at = time.monotonic()
        for step in range(1, steps + 1):
            due_at += step_s  # so that the sleeps' errors do not add up
            await asyncio.sleep(due_at - time.monotonic())
            self._raise_if_interrupted()
            run.steps_done = step
            is_throttled = server.version == "2026" and time.monotonic() < told_at + _THROTTLE_S
            if server.previews or step == steps or not is_throttled:
                told_at = time.monotonic()
                self._progress(step, steps, _PREVIEW if server.previews else None)
            due_at += await self._pause(step)

    async def _show(self, class_type, facts):
        if class_type == "SaveVideo":
            name = f"ComfyUI_{next(self._file_numbers):05}_.mp4"
            self._server.installed.files["output"][f"video/{name}"] = self._server.video
            file = {"filename": name, "subfolder": "video", "type": "output"}
            return {"images": [file], "animated": [True]}
        if class_type not in ("SaveImage", "PreviewImage", "SaveImageWebsocket"):
            return None
        size = facts.get("width", 64), facts.get("height", 64)
        red, green, blue = facts.get("colour", colour_of(facts.get("seed", 0)))
        graph = None if class_type == "SaveImageWebsocket" else self._prompt.graph
        first, count = facts.get("first", 0), facts.get("count", 1)
        pngs = [
            self._server.png
            or await asyncio.to_thread(_encoded, size, (red, green + index, blue), "PNG", graph)
            for index in range(first, first + count)
        ]
        if class_type == "SaveImageWebsocket":
            for index, png in enumerate(pngs):
                self._progress(index, count, _PNG_FRAME + png)
            return None
        folder = "output" if class_type == "SaveImage" else "temp"
        names = [f"ComfyUI_{next(self._file_numbers):05}_.png" for _ in range(count)]
        self._server.installed.files[folder].update(zip(names, pngs, strict=True))
        return {"images": [{"filename": name, "subfolder": "", "type": folder} for name in names]}

    async def _pause(self, step):
        """Returns how long it lasted. As in a hung kernel, an interruption has to wait."""
        server, prompt = self._server, self._prompt
        began_at = time.monotonic()
        try:
            while (prompt.is_held and step) or server.pause_if(prompt, self._node_id, step):
                server.paused = prompt
                await asyncio.sleep(_POLL_S)
        finally:
            server.paused = None
        return time.monotonic() - began_at

    def _raise_if_interrupted(self):
        if self.is_interrupted:
            raise _Interrupted

    def _begin(self, node_id):
        self._node_id = node_id
        self._tell_state(0, 1)
        shown_as = {} if self._server.is_old else {"display_node": node_id}
        self._tell("executing", node=node_id, **shown_as)

    def _progress(self, value, total, frame):
        """Unlike the other events, these go to everybody if the prompt has no client."""
        self._tell_state(value, total)
        data = {"value": value, "max": total, "prompt_id": self._prompt.id, "node": self._node_id}
        self._send({"type": "progress", "data": data}, self._client_id)
        if frame:
            self._send(frame, self._client_id)

    def _tell_state(self, value, total):
        if not self._server.is_old:
            state = {"value": value, "max": total, "state": "running", "node_id": self._node_id}
            self._tell("progress_state", nodes={self._node_id: state})

    def _place(self):
        class_type = self._prompt.graph[self._node_id]["class_type"]
        return {"node_id": self._node_id, "node_type": class_type, "executed": list(self._done)}

    def _record_error(self, exception_type, message):
        inputs = self._prompt.graph[self._node_id]["inputs"]
        self._on_device = None
        self._record(
            "execution_error",
            **self._place(),
            exception_type=exception_type,
            exception_message=message,
            traceback=['  File "/home/someone/ComfyUI/execution.py", line 1, in execute\n'],
            current_inputs={name: [value] for name, value in inputs.items()},
            current_outputs=list(self._done),
        )

    def _record(self, kind, **data):
        """An event that is also kept in the history."""
        self._prompt.messages.append([kind, data | {"prompt_id": self._prompt.id}])
        self._tell(kind, **data)

    def _tell(self, kind, **data):
        if self._client_id:
            data["prompt_id"] = self._prompt.id
            self._send({"type": kind, "data": data}, self._client_id)
