"""Random-weight models of each kind that the service loads."""

import re

import torch
from diffusers import (
    AutoencoderKL,
    AutoencoderTiny,
    EulerDiscreteScheduler,
    FlowMatchEulerDiscreteScheduler,
    FluxPipeline,
    FluxTransformer2DModel,
    LatentConsistencyModelPipeline,
    LCMScheduler,
    PNDMScheduler,
    SD3Transformer2DModel,
    StableDiffusion3Pipeline,
    StableDiffusionInpaintPipeline,
    StableDiffusionPipeline,
    StableDiffusionXLPipeline,
    UNet2DConditionModel,
)
from diffusers.pipelines.stable_diffusion import StableDiffusionSafetyChecker
from safetensors.torch import save_file
from transformers import (
    CLIPConfig,
    CLIPImageProcessorPil,
    CLIPTextConfig,
    CLIPTextModel,
    CLIPTextModelWithProjection,
    T5Config,
    T5EncoderModel,
)

from amco_ray.experiments.demo_model.architecture import build_tokenizer

CLIP = {
    "hidden_size": 16,
    "intermediate_size": 16,
    "num_hidden_layers": 2,
    "num_attention_heads": 2,
}


def build(kind, seed=0):
    """`plain`, `inpainting`, `lcm`, `xl`, `sd3` or `flux`.

    Also `v` and `zero-snr`, which predict v, and `checked`, which flags everything.
    """
    torch.manual_seed(seed)
    tokenizer = build_tokenizer()
    xl = kind == "xl"
    ids = {
        f"{name}_token_id": getattr(tokenizer, f"{name}_token_id") for name in ("bos", "eos", "pad")
    }
    text = CLIPTextConfig(vocab_size=len(tokenizer), projection_dim=16, **CLIP, **ids)
    sizes = {"block_out_channels": (8, 16), "norm_num_groups": 4, "layers_per_block": 1}
    if kind in ("sd3", "flux"):
        return _transformer_pipeline(kind, tokenizer, text, sizes)
    added = {"addition_embed_type": "text_time", "addition_time_embed_dim": 4}
    parts = {
        "tokenizer": tokenizer,
        "text_encoder": CLIPTextModel(text),
        "vae": AutoencoderKL(
            down_block_types=("DownEncoderBlock2D",) * 2,
            up_block_types=("UpDecoderBlock2D",) * 2,
            **sizes,
        ),
        "unet": UNet2DConditionModel(
            sample_size=16,
            in_channels=9 if kind == "inpainting" else 4,
            down_block_types=("CrossAttnDownBlock2D", "DownBlock2D"),
            up_block_types=("UpBlock2D", "CrossAttnUpBlock2D"),
            cross_attention_dim=32 if xl else 16,
            attention_head_dim=2,
            time_cond_proj_dim=8 if kind == "lcm" else None,
            **sizes,
            **(added | {"projection_class_embeddings_input_dim": 6 * 4 + 16} if xl else {}),
        ),
    }
    if xl:
        second = {"tokenizer_2": tokenizer, "text_encoder_2": CLIPTextModelWithProjection(text)}
        return StableDiffusionXLPipeline(
            scheduler=EulerDiscreteScheduler(steps_offset=1), **parts, **second
        )
    if kind == "lcm":
        unchecked = {"safety_checker": None, "feature_extractor": None}
        return LatentConsistencyModelPipeline(scheduler=LCMScheduler(), **parts, **unchecked)
    checker = extractor = None
    if kind == "checked":
        vision = CLIP | {"image_size": 32, "patch_size": 16}
        checker = StableDiffusionSafetyChecker(CLIPConfig(vision_config=vision, projection_dim=16))
        checker.concept_embeds_weights.data.fill_(-2)
        extractor = CLIPImageProcessorPil(size=32, crop_size=32)
    pipeline = StableDiffusionInpaintPipeline if kind == "inpainting" else StableDiffusionPipeline
    scheduler = PNDMScheduler(skip_prk_steps=True, steps_offset=1)
    if kind in ("v", "zero-snr"):
        scheduler = EulerDiscreteScheduler(
            beta_start=0.00085,
            beta_end=0.012,
            beta_schedule="scaled_linear",
            prediction_type="v_prediction",
            rescale_betas_zero_snr=kind == "zero-snr",
            timestep_spacing="trailing" if kind == "zero-snr" else "linspace",
            steps_offset=1,
        )
    return pipeline(
        scheduler=scheduler,
        safety_checker=checker,
        feature_extractor=extractor,
        requires_safety_checker=False,
        **parts,
    )


def build_taesd():
    return AutoencoderTiny(
        encoder_block_out_channels=(8, 8),
        decoder_block_out_channels=(8, 8),
        num_encoder_blocks=(1, 1),
        num_decoder_blocks=(1, 1),
    )


def _transformer_pipeline(kind, tokenizer, text, sizes):
    blocks = {
        "down_block_types": ("DownEncoderBlock2D",) * 2,
        "up_block_types": ("UpDecoderBlock2D",) * 2,
    }
    t5 = T5Config(vocab_size=len(tokenizer), d_model=32, d_kv=4, d_ff=8, num_layers=1, num_heads=2)
    heads = {"num_layers": 1, "attention_head_dim": 8, "num_attention_heads": 2}
    parts = {
        "scheduler": FlowMatchEulerDiscreteScheduler(),
        "vae": AutoencoderKL(
            shift_factor=0.1, latent_channels=16 if kind == "sd3" else 4, **blocks, **sizes
        ),
        "tokenizer": tokenizer,
        "tokenizer_2": tokenizer,
    }
    if kind == "flux":
        transformer = FluxTransformer2DModel(
            in_channels=16,
            num_single_layers=1,
            joint_attention_dim=32,
            pooled_projection_dim=16,
            guidance_embeds=True,
            axes_dims_rope=(2, 2, 4),
            **heads,
        )
        encoders = {
            "text_encoder": CLIPTextModel(text),
            "text_encoder_2": T5EncoderModel(t5).eval(),
        }
        return FluxPipeline(transformer=transformer, **encoders, **parts)
    transformer = SD3Transformer2DModel(
        sample_size=16,
        in_channels=16,
        out_channels=16,
        joint_attention_dim=32,
        caption_projection_dim=16,
        pooled_projection_dim=32,
        pos_embed_max_size=32,
        **heads,
    )
    return StableDiffusion3Pipeline(
        transformer=transformer,
        text_encoder=CLIPTextModelWithProjection(text),
        text_encoder_2=CLIPTextModelWithProjection(text),
        text_encoder_3=T5EncoderModel(t5).eval(),
        tokenizer_3=tokenizer,
        **parts,
    )


