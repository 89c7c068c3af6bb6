"""The time to a result through the ComfyUI port, against the rule of the shortest queue.

    python -m benchmarks.comfy_front speeds    # three stand-ins of unequal speed, and a slow fourth
    python -m benchmarks.comfy_front slow      # one stand-in, with and without a slow second
    python -m benchmarks.comfy_front real      # two real servers, one of them throttled

Each rule gets the same streams of prompts. They come in bursts, as people queue them, and each
burst is for one of three checkpoints. The service starts knowing nothing of those prompts. Numbers
after the first argument are the streams' seeds.
"""

import contextlib
import itertools
import json
import os
import signal
import sys
import tempfile
import threading
import time
import uuid
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import numpy as np

from tests.comfyui import small_model, workflows
from tests.comfyui.server import running_comfyui
from tests.commands import Serving, eventually, plain_http
from tests.service.comfy import graphs
from tests.service.comfy.front.fronting import ComfyClient, heard
from tests.service.comfy.stand_in import ComfyStandIn

CHECKPOINTS = {"a.safetensors": 0.5, "b.safetensors": 0.3, "c.safetensors": 0.2}
BURSTS = (1, 1, 2, 4)
PROMPTS = 80
STEPS = 20
LOADS = (0.3, 0.6)  # of what the servers could draw if they never switched models
# A tenth of SDXL's times on a fast card, a middling one and a slow one.
PICTURE_S = (0.4, 0.8, 1.6)
TEN_TIMES_SLOWER_S = 4.0
SWITCHES = {
    "from the disk": {"version": "0.3.64", "load_s": 0.45, "to_device_s": 0.15},
    "from RAM": {"version": "2026", "load_s": 0.45, "to_device_s": 0.15},
}
REAL_SLOWDOWN = 3
picture_seeds = itertools.count(1000)


def stream(seed, per_s, prompts=PROMPTS):
    """Each prompt's time of arrival, and its checkpoint."""
    rng, at_s, arrivals = np.random.default_rng(seed), 0.0, []
    while len(arrivals) < prompts:
        at_s += rng.exponential(np.mean(BURSTS) / per_s)
        checkpoint = rng.choice(list(CHECKPOINTS), p=list(CHECKPOINTS.values()))
        arrivals += [(at_s + 0.01 * n, str(checkpoint)) for n in range(rng.choice(BURSTS))]
    return arrivals[:prompts]


def get_picture(client, checkpoint):
    """As clients do it: queue, wait on the websocket, read the history, and fetch the file."""
    graph = graphs.changed(workflows.classic(), "checkpoint", ckpt_name=checkpoint)
    graphs.changed(graph, "sampler", seed=next(picture_seeds), steps=STEPS)
    client_id = uuid.uuid4().hex
    with client.websocket(client_id, ping_interval=None) as websocket:
        prompt_id = client.queue(graph, client_id=client_id)
        heard(websocket, timeout_s=900)
        client.contents(client.files(prompt_id)[0])


class ShortestQueue:
    """Each prompt goes straight to the server that has the fewest. Those are in order of speed."""

    def __init__(self, stack, urls, knows_the_fastest):
        self._clients = [stack.enter_context(ComfyClient(url)) for url in urls]
        self._lengths = np.zeros(len(urls))
        self._rng = None if knows_the_fastest else np.random.default_rng(0)
        self._lock = threading.Lock()

    def __call__(self, checkpoint):
        with self._lock:
            shortest = np.flatnonzero(self._lengths == self._lengths.min())
            index = self._rng.choice(shortest) if self._rng else shortest[0]
            self._lengths[index] += 1
        get_picture(self._clients[index], checkpoint)
        with self._lock:
            self._lengths[index] -= 1


def service_before(stack, urls):
    small = {Path(name).stem: {"size": workflows.SIDE, "steps": STEPS} for name in CHECKPOINTS}
    flags = [flag for url in urls for flag in ("--remote", url)]
    flags += ["--comfy-port", 0, "--set", f"model_settings={json.dumps(small)}"]
    flags += ["--state-dir", stack.enter_context(tempfile.TemporaryDirectory())]
    service = stack.enter_context(Serving(*flags))
    ready = f"{service.url}/readyz"
    eventually(lambda: plain_http("GET", ready).json()["workers_up"] == len(urls), 300)
    client = stack.enter_context(ComfyClient(service.comfy_url))
    return lambda checkpoint: get_picture(client, checkpoint)


def stand_ins(stack, pictures_s, switch):
    options = {"checkpoints": list(CHECKPOINTS), **switch}
    servers = [ComfyStandIn(per_step_s=each / STEPS, **options) for each in pictures_s]
    return [stack.enter_context(server).start().url for server in servers]


def mean_wait_s(rule, arrivals):
    started = time.perf_counter()

    def wait_s(at_s, checkpoint):
        time.sleep(max(0, started + at_s - time.perf_counter()))
        rule(checkpoint)
        return time.perf_counter() - started - at_s

    with ThreadPoolExecutor(len(arrivals)) as threads:
        return np.mean(list(threads.map(wait_s, *zip(*arrivals, strict=True))))


