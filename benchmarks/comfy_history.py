"""What a client that polls all of /history ten times a second costs the others.

    python -m benchmarks.comfy_history

The store has 1,000 prompts, each with 10 kB of the editor's workflow. The poller is a process of
its own, which reads each reply and does not parse it: that work falls on its own machine. The other
client gets pictures from a stand-in, with and without the poller in turns.
"""

import contextlib
import json
import multiprocessing
import tempfile
import time

import httpx
import numpy as np

from benchmarks.comfy_pool import seeds, timed_after_a_pause
from benchmarks.progress import counted
from benchmarks.timing import median_with_interval
from tests.commands import Serving, eventually
from tests.service.comfy.front.fronting import ComfyClient, drawing, heard
from tests.service.comfy.stand_in import ComfyStandIn

STORED = 1000
TURNS = 40
PICTURE_S = 1.0
ENCODINGS = ("gzip", "identity")


def editors_workflow(rng):
    def node(index):
        sockets = [{"name": f"input {n}", "type": "LATENT", "link": index + n} for n in range(4)]
        place = {"pos": rng.uniform(0, 2000, 2).tolist(), "size": rng.uniform(50, 500, 2).tolist()}
        values = {"widgets_values": [int(rng.integers(2**50)), "randomize", 20, 7.0, "euler"]}
        return {"id": index, "type": "KSampler", "inputs": sockets, **place, **values}

    return {"extra_pnginfo": {"workflow": {"nodes": [node(index) for index in range(26)]}}}


def poll(url, mode, polls):
    """`mode` is 0 for not at all, or else 1 more than an index of ENCODINGS."""
    with httpx.Client(base_url=url, trust_env=False) as http:
        due_at = time.monotonic()
        while True:
            due_at = max(due_at + 0.1, time.monotonic())
            time.sleep(max(0, due_at - time.monotonic()))
            if index := mode.value:
                headers = {"accept-encoding": ENCODINGS[index - 1]}
                with http.stream("GET", "/history", headers=headers) as response:
                    assert sum(map(len, response.iter_raw())) > STORED
                polls[index - 1] += 1


def main():
    rng, spawning = np.random.default_rng(0), multiprocessing.get_context("spawn")
    with contextlib.ExitStack() as stack:
        server = stack.enter_context(ComfyStandIn()).start()
        flags = ["--remote", server.url, "--comfy-port", 0]
        flags += ["--state-dir", stack.enter_context(tempfile.TemporaryDirectory())]
        flags += ["--set", f"model_settings={json.dumps({'sd15': {'size': 64}})}"]
        service = stack.enter_context(Serving(*flags))
        comfy = stack.enter_context(ComfyClient(service.comfy_url))
        for _ in counted("Filling the history", range(STORED)):
            comfy.queue(drawing(next(seeds)), extra_data=editors_workflow(rng))
        eventually(lambda: not comfy.get("/prompt").json()["exec_info"]["queue_remaining"], 900, 1)
        history = comfy.get("/history")
        sizes = f"{len(history.content) / 1e6:.1f} MB, or {history.num_bytes_downloaded / 1e6:.1f}"
        print(f"/history has {len(history.json())} prompts: {sizes} with gzip", flush=True)

        server.per_step_s = PICTURE_S / 20
        websocket = stack.enter_context(comfy.websocket())
        mode, polls = spawning.Value("i", 0), spawning.Array("i", len(ENCODINGS))
        poller = spawning.Process(target=poll, args=(comfy.url, mode, polls))
        poller.start()
        stack.callback(poller.kill)

        def get_picture():
            extra_data = editors_workflow(rng)
            graph = drawing(next(seeds), steps=20)
            prompt_id = comfy.queue(graph, client_id="me", extra_data=extra_data)
            heard(websocket)
            comfy.pictures(prompt_id)

        mode.value = 1
        eventually(lambda: polls[0])
        polls[0] = 0
        times_s, polled_s = np.zeros((3, TURNS)), np.zeros(3)
        for turn in counted("Turns", range(TURNS)):
            for index in (0, 1, 2)[:: -1 if turn % 2 else 1]:
                mode.value, started = index, time.perf_counter()
                time.sleep(0.2)
                times_s[index, turn] = timed_after_a_pause(get_picture)
                polled_s[index] += time.perf_counter() - started
        print(f"A picture takes {np.median(times_s[0]):.3f} s with no poller (emulated)")
        for index, encoding in enumerate(ENCODINGS, 1):
            rate = polls[index - 1] / polled_s[index]
            ratio = median_with_interval(times_s[index] / times_s[0])
            mean = times_s[index].mean() / times_s[0].mean()
            print(
                f"With {rate:.1f} polls a second, as {encoding}: {ratio}; of the means {mean:.3f}"
            )


if __name__ == "__main__":
    main()
