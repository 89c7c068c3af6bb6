"""Serve SD 1.5's full architecture, with random weights, for one step. Takes about 10 GB."""

import tempfile

import openai
from diffusers import AutoencoderKL, PNDMScheduler, StableDiffusionPipeline, UNet2DConditionModel
from transformers import CLIPTextConfig, CLIPTextModel

from amco_ray.experiments.demo_model.architecture import build_tokenizer
from tests.builders import opened
from tests.commands import Serving


def save_model(folder):
    tokenizer = build_tokenizer()
    tokenizer.model_max_length = 77
    text = CLIPTextConfig(hidden_size=768, intermediate_size=3072, num_attention_heads=12)
    unet = UNet2DConditionModel(sample_size=64, cross_attention_dim=768)
    print(f"UNet: {unet.num_parameters():,} parameters")
    vae = AutoencoderKL(
        down_block_types=("DownEncoderBlock2D",) * 4,
        up_block_types=("UpDecoderBlock2D",) * 4,
        block_out_channels=(128, 256, 512, 512),
        layers_per_block=2,
        sample_size=512,
    )
    scheduler = PNDMScheduler(skip_prk_steps=True, steps_offset=1)
    parts = (vae, CLIPTextModel(text), tokenizer, unet, scheduler, None, None)
    StableDiffusionPipeline(*parts, requires_safety_checker=False).save_pretrained(folder)


def main():
    with tempfile.TemporaryDirectory() as folder:
        save_model(folder)
        with Serving("--model", folder, "--nodes", 1, "--set", "steps=1") as serving:
            client = openai.OpenAI(base_url=f"{serving.url}/v1", api_key="unused")
            reply = client.images.generate(prompt="a lighthouse")
    print(opened(reply.data[0].b64_json).size, reply.amco)


if __name__ == "__main__":
    main()
