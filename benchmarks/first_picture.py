"""From a request to its picture, for a full-size single file that is not loaded, beside ComfyUI.

The file has SD 1.5's architecture and random weights in float16, as most are shared. Both programs
compute in float32 on every core, and take turns. Each holds a small model before its turn, and the
file is in the system's cache. Needs ComfyUI, which `make test-comfyui` installs, and about 14 GB.
"""

import argparse
import contextlib
import functools
import itertools
import tempfile
import time
from pathlib import Path

import httpx
import numpy as np
import torch

from amco_ray.runtime.embedded import usable_cores
from benchmarks.progress import counted
from benchmarks.sd15 import build_unet
from tests.builders import difference, opened
from tests.comfyui import small_model
from tests.comfyui.server import graph_for, require_comfyui, running_comfyui
from tests.commands import Serving
from tests.service.worker import model_files, tiny_models

REQUEST = {
    "negative_prompt": "blurry",
    "guidance_scale": 4,
    "sampler": "euler",
    "scheduler": "normal",
}
TOUCHED_BYTES = 5 * 2**30  # more than the model takes in float32
SETTLING_S = 15  # an idle worker times itself once more, which would slow either program's turn
SMALL = {"model": "small", "size": "32x32", "steps": 1}
# SD 1.5 has three input and three output blocks on each level. Its lowest has no attention.
FULL_UNET_NAMES = [
    (r"down_blocks.(\d).downsamplers.0.conv", lambda m: f"input_blocks.{3 * int(m[1]) + 3}.0.op"),
    (r"up_blocks.0.upsamplers.0", "output_blocks.2.1"),
    (r"up_blocks.(\d).upsamplers.0", lambda m: f"output_blocks.{3 * int(m[1]) + 2}.2"),
]


def full_unet_tensors(unet):
    def block(match):
        side, level, kind, layer = match.groups()
        place = 3 * int(level) + int(layer)
        name = f"input_blocks.{place + 1}" if side == "down" else f"output_blocks.{place}"
        return f"{name}.{'ra'.index(kind)}"

    layer_rules = [rule for rule in tiny_models.UNET_NAMES if "_blocks" not in rule[0]]
    block_rule = (r"(down|up)_blocks.(\d).([ra])\w+.(\d)", block)
    return tiny_models.renamed(unet, [*layer_rules, *FULL_UNET_NAMES, block_rule])


def save_models(folder):
    """Each file's configs go beside it, in a folder that has no weights."""
    checkpoints = folder / "checkpoints"
    pipeline = small_model.build_pipeline()
    tensors = model_files.checkpoint_tensors(pipeline)
    for name in ("small", "full"):
        if name == "full":
            pipeline.unet = build_unet()
            tensors = {key: each for key, each in tensors.items() if model_files.UNET not in key}
            tensors |= model_files.prefixed(model_files.UNET, full_unet_tensors(pipeline.unet))
        configs = folder / "diffusers" / f"{name} configs"
        pipeline.save_config(configs)
        pipeline.tokenizer.save_pretrained(configs / "tokenizer")
        pipeline.text_encoder.config.save_pretrained(configs / "text_encoder")
        for part in ("unet", "vae", "scheduler"):
            getattr(pipeline, part).save_config(configs / part)
        halved = {key: tensor.to(torch.float16) for key, tensor in tensors.items()}
        model_files.save(halved, checkpoints / f"{name}.safetensors")