def save_lora(pipeline, path, seed=0, kohya=False, parts=("unet", "transformer", "text_encoder")):
    """A strong random LoRA on some attention layers, in diffusers' layout or in kohya's."""
    generator = torch.Generator().manual_seed(seed)
    tensors = {}
    for part in parts:
        model = getattr(pipeline, part, None)
        for name, layer in model.named_modules() if model else ():
            if not name.endswith(("to_q", "to_v", "v_proj", "out_proj")):
                continue
            down = torch.randn(2, layer.in_features, generator=generator)
            up = torch.randn(layer.out_features, 2, generator=generator) / 2
            if part == "text_encoder":
                name = f"text_model.{name.removeprefix('text_model.')}"
            if kohya:
                stem = f"lora_{'te' if part == 'text_encoder' else part}_{name.replace('.', '_')}"
                tensors |= {f"{stem}.lora_down.weight": down, f"{stem}.lora_up.weight": 2 * up}
                tensors[f"{stem}.alpha"] = torch.tensor(1.0)  # half the rank, so half the strength
            else:
                stem = f"{part}.{name}"
                tensors |= {f"{stem}.lora_A.weight": down, f"{stem}.lora_B.weight": up}
    path.parent.mkdir(parents=True, exist_ok=True)
    save_file(tensors, path)


# From diffusers' names to the original checkpoints', for two levels of one layer each.
UNET_NAMES = [
    (r"^time_embedding.linear_(\d)", lambda m: f"time_embed.{2 * int(m[1]) - 2}"),
    (r"^add_embedding.linear_(\d)", lambda m: f"label_emb.0.{2 * int(m[1]) - 2}"),
    (r"^conv_in", "input_blocks.0.0"),
    (r"^conv_norm_out", "out.0"),
    (r"^conv_out", "out.2"),
    (r"(resnets.\d).norm1", r"\1.in_layers.0"),
    (r"(resnets.\d).conv1", r"\1.in_layers.2"),
    (r"(resnets.\d).norm2", r"\1.out_layers.0"),
    (r"(resnets.\d).conv2", r"\1.out_layers.3"),
    (r"time_emb_proj", "emb_layers.1"),
    (r"conv_shortcut", "skip_connection"),
    (r"down_blocks.0.downsamplers.0.conv", "input_blocks.2.0.op"),
    (r"up_blocks.0.upsamplers.0", "output_blocks.1.1"),
    (
        r"down_blocks.(\d).([ra])\w+.0",
        lambda m: f"input_blocks.{2 * int(m[1]) + 1}.{'ra'.index(m[2])}",
    ),
    (
        r"up_blocks.(\d).([ra])\w+.(\d)",
        lambda m: f"output_blocks.{2 * int(m[1]) + int(m[3])}.{'ra'.index(m[2])}",
    ),
    (r"mid_block.([ra])\w+.(\d)", lambda m: f"middle_block.{2 * int(m[2]) + 'ra'.index(m[1])}"),
]
_VAE = [
    (r"conv_norm_out", "norm_out"),
    (r"conv_shortcut", "nin_shortcut"),
    (r"mid_block.attentions.0", "mid.attn_1"),
    (r"mid_block.resnets.(\d)", lambda m: f"mid.block_{int(m[1]) + 1}"),
    (r"down_blocks", "down"),
    (r"resnets", "block"),
    (r"samplers.0", "sample"),
    (r"group_norm", "norm"),
    (r"to_out.0", "proj_out"),
    (r"to_([qkv])", r"\1"),
]


def save_single_file(pipeline, path, markers=()):
    """One .safetensors file in the layout that SD 1.5 checkpoints are shared in."""
    tensors = {name: torch.zeros(0) for name in markers}
    text_rules = [(r"^(text_model\.)?", "text_model.")]
    for prefix, part in (
        ("model.diffusion_model.", renamed(pipeline.unet, UNET_NAMES)),
        ("first_stage_model.", original_vae_tensors(pipeline.vae)),
        ("cond_stage_model.transformer.", renamed(pipeline.text_encoder, text_rules)),
    ):
        tensors |= {prefix + name: tensor for name, tensor in part.items()}
    save_file(tensors, path)


def original_vae_tensors(vae):
    """In the layout that VAEs are shared in, where attention is made of convolutions."""
    last_level = len(vae.config.block_out_channels) - 1
    rules = [*_VAE, (r"up_blocks.(\d)", lambda m: f"up.{last_level - int(m[1])}")]
    return {
        name: tensor[..., None, None] if "attn_1" in name and tensor.ndim == 2 else tensor
        for name, tensor in renamed(vae, rules).items()
    }


def renamed(model, rules):
    tensors = {}
    for name, tensor in model.state_dict().items():
        for pattern, replacement in rules:
            name = re.sub(pattern, replacement, name)
        tensors[name] = tensor
    return tensors
