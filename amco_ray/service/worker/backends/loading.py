"""Loading a Stable Diffusion model onto a device."""

from pathlib import Path
from typing import Any

import diffusers
import torch
import transformers
from safetensors import safe_open

from amco_ray.errors import UserError


def choose_device(device: str) -> str:
    if device.startswith("cuda"):
        gpus = torch.cuda.device_count()
        if int(device.partition(":")[2] or 0) >= gpus:
            raise UserError(f"its device is {device}, but torch finds {gpus} CUDA devices there")
    if device != "auto":
        return device
    if torch.cuda.is_available():
        return "cuda"
    return "mps" if torch.backends.mps.is_available() else "cpu"


def choose_dtype(dtype: str, device: str) -> torch.dtype:
    if dtype != "auto":
        return getattr(torch, dtype)
    return torch.float32 if device == "cpu" else torch.float16


def load_pipeline(
    model: str, config_dir: str | None, device: str, dtype: torch.dtype, safety_checker: bool
) -> Any:
    """`model` is a diffusers folder, a hub id or a single .safetensors checkpoint."""
    diffusers.utils.logging.disable_progress_bar()
    transformers.utils.logging.disable_progress_bar()
    path = Path(model)
    is_path = path.is_absolute() or model.startswith(".") or path.suffix == ".safetensors"
    if is_path and not path.exists():
        raise UserError("there is no such file or folder")
    options: dict[str, Any] = {"dtype": dtype}
    if not safety_checker:
        options["safety_checker"] = None
    if path.is_file():
        pipeline = _from_single_file(path, config_dir, options)
    else:
        half_only = not any(path.glob("unet/*model.safetensors")) and any(
            path.glob("unet/*.fp16.*")
        )
        variant = "fp16" if half_only else None
        pipeline = diffusers.DiffusionPipeline.from_pretrained(model, variant=variant, **options)
    if not all(hasattr(pipeline, part) for part in ("unet", "vae", "text_encoder")):
        raise UserError(f"it is a {type(pipeline).__name__}, not Stable Diffusion 1, 2 or XL")
    return pipeline.to(device)


def _from_single_file(path: Path, config_dir: str | None, options: dict[str, Any]) -> Any:
    if path.suffix.lower() != ".safetensors":
        raise UserError("a single file must be .safetensors, since other checkpoints can run code")
    with safe_open(path, "pt") as file:
        names = file.keys()
    is_xl = any(name.startswith("conditioner.embedders.1") for name in names)
    kind = diffusers.StableDiffusionXLPipeline if is_xl else diffusers.StableDiffusionPipeline
    try:
        return kind.from_single_file(str(path), config=config_dir, **options)
    except OSError as error:
        raise UserError(
            "a single file holds no tokenizer or configs, and they could not be fetched; set "
            f"model_config_dir to a diffusers folder of the same architecture ({error})"
        ) from error
