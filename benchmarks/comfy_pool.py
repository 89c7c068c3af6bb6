"""What the service adds to ComfyUI's time for a picture, and what a second server gains.

    python -m benchmarks.comfy_pool real        # two real servers that draw, on one core each
    python -m benchmarks.comfy_pool sleeping    # the same, but a node sleeps as if a GPU drew
    python -m benchmarks.comfy_pool 512         # two stand-ins that sleep, and send noise that wide

The service and a direct client take turns, with one workflow and fresh seeds. That client is the
quickest that ComfyUI allows: it keeps the queue full, and gets its pictures over the websocket.
"""

import base64
import contextlib
import itertools
import json
import sys
import tempfile
import time
import uuid
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import httpx
import numpy as np
from websockets.sync.client import connect

from benchmarks.progress import counted
from benchmarks.timing import median_with_interval, timed
from tests.builders import noise, saved
from tests.comfyui import small_model, workflows
from tests.comfyui.server import running_comfyui
from tests.commands import Serving, eventually
from tests.service.comfy import graphs
from tests.service.comfy.stand_in import ComfyStandIn

LATENCY_TURNS = 60
THROUGHPUT_TURNS = 8
IMAGES = 16
seeds = itertools.count(1000, IMAGES)

SLEEPING_NODE = """
import time, torch

class Sleeper:
    RETURN_TYPES = ("IMAGE",)
    FUNCTION = "draw"

    @classmethod
    def INPUT_TYPES(cls):
        return {"required": {"prompt": ("STRING",), "seed": ("INT",), "steps": ("INT",)}}

    def draw(self, prompt, seed, steps):
        time.sleep(steps * 0.05)
        return (torch.rand(1, 512, 512, 3),)

NODE_CLASS_MAPPINGS = {"Sleeper": Sleeper}
"""


class Direct:
    """A client of one server."""

    def __init__(self, stack, url, graph):
        self._url, self._id = url, uuid.uuid4().hex
        self._graph = graph | {"save": graphs.node("SaveImageWebsocket", images=["decode", 0])}
        self._http = stack.enter_context(httpx.Client(trust_env=False))
        address = f"ws{url.removeprefix('http')}/ws?clientId={self._id}"
        options = {"proxy": None, "max_size": None, "max_queue": None, "compression": None}
        self._socket = stack.enter_context(connect(address, **options))

    def draw(self, images, steps):
        for seed in itertools.islice(itertools.count(next(seeds)), images):
            graph = graphs.changed(self._graph, "sampler", seed=seed, steps=steps)
            body = {"prompt": graph, "client_id": self._id}
            self._http.post(f"{self._url}/prompt", json=body).raise_for_status()
        while images:
            images -= isinstance(self._socket.recv(300), bytes)


def start_servers(stack, folder, kind):
    """Their addresses, and the workflow for them."""
    if kind == "real":
        return start_real(stack, folder, small_model.save_files(folder).models), workflows.classic()
    if kind != "sleeping":
        return start_stand_ins(stack, int(kind)), workflows.classic()
    (folder / "custom_nodes").mkdir()
    (folder / "custom_nodes" / "sleeper.py").write_text(SLEEPING_NODE)
    graph = {
        "sampler": graphs.node("Sleeper", prompt=graphs.PROMPT, seed=1, steps=20),
        "decode": graphs.node("ImageInvert", image=["sampler", 0]),
        "save": graphs.save("decode"),
    }
    return start_real(stack, folder, folder), graph


def start_real(stack, folder, models):
    scratches = [Path(tempfile.mkdtemp(dir=folder)) for _ in range(2)]
    return [stack.enter_context(running_comfyui(models, each)).url for each in scratches]


def start_stand_ins(stack, side):
    options = {"checkpoints": ["small.safetensors"], "png": saved(noise(side, side))}
    servers = [stack.enter_context(ComfyStandIn(per_step_s=0.05, **options)) for _ in range(2)]
    return [server.start().url for server in servers]


def timed_after_a_pause(function, *arguments):
    time.sleep(0.05)  # for the last turn's clearing up
    return timed(function, *arguments)


def steps_in_a_second(server):
    server.draw(1, 2)
    few_s, many_s = (
        min(timed_after_a_pause(server.draw, 1, steps) for _ in range(3)) for steps in (4, 24)
    )
    return round(4 + (1 - few_s) / ((many_s - few_s) / 20))


def in_turns(turns, *cases):
    """Each case's times. Their order is reversed at every turn."""
    times = np.zeros((len(cases), turns))
    for turn in counted("Turns", range(turns)):
        for index in list(range(len(cases)))[:: -1 if turn % 2 else 1]:
            times[index, turn] = timed_after_a_pause(cases[index])
    return times


def main(kind):
    with contextlib.ExitStack() as stack:
        folder = Path(stack.enter_context(tempfile.TemporaryDirectory()))
        urls, graph = start_servers(stack, folder, kind)
        workflows.save(folder / "workflows", "classic", graph)
        flags = ["--workflows", folder / "workflows", "--model", "classic"]
        flags += ["--set", f"model_settings={json.dumps({'small': {'size': 32}})}"]
        service = stack.enter_context(Serving(*flags, "--remote", urls[0], "--remote", urls[1]))
        http = stack.enter_context(httpx.Client(base_url=service.url, trust_env=False, timeout=300))
        eventually(lambda: http.get("/readyz").json()["workers_up"] == 2)
        time.sleep(15)  # an idle worker times itself once more
        servers = {url: Direct(stack, url, graph) for url in urls}
        first, second = servers.values()
        steps = steps_in_a_second(first)
        decodings_s = []  # the client's own time with each reply's JSON and base64

        def pooled(images):
            body = {"prompt": graphs.PROMPT, "n": images, "steps": steps, "seed": next(seeds)}
            response = http.post("/v1/images/generations", json=body).raise_for_status()
            received_at = time.perf_counter()
            reply = response.json()
            assert len([base64.b64decode(each["b64_json"]) for each in reply["data"]]) == images
            decodings_s.append(time.perf_counter() - received_at)
            return reply["amco"]["images"][0]["node"].rpartition("-")[2]

        def both_directly():
            with ThreadPoolExecutor() as threads:
                list(threads.map(lambda server: server.draw(IMAGES // 2, steps), (first, second)))

        pooled(IMAGES)
        ports = [pooled(1)]

        def same_server_directly():
            servers[f"http://127.0.0.1:{ports[-1]}"].draw(1, steps)

        pooled_s, direct_s = in_turns(
            LATENCY_TURNS, lambda: ports.append(pooled(1)), same_server_directly
        )
        print(f"One picture of {steps} steps takes {np.median(direct_s):.3f} s directly")
        print(f"The service's time over that: {median_with_interval(pooled_s / direct_s)}")
        received_s = pooled_s - decodings_s[-LATENCY_TURNS:]
        print(f"Without the client's decoding: {median_with_interval(received_s / direct_s)}")
        pooled_s, one_s, both_s = in_turns(
            THROUGHPUT_TURNS,
            lambda: pooled(IMAGES),
            lambda: first.draw(IMAGES, steps),
            both_directly,
        )
        print(
            f"Two pooled servers' throughput over one's: {median_with_interval(one_s / pooled_s)}"
        )
        print(f"The same for two that are asked directly: {median_with_interval(one_s / both_s)}")


if __name__ == "__main__":
    main(sys.argv[1] if len(sys.argv) > 1 else "real")
