"""One image on two one-core workers, with real diffusion, and with the helper killed or frozen."""

import contextlib
import signal
import tempfile
import threading
import time

import httpx
import numpy as np
from diffusers import UNet2DConditionModel

from tests.builders import difference, opened
from tests.commands import Serving, eventually
from tests.service.harness import metric
from tests.service.worker import tiny_models

STEPS, ROUNDS = 20, 5


def save_model(folder):
    pipeline = tiny_models.build("plain")
    sizes = {"block_out_channels": (96, 192), "sample_size": 32, "layers_per_block": 2}
    pipeline.unet = UNet2DConditionModel.from_config(pipeline.unet.config, **sizes)
    pipeline.save_pretrained(folder)


def draw(url):
    started, body = time.perf_counter(), {"prompt": "a circle", "seed": 1, "steps": STEPS}
    reply = httpx.post(f"{url}/v1/images/generations", json=body, trust_env=False, timeout=None)
    took_s, reply = time.perf_counter() - started, reply.raise_for_status().json()
    return took_s, opened(reply["data"][0]["b64_json"]), reply["amco"]["images"][0]


def main():
    with tempfile.TemporaryDirectory() as folder, contextlib.ExitStack() as stack:
        save_model(folder)
        flags = ["--model", folder, "--nodes", 2, "--policy", "local", "--set", "dtype=float32"]
        helped, alone = (
            stack.enter_context(Serving(*flags, "--set", f"helpers={on}")) for on in (True, False)
        )
        time.sleep(30)  # idle workers time themselves once more
        runs = [(draw(helped.url), draw(alone.url)) for _ in range(ROUNDS + 1)][1:]
        helped_s, alone_s = (np.array([run[side][0] for run in runs]) for side in (0, 1))
        share = metric(helped.url, "amco_helped_steps_total") / (ROUNDS + 1) / (STEPS + 1)
        step_s, picture = np.median(alone_s) / STEPS, runs[0][1][1]
        apart = max(difference(run[0][1], picture) for run in runs)
        print(f"{share:.0%} of the steps were shared")
        print(f"a step takes {step_s:.2f} s alone; the pictures differ by at most {apart}/255")
        print(f"{np.median(alone_s / helped_s):.2f} times as fast {(alone_s / helped_s).round(2)}")

        for number in (signal.SIGSTOP, signal.SIGKILL):
            eventually(lambda: draw(helped.url)[2]["helpers"], timeout_s=300)
            (helper,) = [p for p in helped.family() if "worker-node-1" in " ".join(p.cmdline())]
            threading.Timer(np.median(helped_s) / 2, helper.send_signal, [number]).start()
            before = metric(helped.url, "amco_helped_steps_total")
            took_s, drawn, _ = draw(helped.url)
            shared = metric(helped.url, "amco_helped_steps_total") - before
            helped.signal_all(signal.SIGCONT)
            extra = (took_s - shared * np.median(helped_s) / STEPS) / step_s - (STEPS - shared)
            print(
                f"{number.name} after {shared:.0f} steps: {extra:+.1f} steps lost; "
                f"the picture differs by {difference(drawn, picture)}/255"
            )


if __name__ == "__main__":
    main()