def touch_free_memory():
    """Fill some free RAM, and free it again.

    A virtual machine may hand RAM that has been free for a while back to its host, and is then
    several times slower to fill it. That would time the host, and only for a program that frees.
    """
    blocks = [bytearray(b"1") * 2**23 for _ in range(TOUCHED_BYTES // 2**23)]
    blocks.clear()


def race(programs, full, rounds, touch):
    """For each program and round: the seconds of the first picture, and of the next.

    `with programs[name]() as draw` lasts for one turn.
    """
    seconds = {name: [] for name in programs}
    seeds = itertools.count()
    apart = 0
    for turn in counted("Rounds", range(rounds + 1)):
        # ComfyUI would answer a repeated seed or prompt from its cache.
        requests = [
            REQUEST | model | {"seed": seed, "prompt": f"a red fox, number {seed}"}
            for model, seed in zip((full, full, SMALL), seeds, strict=False)
        ]
        first_pictures = []
        for name in list(programs)[:: -1 if turn % 2 else 1]:
            with programs[name]() as draw:
                if touch:
                    touch_free_memory()
                timed = [timed_draw(draw, request) for request in requests]
            seconds[name].append([took_s for took_s, _ in timed[:2]])
            first_pictures.append(timed[0][1])
        apart = max(apart, difference(*first_pictures))
    # The first round reads the file into the system's cache, for whichever goes first.
    return {name: np.array(own[1:]) for name, own in seconds.items()}, apart


def timed_draw(draw, request):
    started = time.perf_counter()
    picture = draw(request)
    return time.perf_counter() - started, picture


def warmed_up(draw):
    draw(REQUEST | SMALL | {"seed": 0, "prompt": "a warm-up"})
    time.sleep(SETTLING_S)
    return draw


@contextlib.contextmanager
def started_amco(models):
    flags = ["--models", models, "--model", "small", "--nodes", 1]
    for setting in ("dtype=float32", "max_loaded=1", "max_cached=0", "max_batch=1", "steps=1"):
        flags += ["--set", setting]
    flags += ["--set", "deadline_per_image_s=3000", "--set", "stall_s=600"]
    with (
        Serving(*flags) as service,
        httpx.Client(base_url=service.url, trust_env=False, timeout=None) as http,
    ):

        def draw(request):
            reply = http.post("/v1/images/generations", json=request).raise_for_status()
            return opened(reply.json()["data"][0]["b64_json"])

        yield warmed_up(draw)


@contextlib.contextmanager
def started_comfyui(models, scratch):
    with running_comfyui(models, scratch, threads=usable_cores()) as comfyui:
        yield warmed_up(lambda request: comfyui.queue(graph_for(request), poll_s=0.05)())


def measure(models, scratch, full, options):
    programs = {
        "amco-ray": functools.partial(started_amco, models),
        "ComfyUI": functools.partial(started_comfyui, models, scratch),
    }
    with contextlib.ExitStack() as stack:
        if not options.restart:
            programs = {
                name: functools.partial(contextlib.nullcontext, stack.enter_context(start()))
                for name, start in programs.items()
            }
        seconds, apart = race(programs, full, options.rounds, options.touch_memory)

    for name, own in seconds.items():
        first_s, next_s = np.median(own, axis=0)
        print(f"{name}: {first_s:.1f} s {own[:, 0].round(1)}, and {next_s:.1f} s once it is loaded")
    ratios = seconds["amco-ray"][:, 0] / seconds["ComfyUI"][:, 0]
    print(f"the first picture takes {np.median(ratios):.2f} of ComfyUI's time {ratios.round(2)}")
    print(f"the pictures differ by at most {apart}/255")


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--models", type=Path, help="a folder in which to keep the models' 3 GB")
    parser.add_argument("--size", default="256x256")
    parser.add_argument("--steps", type=int, default=1)
    parser.add_argument("--rounds", type=int, default=5)
    parser.add_argument(
        "--touch-memory", action="store_true", help="fill and free 5 GB before each program's turn"
    )
    parser.add_argument(
        "--restart", action="store_true", help="start each program anew for each of its turns"
    )
    options = parser.parse_args()
    require_comfyui()
    with tempfile.TemporaryDirectory() as scratch:
        models = options.models or Path(scratch) / "models"
        if not (models / "checkpoints" / "full.safetensors").exists():
            save_models(models)
        full = {"model": "full", "size": options.size, "steps": options.steps}
        # A size far from the model's own would be drawn at that, and then resized.
        for request in (SMALL, full):
            sidecar = models / "checkpoints" / f"{request['model']}.amco.yaml"
            sidecar.write_text(f"size: {request['size']}\n")
        measure(models.resolve(), Path(scratch), full, options)


if __name__ == "__main__":
    main()
