"""The smallest random-weight model that ComfyUI takes for SD 1.5.

It knows that family by a UNet of 320 channels and a context of 768, and insists on the real
shapes of the text encoder and the VAE.
"""

from pathlib import Path
from typing import NamedTuple

import torch
from diffusers import AutoencoderKL, PNDMScheduler, StableDiffusionPipeline, UNet2DConditionModel
from transformers import CLIPTextConfig, CLIPTextModel, CLIPTokenizer

from tests.comfyui.server import PROGRAM
from tests.service.worker import lora_files, tiny_models

SIDE = 32


def build_vae(seed):
    torch.manual_seed(seed)
    return AutoencoderKL(
        down_block_types=("DownEncoderBlock2D",) * 4,
        up_block_types=("UpDecoderBlock2D",) * 4,
        block_out_channels=(128, 256, 512, 512),
        layers_per_block=2,
    )


def build_pipeline():
    vae = build_vae(seed=0)
    unet = UNet2DConditionModel(
        sample_size=SIDE // 8,
        down_block_types=("CrossAttnDownBlock2D", "DownBlock2D"),
        up_block_types=("UpBlock2D", "CrossAttnUpBlock2D"),
        block_out_channels=(320, 320),
        layers_per_block=1,
        cross_attention_dim=768,
    )
    # As they start out, these layers would hardly let the prompt show in the picture.
    for name, parameter in unet.named_parameters():
        if name.endswith(("attn2.to_out.0.weight", "proj_out.weight")):
            parameter.data *= 4
    unet.conv_out.weight.data *= 6  # and this one would hardly let the sampler show
    text = CLIPTextConfig(hidden_size=768, intermediate_size=3072, num_attention_heads=12)
    betas = {"beta_start": 0.00085, "beta_end": 0.012, "beta_schedule": "scaled_linear"}
    return StableDiffusionPipeline(
        vae=vae,
        unet=unet,
        text_encoder=CLIPTextModel(text),
        tokenizer=CLIPTokenizer.from_pretrained(
            PROGRAM / "comfy" / "sd1_tokenizer", model_max_length=77
        ),
        scheduler=PNDMScheduler(skip_prk_steps=True, steps_offset=1, **betas),
        safety_checker=None,
        feature_extractor=None,
        requires_safety_checker=False,
    )


class Files(NamedTuple):
    models: Path
    """Laid out as ComfyUI's own models folder is."""
    configs: Path
    pipeline: object


def save_files(root):
    models = root / "models"
    for folder in ("checkpoints", "loras/styles", "vae", "embeddings"):
        (models / folder).mkdir(parents=True)
    pipeline = build_pipeline()
    pipeline.save_pretrained(root / "configs")
    tiny_models.save_single_file(pipeline, models / "checkpoints" / "small.safetensors")
    v_prediction = models / "checkpoints" / "small-v.safetensors"
    tiny_models.save_single_file(pipeline, v_prediction, markers=("v_pred", "ztsnr"))
    other_vae = tiny_models.original_vae_tensors(build_vae(seed=1))
    torch.save({"state_dict": other_vae}, models / "vae" / "other.vae.pt")
    vectors = 0.05 * torch.randn(3, 768)
    torch.save({"string_to_param": {"*": vectors}}, models / "embeddings" / "mystyle.pt")
    lora = models / "loras" / "styles" / "ink.safetensors"
    lora_files.save_kohya_lora(pipeline, lora, next(iter(lora_files.KINDS)))
    return Files(models, root / "configs", pipeline)
