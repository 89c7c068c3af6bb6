"""The time to a result through the ComfyUI port, against the rule of the shortest queue.

    python -m benchmarks.comfy_front speeds    # three stand-ins of unequal speed, and a slow fourth
    python -m benchmarks.comfy_front bed       # three fast stand-ins and two slow ones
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

from benchmarks.progress import clocked, counted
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
LOADS = (0.3, 0.6, 0.8)  # of what the servers could draw if they never switched models
# A tenth of SDXL's times on a fast card, a middling one and a slow one.
PICTURE_S = (0.4, 0.8, 1.6)
TEN_TIMES_SLOWER_S = 4.0
TEST_BED_S = (0.4, 0.4, 0.4, 1.6, 1.6)
SWITCHES = {
    "from the disk": {"version": "0.3.64", "load_s": 0.45, "to_device_s": 0.15},
    "from RAM": {"version": "2026", "load_s": 0.45, "to_device_s": 0.15},
}
REAL_SLOWDOWN = 3
STAGGER_S = 0.1  # between the rules, or each burst would have them all contend for the cores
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
    return [stack.enter_context(server).start() for server in servers]


def urls_of(servers):
    return [server.url for server in servers]


def mean_wait_s(rule, arrivals, delay_s=0.0):
    started = time.perf_counter() + delay_s

    def wait_s(at_s, checkpoint):
        time.sleep(max(0, started + at_s - time.perf_counter()))
        rule(checkpoint)
        return time.perf_counter() - started - at_s

    with ThreadPoolExecutor(len(arrivals)) as threads:
        return np.mean(list(threads.map(wait_s, *zip(*arrivals, strict=True))))


def compare(title, rules, ratios, capacity_per_s, seeds, slow_server=None):
    """The rules run side by side, each with stand-ins of its own."""
    delays_s = STAGGER_S * np.arange(len(rules))
    for load in LOADS:
        waits_s = {name: [] for name in rules}
        drawn_before = len(slow_server.prompts) if slow_server else 0
        for seed in counted(f"Streams at a load of {load}", seeds):
            arrivals = itertools.repeat(stream(seed, load * capacity_per_s))
            with ThreadPoolExecutor(len(rules)) as threads:
                means_s = threads.map(mean_wait_s, rules.values(), arrivals, delays_s)
            for name, mean_s in zip(rules, means_s, strict=True):
                waits_s[name].append(mean_s)
        print(f"{title}, at a load of {load} (emulated)")
        report(waits_s, ratios)
        if slow_server:
            drawn = len(slow_server.prompts) - drawn_before
            print(f"  our slow server drew {drawn} of {PROMPTS * len(seeds)}", flush=True)


def report(waits_s, ratios):
    for name, means_s in waits_s.items():
        print(f"  {name}: {np.mean(means_s):.2f} s")
    for name, other in ratios:
        each = " ".join(f"{ratio:.2f}" for ratio in np.divide(waits_s[name], waits_s[other]))
        ratio = np.mean(waits_s[name]) / np.mean(waits_s[other])
        print(f"  {name} over {other}: {ratio:.2f} (by stream: {each})", flush=True)


def rules_for(stack, pictures_s, switch):
    """Ours and then the two forms of the baseline, and the last of our servers."""
    ours, plain, kinder = (stand_ins(stack, pictures_s, switch) for _ in range(3))
    pool = f"{len(pictures_s)} servers"
    rules = {
        f"ours on {pool}": service_before(stack, urls_of(ours)),
        f"shortest queue on {pool}": ShortestQueue(stack, urls_of(plain), False),
        f"ties to the fastest on {pool}": ShortestQueue(stack, urls_of(kinder), True),
    }
    return rules, ours[-1]


def ours_over_baselines(rules):
    ours, *baselines = rules
    return [(ours, baseline) for baseline in baselines]


def speeds(seeds):
    for name, switch in SWITCHES.items():
        with contextlib.ExitStack() as stack:
            three, _ = rules_for(stack, PICTURE_S, switch)
            four, slow_server = rules_for(stack, (*PICTURE_S, TEN_TIMES_SLOWER_S), switch)
            ratios = [*ours_over_baselines(three), *ours_over_baselines(four)]
            ratios.append((next(iter(four)), next(iter(three))))
            capacity_per_s = sum(1 / each for each in PICTURE_S)
            compare(f"Switching {name}", three | four, ratios, capacity_per_s, seeds, slow_server)


def bed(seeds):
    for name, switch in SWITCHES.items():
        with contextlib.ExitStack() as stack:
            rules, _ = rules_for(stack, TEST_BED_S, switch)
            capacity_per_s = sum(1 / each for each in TEST_BED_S)
            compare(f"Switching {name}", rules, ours_over_baselines(rules), capacity_per_s, seeds)


def slow(seeds):
    for name, switch in SWITCHES.items():
        with contextlib.ExitStack() as stack:
            pair = stand_ins(stack, (PICTURE_S[0], TEN_TIMES_SLOWER_S), switch)
            alone = stand_ins(stack, PICTURE_S[:1], switch)
            rules = {
                "with a slow second": service_before(stack, urls_of(pair)),
                "one server": service_before(stack, urls_of(alone)),
            }
            compare(f"Switching {name}", rules, [tuple(rules)], 1 / PICTURE_S[0], seeds, pair[1])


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
        urls, (first, second, _) = urls_of(servers), CHECKPOINTS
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
            "ties to the fastest": lambda: ShortestQueue(stack, urls, True),
            "ours": lambda: service_before(stack, urls),
        }.items():
            with clocked(f"The stream under {name}"):
                waits_s[name] = [mean_wait_s(rule(), arrivals)]
        print(f"Real servers, at a load of {LOADS[0]} (the slowness of one is emulated)")
        report(waits_s, [("ours", other) for other in list(waits_s)[:2]])


if __name__ == "__main__":
    kind, *seeds = sys.argv[1:] or ["speeds"]
    benchmarks = {"speeds": speeds, "bed": bed, "slow": slow, "real": real}
    benchmarks[kind](list(map(int, seeds)) or [1, 2, 3])
