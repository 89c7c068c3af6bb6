"""Train the demo model: `python -m amco_ray.experiments.demo_model.train OUT`.

With `--loras`, it trains the LoRAs for the shipped model instead.
"""

import sys
import time
from collections.abc import Callable, Iterable
from pathlib import Path

import numpy as np
import torch
import typer
from diffusers import AutoencoderKL, StableDiffusionPipeline
from peft import LoraConfig, get_peft_model_state_dict
from torch.nn import functional

from amco_ray.assets import DEMO_MODEL
from amco_ray.experiments.demo_model.architecture import build_pipeline
from amco_ray.experiments.demo_model.scenes import PHRASINGS, STYLES, Scene

_SCENES = 12_000
_BATCH = 32
_PHRASING_ODDS = (0.6, 0.15, 0.15, 0.05, 0.05)
_EMPTY_PROMPT_ODDS = 0.1  # classifier-free guidance needs an unconditional model too


def _pixels(scenes: Iterable[Scene], rng: np.random.Generator, style: str = "") -> torch.Tensor:
    stack = np.stack([np.asarray(scene.draw(rng, style)) for scene in scenes])
    return torch.from_numpy(stack).permute(0, 3, 1, 2) / 127.5 - 1


def _fit(
    name: str, parameters: list[torch.nn.Parameter], loss: Callable[[], torch.Tensor], steps: int
) -> None:
    optimiser = torch.optim.AdamW(parameters, betas=(0.9, 0.99), fused=True)
    schedule = torch.optim.lr_scheduler.OneCycleLR(
        optimiser, 2e-3, total_steps=steps, pct_start=0.05, cycle_momentum=False
    )
    started = time.monotonic()
    losses = []
    for step in range(1, steps + 1):
        with torch.autocast("cpu", torch.bfloat16):
            value = loss()
        optimiser.zero_grad()
        value.backward()
        torch.nn.utils.clip_grad_norm_(parameters, 1.0)
        optimiser.step()
        schedule.step()
        losses.append(value.item())
        if step % 200 == 0 or step == steps:
            elapsed_s = time.monotonic() - started
            mean = np.mean(losses[-200:])
            print(f"{name} {step}/{steps} loss {mean:.4f} {elapsed_s:.0f} s", file=sys.stderr)


def _train_vae(vae: AutoencoderKL, steps: int, rng: np.random.Generator) -> None:
    def loss() -> torch.Tensor:
        pixels = _pixels((Scene.random(rng) for _ in range(8)), rng)
        posterior = vae.encode(pixels).latent_dist
        restored = vae.decode(posterior.sample()).sample.float()
        error = functional.l1_loss(restored, pixels) + functional.mse_loss(restored, pixels)
        return error + 1e-6 * posterior.kl().mean()

    _fit("vae", list(vae.parameters()), loss, steps)


@torch.no_grad()
def _encode(
    vae: AutoencoderKL, scenes: list[Scene], rng: np.random.Generator, style: str
) -> torch.Tensor:
    """The scenes' latents, scaled to unit variance.

    With no `style`, the scale is measured, and kept in the VAE's config. A LoRA uses that one.
    """
    batches = (scenes[start : start + 50] for start in range(0, len(scenes), 50))
    latents = torch.cat(
        [vae.encode(_pixels(batch, rng, style)).latent_dist.mean for batch in batches]
    )
    if not style:
        vae.register_to_config(scaling_factor=1 / latents.std().item())
    return latents * vae.config.scaling_factor


def _train_denoiser(
    pipe: StableDiffusionPipeline, steps: int, rng: np.random.Generator, style: str = ""
) -> None:
    scenes = [Scene.random(rng) for _ in range(_SCENES // 10 + 1 if style else _SCENES)]
    latents = _encode(pipe.vae, scenes, rng, style)

    def describe(scene: Scene) -> str:
        if rng.random() < _EMPTY_PROMPT_ODDS:
            return ""
        return scene.prompt(rng.choice(PHRASINGS, p=_PHRASING_ODDS))

    def loss() -> torch.Tensor:
        picked = rng.integers(len(scenes), size=_BATCH)
        prompts = [describe(scenes[index]) for index in picked]
        ids = pipe.tokenizer(prompts, padding="max_length", return_tensors="pt").input_ids
        clean = latents[picked]
        noise = torch.randn_like(clean)
        # Colour and shape are settled at high noise, so that is where most samples go.
        timesteps = (torch.rand(_BATCH) ** 0.5 * 1000).long().clamp(max=999)
        noisy = pipe.scheduler.add_noise(clean, noise, timesteps)
        predicted = pipe.unet(noisy, timesteps, pipe.text_encoder(ids)[0]).sample.float()
        return functional.mse_loss(predicted, pipe.scheduler.get_velocity(clean, noise, timesteps))

    parameters = [*pipe.unet.parameters(), *pipe.text_encoder.parameters()]
    trainable = [parameter for parameter in parameters if parameter.requires_grad]
    _fit(style or "unet", trainable, loss, steps)


def _train_lora(out: Path, style: str, steps: int, rng: np.random.Generator) -> None:
    pipe = StableDiffusionPipeline.from_pretrained(DEMO_MODEL, dtype=torch.float32)
    pipe.text_encoder.requires_grad_(False)
    pipe.unet.add_adapter(LoraConfig(r=4, lora_alpha=4, target_modules=["conv1", "conv2"]))
    _train_denoiser(pipe, steps, rng, style)
    layers = {name: weight.half() for name, weight in get_peft_model_state_dict(pipe.unet).items()}
    pipe.save_lora_weights(out, unet_lora_layers=layers, weight_name=f"{style}.safetensors")


def main(
    out: Path,
    vae_steps: int = 3000,
    unet_steps: int = 9000,
    seed: int = 0,
    loras: bool = False,
    lora_steps: int = 400,
) -> None:
    """Train the VAE, then the UNet with its text encoder, and save them in diffusers' format."""
    torch.manual_seed(seed)
    rng = np.random.default_rng(seed)
    if loras:
        for style in STYLES:
            _train_lora(out, style, lora_steps, rng)
        return
    pipe = build_pipeline()
    pipe.vae.to(memory_format=torch.channels_last)
    _train_vae(pipe.vae, vae_steps, rng)
    pipe.vae.to(memory_format=torch.contiguous_format)
    _train_denoiser(pipe, unet_steps, rng)
    for part in (pipe.vae, pipe.unet, pipe.text_encoder):
        part.half()
    pipe.save_pretrained(out)


if __name__ == "__main__":
    typer.run(main)
