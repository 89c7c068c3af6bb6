"""A queue that alternates among three models, on a real worker that has room for one.

First it times the worker's wait for loads, which is all of its time between drawings, with a cache
and without. Then it watches the worker's memory over 200 switches. Each worker runs in a process of
its own, without Ray.
"""

import argparse
import asyncio
import math
import multiprocessing
import tempfile
import time
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path

import numpy as np
import psutil

from amco_ray.core.queued_batch import QueuedBatch
from amco_ray.runtime.verbosity import set_verbosity
from amco_ray.service.config import load_service
from amco_ray.service.messages import DrawRequest, Lora
from amco_ray.service.worker.worker import Worker
from benchmarks.progress import clocked, counted

MODELS = ("a", "b", "c")
TIMED = {"switches": 18, "steps": 20}
LONG = {"switches": 200, "steps": 1}
ROUNDS = 3
CACHES = {  # only the first holds all three models
    "the default cache": {},
    "max_cached=1": {"max_cached": 1},
    "max_cached=0": {"max_cached": 0},
}


def save_models(folder):
    """Each has a UNet of random weights, which fills some 40 MB."""
    from diffusers import UNet2DConditionModel

    from tests.service.worker import tiny_models

    pipeline = tiny_models.build("plain")
    for name in MODELS:
        wide = {"block_out_channels": (96, 256)}
        pipeline.unet = UNet2DConditionModel.from_config(pipeline.unet.config, **wide)
        pipeline.save_pretrained(folder / "models" / name)
    tiny_models.save_lora(pipeline, folder / "loras" / "style.safetensors")


async def run_queue(folder, settings, switches, steps):
    from amco_ray.service.worker.backends.diffusion.backend import DiffusionBackend

    config = load_service(
        models_dir=Path(folder, "models"),
        loras_dir=Path(folder, "loras"),
        max_loaded=1,
        dtype="float32",
        steps=2,  # for its calibration
        nodes=[{"name": "n", "threads": 1}],
        **settings,
    )
    backend = DiffusionBackend(config, config.node("n"))
    worker = Worker(backend, 1, 600, lambda node: None)
    await worker.start()

    drawn = []
    draw = backend.draw

    def timed_draw(request, on_step):
        started_at = time.monotonic()
        drawings = draw(request, on_step)
        drawing_s = time.monotonic() - started_at
        drawn.append((request.model, drawing_s, psutil.Process().memory_info().rss // 2**20))
        return drawings

    async def outcome_of(batch, request):
        """A reply lists the whole queue, so keeping the replies would look like a leak."""
        return (await worker.run(batch, request)).outcome

    backend.draw = timed_draw
    # The worker starts with the first model. Each batch needs another than the one before.
    models = [MODELS[(index + 1) % len(MODELS)] for index in range(switches)]
    runs = []
    for index, model in enumerate(models):
        request = DrawRequest(
            "a red circle", "", 32, 32, steps, 5.0, (index,), model=model, loras=(Lora("style"),)
        )
        # No batch may overtake another, or the worker would group them by model.
        batch = QueuedBatch(str(index), str(index), 1, request.shape, index, math.inf, 0.0)
        runs.append(outcome_of(batch, request))
    started_at = time.monotonic()
    outcomes = await asyncio.gather(*runs)
    total_s = time.monotonic() - started_at

    drawn_models, drawing_s, memory_mb = zip(*drawn[:switches], strict=True)
    assert set(outcomes) == {"done"} and list(drawn_models) == models
    return {"total_s": total_s, "waiting_s": total_s - sum(drawing_s), "memory_mb": memory_mb}


def run_in_this_process(folder, settings, queue):
    set_verbosity(False)
    return asyncio.run(run_queue(folder, settings, **queue))


def measure(folder, settings, queue):
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as process:
        return process.submit(run_in_this_process, folder, settings, queue).result()


def compare_waits(folder, rounds):
    """The cases take turns. Each ratio is to the time with no cache in the same round."""
    times = {name: [] for name in CACHES}
    for name in counted("Queues", [*CACHES] * rounds):
        result = measure(folder, CACHES[name], TIMED)
        times[name].append((result["waiting_s"], result["total_s"]))
    for name, by_round in times.items():
        waiting_s, total_s = np.median(by_round, axis=0)
        waiting, total = np.median(np.divide(by_round, times["max_cached=0"]), axis=0)
        print(
            f"{name}: {TIMED['switches']} switches wait {waiting_s:.2f} s ({waiting:.2f} of the "
            f"wait with no cache), and end after {total_s:.1f} s ({total:.2f})",
            flush=True,
        )


def watch_memory(folder):
    for name in ("the default cache", "max_cached=1"):
        with clocked(f"Watching memory with {name}"):
            memory_mb = measure(folder, CACHES[name], LONG)["memory_mb"]
        # The most depends on how far a read ahead had come, so the median shows a leak better.
        medians = np.median(np.reshape(memory_mb, (10, -1)), axis=1).round().astype(int).tolist()
        print(
            f"{name}: the median memory in each 20 of 200 switches is {medians} MB, "
            f"and the most is {max(memory_mb)} MB",
            flush=True,
        )


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--rounds", type=int, default=ROUNDS)
    arguments = parser.parse_args()
    set_verbosity(False)
    with tempfile.TemporaryDirectory() as folder:
        save_models(Path(folder))
        compare_waits(Path(folder), arguments.rounds)
        watch_memory(Path(folder))


if __name__ == "__main__":
    main()
