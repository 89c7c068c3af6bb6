"""SD 1.5's full architecture with random weights, served with the defaults and in float32.

The two services take turns. Takes about 12 GB.
"""

import contextlib
import tempfile
import time

import httpx
import numpy as np
from diffusers import AutoencoderKL, PNDMScheduler, StableDiffusionPipeline, UNet2DConditionModel
from transformers import CLIPTextConfig, CLIPTextModel

from amco_ray.experiments.demo_model.architecture import build_tokenizer
from tests.commands import Serving

STEPS, ROUNDS = 3, 3


def build_unet():
    return UNet2DConditionModel(sample_size=64, cross_attention_dim=768)


def build_vae():
    return AutoencoderKL(
        down_block_types=("DownEncoderBlock2D",) * 4,
        up_block_types=("UpDecoderBlock2D",) * 4,
        block_out_channels=(128, 256, 512, 512),
        layers_per_block=2,
        sample_size=512,
    )


def save_model(folder):
    tokenizer = build_tokenizer()
    tokenizer.model_max_length = 77
    text = CLIPTextConfig(hidden_size=768, intermediate_size=3072, num_attention_heads=12)
    unet, vae = build_unet(), build_vae()
    scheduler = PNDMScheduler(skip_prk_steps=True, steps_offset=1)
    parts = (vae, CLIPTextModel(text), tokenizer, unet, scheduler, None, None)
    StableDiffusionPipeline(*parts, requires_safety_checker=False).save_pretrained(folder)


def main():
    with tempfile.TemporaryDirectory() as folder, contextlib.ExitStack() as stack:
        save_model(folder)
        flags = ["--model", folder, "--nodes", 1]
        services = [
            stack.enter_context(Serving(*flags, *more)) for more in ([], ["--set", "dtype=float32"])
        ]
        http, times = httpx.Client(trust_env=False, timeout=None), [[], []]
        for _ in range(ROUNDS):
            for service, own in zip(services, times, strict=True):
                started, body = time.perf_counter(), {"prompt": "a lighthouse", "steps": STEPS}
                http.post(f"{service.url}/v1/images/generations", json=body).raise_for_status()
                own.append(time.perf_counter() - started)
        for service, own in zip(services, times, strict=True):
            device = http.get(f"{service.url}/v1/cluster").json()["nodes"][0]["device"]
            print(f"{device}: {np.round(own, 1)} s for a 512x512 image of {STEPS} steps")
    print(f"the defaults are {np.median(np.divide(*times[::-1])):.2f} times as fast")


if __name__ == "__main__":
    main()
