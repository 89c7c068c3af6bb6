"""What a model is and how it likes to be run, without loading it."""

import json
from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple

from amco_ray.assets import DEMO_MODEL
from amco_ray.errors import UserError
from amco_ray.service.messages import ModelInfo
from amco_ray.service.worker.library import families
from amco_ray.service.worker.library.families import Family
from amco_ray.service.worker.library.finding import INDEX, Shapes, count_weights, read_shapes

_VARIANTS = (None, "fp16", "bf16")
_PICKLED = ("*/*.bin", "*/*.ckpt", "*/*.pt")
Architecture = tuple[object, ...]
"""Equal for models that can share their configs."""


class ModelMetadata(NamedTuple):
    path: Path
    configs: Path
    """The diffusers folder that describes it; its own, if it is one."""
    family: Family
    architecture: Architecture
    variant: str | None
    pickled: bool
    weights: int
    distilled: bool
    info: ModelInfo


def read_folder(path: Path, name: str) -> ModelMetadata:
    index = _json(path / INDEX)
    if not (family := families.family_of_pipeline(str(index.get("_class_name")))):
        kind = index.get("_class_name")
        raise UserError(f"it is a {kind}, not Stable Diffusion 1, 2, XL or 3, or Flux")
    own = {variant: _weights(path / family.denoiser, variant) for variant in _VARIANTS}
    variant = next((variant for variant, files in own.items() if files), None)
    parts = [part for part in path.iterdir() if part.is_dir() and part.name in index]
    files = [file for part in parts for file in _weights(part, variant) or _weights(part, None)]
    pickled = [file for pattern in _PICKLED for file in path.glob(pattern)]
    pickled = [file for file in pickled if not any(file.parent.glob("*.safetensors"))]
    weights = sum(count_weights(read_shapes(file)) for file in files)
    weights += sum(file.stat().st_size // 4 for file in pickled)
    return _facts(path, path, name, family, variant, bool(pickled), weights, None)


def read_file(
    path: Path, name: str, find_configs: Callable[[Architecture, Shapes], Path | None]
) -> ModelMetadata:
    shapes = read_shapes(path)
    if any("lora" in tensor.lower() for tensor in shapes):
        raise UserError("it is a LoRA, which belongs in the folder of LoRAs")
    if not (family := families.family_of_tensors(list(shapes))):
        raise UserError("it is no checkpoint of Stable Diffusion 1, 2, XL or 3, or Flux")

    def axis(ending: str, index: int) -> int | None:
        return next((shape[index] for key, shape in shapes.items() if key.endswith(ending)), None)

    architecture: Architecture = (family.name, axis("x_embedder.proj.weight", 0))
    if family.name == "flux":
        architecture = (
            family.name,
            axis("img_in.weight", 0),
            any("guidance_in" in k for k in shapes),
        )
    elif family.denoiser == "unet":
        first = "input_blocks.0.0.weight"
        architecture = (family.name, axis(first, 0), axis(first, 1), axis("attn2.to_k.weight", 1))
    if not (configs := find_configs(architecture, shapes)):
        raise UserError(
            "a single file holds no tokenizer or configs, and none were found; put a diffusers "
            "folder of the same architecture among the models, or name one as model_config_dir"
        )
    weights = count_weights(shapes)
    if family.denoiser != "unet" and not any(key.startswith("text_encoders.") for key in shapes):
        others = (file for part in configs.glob("text_encoder*") for file in _weights(part, None))
        weights += sum(count_weights(read_shapes(file)) for file in others)
    return _facts(path, configs, name, family, None, False, weights, shapes)


def _facts(
    path: Path,
    configs: Path,
    name: str,
    family: Family,
    variant: str | None,
    pickled: bool,
    weights: int,
    shapes: Shapes | None,
) -> ModelMetadata:
    denoiser = _json(configs / family.denoiser / "config.json")
    scheduler = _json(configs / "scheduler" / "scheduler_config.json")
    scale = 2 ** (len(_json(configs / "vae" / "config.json")["block_out_channels"]) - 1)
    side = scale * (denoiser.get("sample_size") or family.side // 8)
    architecture: Architecture
    if family.denoiser == "unet":
        widths = denoiser["block_out_channels"][0], denoiser["in_channels"]
        architecture, grid = (family.name, *widths, denoiser["cross_attention_dim"]), 8
    else:
        width = denoiser["num_attention_heads"] * denoiser["attention_head_dim"]
        embeds = [bool(denoiser.get("guidance_embeds"))] * family.embedded_guidance
        architecture, grid = (family.name, width, *embeds), max(8, 2 * scale)

    kind, embedded = str(scheduler.get("_class_name")), bool(denoiser.get("time_cond_proj_dim"))
    turbo = kind.startswith("Euler") and scheduler.get("timestep_spacing") == "trailing"
    turbo &= scheduler.get("prediction_type", "epsilon") == "epsilon"
    by_name = bool(families.DISTILLED_NAME.search(name))
    schnell = family.embedded_guidance and not denoiser.get("guidance_embeds")
    distilled = by_name or schnell or embedded or (not shapes and (turbo or kind == "LCMScheduler"))
    guidance = families.DEMO_GUIDANCE if path == DEMO_MODEL else family.guidance_scale
    if distilled and not embedded:
        guidance = 0.0
    sampler = None
    if shapes and by_name and family.denoiser == "unet":
        sampler = "LCM" if "lcm" in name.lower() else "Euler"
    info = ModelInfo(
        path.name,
        family.name,
        (side, side),
        families.DISTILLED_STEPS if distilled else family.steps,
        guidance,
        sampler,
        grid,
        takes_negative=not (embedded or family.embedded_guidance),
        takes_sampler=family.denoiser == "unet",
    )
    return ModelMetadata(
        path, configs, family, architecture, variant, pickled, weights, distilled, info
    )


def _weights(part: Path, variant: str | None) -> list[Path]:
    """A variant's files are named like model.fp16.safetensors, or model.fp16-00001-of-00002.…."""
    files = sorted(part.glob("*.safetensors"))
    return [each for each in files if (each.stem.partition(".")[2][:4] or None) == variant]


def _json(path: Path) -> dict[str, Any]:
    try:
        return dict(json.loads(path.read_bytes()))
    except (OSError, ValueError, TypeError) as error:
        cause = error.strerror if isinstance(error, OSError) else error
        raise UserError(f"cannot read {path.parent.name}/{path.name}: {cause}") from None