def compare(title, rules, ratios, capacity_per_s, seeds):
    """The rules run side by side, each with stand-ins of its own."""
    for load in LOADS:
        waits_s = {name: [] for name in rules}
        for seed in seeds:
            arrivals = itertools.repeat(stream(seed, load * capacity_per_s))
            with ThreadPoolExecutor(len(rules)) as threads:
                means_s = threads.map(mean_wait_s, rules.values(), arrivals)
            for name, mean_s in zip(rules, means_s, strict=True):
                waits_s[name].append(mean_s)
            print(".", end="", file=sys.stderr, flush=True)
        print(f"\n{title}, at a load of {load} (emulated)")
        report(waits_s, ratios)


def report(waits_s, ratios):
    for name, means_s in waits_s.items():
        print(f"  {name}: {np.mean(means_s):.2f} s")
    for name, other in ratios:
        each = " ".join(f"{ratio:.2f}" for ratio in np.divide(waits_s[name], waits_s[other]))
        ratio = np.mean(waits_s[name]) / np.mean(waits_s[other])
        print(f"  {name} over {other}: {ratio:.2f} (by stream: {each})", flush=True)


def speeds(seeds):
    for name, switch in SWITCHES.items():
        with contextlib.ExitStack() as stack:
            three = [stand_ins(stack, PICTURE_S, switch) for _ in range(3)]
            four = stand_ins(stack, (*PICTURE_S, TEN_TIMES_SLOWER_S), switch)
            rules = {
                "ours": service_before(stack, three[0]),
                "shortest queue": ShortestQueue(stack, three[1], False),
                "shortest queue, ties to the fastest": ShortestQueue(stack, three[2], True),
                "ours with a slow fourth": service_before(stack, four),
            }
            ours, plain, kinder, with_slow = rules
            ratios = [(ours, plain), (ours, kinder), (with_slow, ours)]
            capacity_per_s = sum(1 / each for each in PICTURE_S)
            compare(f"Switching {name}", rules, ratios, capacity_per_s, seeds)


def slow(seeds):
    for name, switch in SWITCHES.items():
        with contextlib.ExitStack() as stack:
            pair = (PICTURE_S[0], TEN_TIMES_SLOWER_S)
            rules = {
                "with a slow second": service_before(stack, stand_ins(stack, pair, switch)),
                "one server": service_before(stack, stand_ins(stack, pair[:1], switch)),
            }
            compare(f"Switching {name}", rules, [tuple(rules)], 1 / PICTURE_S[0], seeds)


@contextlib.contextmanager
def throttled(process, slowdown):
    """It is stopped for most of each twentieth of a second."""
    is_done = threading.Event()

    def throttle():
        while not is_done.wait(0.05 / slowdown):
            process.send_signal(signal.SIGSTOP)
            time.sleep(0.05 - 0.05 / slowdown)
            process.send_signal(signal.SIGCONT)

    thread = threading.Thread(target=throttle)
    thread.start()
    try:
        yield
    finally:
        is_done.set()
        thread.join()


def real(seeds):
    """The rules take turns, since they share the servers and the cores."""
    with contextlib.ExitStack() as stack:
        folder = Path(stack.enter_context(tempfile.TemporaryDirectory()))
        checkpoints = small_model.save_files(folder).models / "checkpoints"
        for name in CHECKPOINTS:
            os.link(checkpoints / "small.safetensors", checkpoints / name)
        for name in ("small", "small-v"):
            (checkpoints / f"{name}.safetensors").unlink()
        scratches = [Path(tempfile.mkdtemp(dir=folder)) for _ in range(2)]
        servers = [stack.enter_context(running_comfyui(checkpoints.parent, s)) for s in scratches]
        stack.enter_context(throttled(servers[1].process.process, REAL_SLOWDOWN))
        urls, (first, second, _) = [server.url for server in servers], CHECKPOINTS
        capacity_per_s = 0.0
        for url in urls:
            alone = ShortestQueue(stack, [url], True)
            times_s = [mean_wait_s(alone, [(0, name)]) for name in (second, first, first)]
            print(f"A picture takes {times_s[2]:.1f} s, and {times_s[1]:.1f} s with a switch")
            capacity_per_s += 1 / times_s[2]
        arrivals = stream(seeds[0], LOADS[0] * capacity_per_s, prompts=PROMPTS // 2)
        waits_s = {}
        for name, rule in {
            "shortest queue": lambda: ShortestQueue(stack, urls, False),
            "shortest queue, ties to the fastest": lambda: ShortestQueue(stack, urls, True),
            "ours": lambda: service_before(stack, urls),
        }.items():
            waits_s[name] = [mean_wait_s(rule(), arrivals)]
            print(".", end="", file=sys.stderr, flush=True)
        print(f"\nReal servers, at a load of {LOADS[0]} (the slowness of one is emulated)")
        report(waits_s, [("ours", other) for other in list(waits_s)[:2]])


if __name__ == "__main__":
    kind, *seeds = sys.argv[1:] or ["speeds"]
    {"speeds": speeds, "slow": slow, "real": real}[kind](list(map(int, seeds)) or [1, 2, 3])
