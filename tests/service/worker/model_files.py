"""Model files in the forms that people download, made from tiny models or from headers alone."""

import json
import math
import re
import shutil
import struct

import torch
from safetensors.torch import load_file, save_file

from tests.service.worker.tiny_models import UNET_NAMES, original_vae_tensors, renamed

UNET = "model.diffusion_model."


def hollow(path, shapes, metadata=None):
    """A safetensors file of zeros."""
    header = {"__metadata__": metadata or {}}
    size = 0
    for name, shape in shapes.items():
        end = size + 2 * math.prod(shape)
        header[name] = {"dtype": "F16", "shape": shape, "data_offsets": [size, end]}
        size = end
    text = json.dumps(header).encode()
    path.parent.mkdir(parents=True, exist_ok=True)
    with path.open("wb") as file:
        file.write(struct.pack("<Q", len(text)) + text)
        file.truncate(8 + len(text) + size)
    return path


def unet_shapes(kind, in_channels=4):
    """The tensors that tell a real `sd1`, `sd2` or `sdxl` checkpoint, at their real widths."""
    text_width = {"sd1": 768, "sd2": 1024, "sdxl": 2048}[kind]
    shapes = {
        f"{UNET}input_blocks.0.0.weight": [320, in_channels, 3, 3],
        f"{UNET}input_blocks.4.1.transformer_blocks.0.attn2.to_k.weight": [640, text_width],
        "first_stage_model.decoder.conv_in.weight": [512, 4, 3, 3],
    }
    clip = "transformer.text_model.embeddings.token_embedding.weight"
    if kind == "sd1":
        return shapes | {f"cond_stage_model.{clip}": [1, 768]}
    if kind == "sd2":
        return shapes | {"cond_stage_model.model.token_embedding.weight": [1, 1024]}
    return shapes | {
        f"{UNET}label_emb.0.0.weight": [1, 2816],
        f"conditioner.embedders.0.{clip}": [1, 768],
        "conditioner.embedders.1.model.token_embedding.weight": [1, 1280],
    }


def write_json(path, **values):
    """Adds to what the file holds."""
    path.parent.mkdir(parents=True, exist_ok=True)
    path.write_text(json.dumps((json.loads(path.read_text()) if path.exists() else {}) | values))


def unet_configs(folder, kind, in_channels=4, sample_size=64, **scheduler):
    """A folder without weights, as the Hub's cache has it, for the same kinds."""
    xl = kind == "sdxl"
    parts = {"text_encoder": ["transformers", "CLIPTextModel"]}
    if xl:
        parts["text_encoder_2"] = ["transformers", "CLIPTextModelWithProjection"]
    pipeline = "StableDiffusionXLPipeline" if xl else "StableDiffusionPipeline"
    write_json(folder / "model_index.json", _class_name=pipeline, **parts)
    for part in parts:
        write_json(folder / part / "config.json")
    write_json(
        folder / "unet" / "config.json",
        block_out_channels=[320, 640, 1280],
        in_channels=in_channels,
        cross_attention_dim={"sd1": 768, "sd2": 1024, "sdxl": 2048}[kind],
        sample_size=sample_size,
    )
    write_json(folder / "vae" / "config.json", block_out_channels=[128, 256, 512, 512])
    write_json(folder / "scheduler" / "scheduler_config.json", **scheduler)
    return folder


def copy_configs(source, target):
    return shutil.copytree(source, target, ignore=shutil.ignore_patterns("*.safetensors"))


def snapshot_in(cache, repository):
    """Where the Hub's cache keeps a repository's files."""
    folder = cache / f"models--{repository.replace('/', '--')}"
    revision = "a" * 40
    (folder / "refs").mkdir(parents=True)
    (folder / "refs" / "main").write_text(revision)
    return folder / "snapshots" / revision


def save(tensors, path, metadata=None):
    path.parent.mkdir(parents=True, exist_ok=True)
    save_file(
        {name: tensor.clone().contiguous() for name, tensor in tensors.items()}, path, metadata
    )
    return path


def prefixed(prefix, tensors):
    return {prefix + name: tensor for name, tensor in tensors.items()}


