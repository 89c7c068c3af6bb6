"""One image on two one-core workers, with real diffusion, and with the helper killed or frozen.

The most that a helper could gain is timed in the same rounds. For that, two plain processes of
diffusers each draw with one pass at the same time, and never wait for each other.
"""

import argparse
import contextlib
import functools
import multiprocessing
import signal
import tempfile
import threading
import time
from concurrent.futures import ProcessPoolExecutor

import httpx
import numpy as np
import torch
from diffusers import DiffusionPipeline, UNet2DConditionModel

from benchmarks.progress import counted
from tests.builders import difference, opened
from tests.commands import Serving, eventually
from tests.service.harness import metric
from tests.service.worker import tiny_models

STEPS = 20
ROUNDS = 5
PROMPT = "a circle"


def save_model(folder):
    pipeline = tiny_models.build("plain")
    sizes = {"block_out_channels": (96, 192), "sample_size": 32, "layers_per_block": 2}
    pipeline.unet = UNet2DConditionModel.from_config(pipeline.unet.config, **sizes)
    pipeline.save_pretrained(folder)


def draw(url):
    started = time.perf_counter()
    body = {"prompt": PROMPT, "seed": 1, "steps": STEPS}
    response = httpx.post(f"{url}/v1/images/generations", json=body, trust_env=False, timeout=None)
    took_s = time.perf_counter() - started
    reply = response.raise_for_status().json()
    return took_s, opened(reply["data"][0]["b64_json"]), reply["amco"]["images"][0]


@functools.cache
def plain_pipeline(folder):
    torch.set_num_threads(1)
    pipeline = DiffusionPipeline.from_pretrained(folder)
    pipeline.set_progress_bar_config(disable=True)
    return pipeline


def draw_plainly(folder, guidance_scale):
    plain_pipeline(folder)(PROMPT, num_inference_steps=STEPS, guidance_scale=guidance_scale)


def plain_s(processes, folder):
    """One process runs both passes of each step, and two run one each."""
    guidance_scale = 7.5 if len(processes) == 1 else 1.0
    started = time.perf_counter()
    for drawing in [process.submit(draw_plainly, folder, guidance_scale) for process in processes]:
        drawing.result()
    return time.perf_counter() - started


def race(helped, alone, processes, folder):
    """Returns the seconds of a step with a helper and without, and the picture without."""
    rounds = []
    apart = 0
    for _ in counted("Rounds", range(ROUNDS + 1)):
        helped_s, helped_picture, _ = draw(helped.url)
        pair_s = plain_s(processes, folder)
        alone_s, picture, _ = draw(alone.url)
        rounds.append((helped_s, pair_s, alone_s, plain_s(processes[:1], folder)))
        apart = max(apart, difference(helped_picture, picture))
    helped_s, pair_s, alone_s, single_s = np.array(rounds[1:]).T  # the first round warms up

    share = metric(helped.url, "amco_helped_steps_total") / (ROUNDS + 1) / (STEPS + 1)
    step_s = np.median(alone_s) / STEPS
    print(f"{share:.0%} of the steps were shared")
    print(f"a step takes {step_s:.2f} s alone; the pictures differ by at most {apart}/255")
    speed_ups = {"a helper": alone_s / helped_s, "two plain processes": single_s / pair_s}
    for name, ratios in speed_ups.items():
        print(f"{name}: {np.median(ratios):.2f} times as fast {ratios.round(2)}")
    with_helper, plain = (np.median(ratios) for ratios in speed_ups.values())
    print(f"the helper's speed-up is {with_helper / plain:.2f} of theirs", flush=True)
    return np.median(helped_s) / STEPS, step_s, picture


def lose_helper(helped, number, shared_step_s, step_s, picture):
    """Send the helper that signal halfway through a picture."""
    eventually(lambda: draw(helped.url)[2]["helpers"], timeout_s=300)
    (helper,) = [each for each in helped.family() if "worker-node-1" in " ".join(each.cmdline())]
    threading.Timer(shared_step_s * STEPS / 2, helper.send_signal, [number]).start()
    before = metric(helped.url, "amco_helped_steps_total")
    took_s, drawn, _ = draw(helped.url)
    shared = metric(helped.url, "amco_helped_steps_total") - before
    helped.signal_all(signal.SIGCONT)
    lost_steps = (took_s - shared * shared_step_s) / step_s - (STEPS - shared)
    print(
        f"{number.name} after {shared:.0f} steps: {lost_steps:+.1f} steps lost; "
        f"the picture differs by {difference(drawn, picture)}/255"
    )


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--speed-only", action="store_true", help="do not freeze or kill a helper")
    options = parser.parse_args()
    with tempfile.TemporaryDirectory() as folder, contextlib.ExitStack() as stack:
        save_model(folder)
        flags = ["--model", folder, "--nodes", 2, "--policy", "local", "--set", "dtype=float32"]
        helped, alone = (
            stack.enter_context(Serving(*flags, "--set", f"helpers={on}")) for on in (True, False)
        )
        spawning = multiprocessing.get_context("spawn")
        processes = [stack.enter_context(ProcessPoolExecutor(1, spawning)) for _ in range(2)]
        time.sleep(30)  # idle workers time themselves once more
        shared_step_s, step_s, picture = race(helped, alone, processes, folder)
        if options.speed_only:
            return
        for number in (signal.SIGSTOP, signal.SIGKILL):
            lose_helper(helped, number, shared_step_s, step_s, picture)


if __name__ == "__main__":
    main()