def _join_qkv(tensors, pattern, joined):
    """`pattern` has a group for the start, for q, k or v, and for weight or bias."""
    for name in list(tensors):
        if (match := re.fullmatch(pattern, name)) and match[2] == "q":
            three = [name[: match.start(2)] + letter + name[match.end(2) :] for letter in "qkv"]
            tensors[match.expand(joined)] = torch.cat([tensors.pop(key) for key in three])
    return tensors


def clip_tensors(encoder):
    return renamed(encoder, [(r"^(?!text_)", "text_model.")])


def _open_clip_tensors(encoder):
    rules = [
        (r"^text_model\.", ""),
        (r"embeddings.position_embedding.weight", "positional_embedding"),
        (r"^embeddings\.", ""),
        (r"final_layer_norm", "ln_final"),
        (r"encoder.layers", "transformer.resblocks"),
        (r"layer_norm", "ln_"),
        (r"fc1", "c_fc"),
        (r"fc2", "c_proj"),
        (r"self_attn", "attn"),
    ]
    tensors = renamed(encoder, rules)
    if "text_projection.weight" in tensors:
        tensors["text_projection"] = tensors.pop("text_projection.weight").T
    return _join_qkv(tensors, r"(.*)\.([qkv])_proj\.(\w+)", r"\1.in_proj_\3")


def checkpoint_tensors(pipeline, open_clip=False):
    """As SD 1's or SDXL's single files have them; or SD 2's, with `open_clip`."""
    tensors = prefixed(UNET, renamed(pipeline.unet, UNET_NAMES))
    tensors |= prefixed("first_stage_model.", original_vae_tensors(pipeline.vae))
    if open_clip:
        encoder = _open_clip_tensors(pipeline.text_encoder)
        return tensors | prefixed("cond_stage_model.model.", encoder)
    first = clip_tensors(pipeline.text_encoder)
    if not hasattr(pipeline, "text_encoder_2"):
        return tensors | prefixed("cond_stage_model.transformer.", first)
    second = _open_clip_tensors(pipeline.text_encoder_2)
    tensors |= prefixed("conditioner.embedders.0.transformer.", first)
    return tensors | prefixed("conditioner.embedders.1.model.", second)


def sd3_transformer_tensors(transformer):
    """In Stability's layout, for a transformer of one block."""
    rules = [
        (r"pos_embed.pos_embed", "pos_embed"),
        (r"pos_embed.proj", "x_embedder.proj"),
        (r"time_text_embed.timestep_embedder", "t_embedder.mlp"),
        (r"time_text_embed.text_embedder", "y_embedder.mlp"),
        (r"linear_(\d)", lambda m: str(2 * int(m[1]) - 2)),
        (r"transformer_blocks.0", "joint_blocks.0.x_block"),
        (r"x_block.norm1_context.linear", "context_block.adaLN_modulation.1"),
        (r"norm1.linear", "adaLN_modulation.1"),
        (r"x_block.attn.add_(.)_proj", r"context_block.attn.to_\1"),
        (r"to_out.0", "proj"),
        (r"ff.net.0.proj", "mlp.fc1"),
        (r"ff.net.2", "mlp.fc2"),
        (r"^proj_out", "final_layer.linear"),
        (r"norm_out.linear", "final_layer.adaLN_modulation.1"),
    ]
    tensors = renamed(transformer, rules)
    for name, tensor in tensors.items():
        if re.search(r"(context_block|final_layer).adaLN", name):  # the shift comes first
            tensors[name] = torch.cat(tensor.chunk(2)[::-1])
    return _join_qkv(tensors, r"(.*)\.to_([qkv])\.(\w+)", r"\1.qkv.\3")


def sd3_encoder_tensors(pipeline):
    return {
        "clip_l": clip_tensors(pipeline.text_encoder),
        "clip_g": clip_tensors(pipeline.text_encoder_2),
        "t5xxl": pipeline.text_encoder_3.state_dict(),
    }


def add_tensors(path, tensors):
    save(load_file(path) | tensors, path.with_name("new")).replace(path)
