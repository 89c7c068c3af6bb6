"""Loading a Stable Diffusion model onto a device."""

from pathlib import Path
from typing import Any

import diffusers
import torch
import transformers
from safetensors import safe_open

from amco_ray.errors import UserError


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
        pipeline = _from_folder_or_hub(model, options)
    if isinstance(pipeline, diffusers.LatentConsistencyModelPipeline):
        # The plain pipeline runs the same parts, and unlike this one it has an inpainting form.
        parts = pipeline.components
        pipeline = diffusers.StableDiffusionPipeline(**parts, requires_safety_checker=False)
    if not all(hasattr(pipeline, part) for part in ("unet", "vae", "text_encoder")):
        raise UserError(f"it is a {type(pipeline).__name__}, not Stable Diffusion 1, 2 or XL")
    if device == "cpu" and dtype == torch.bfloat16:
        for part in (pipeline.unet, pipeline.vae):
            part.to(memory_format=torch.channels_last)
    return pipeline.to(device)


def _from_folder_or_hub(model: str, options: dict[str, Any]) -> Any:
    """Some models come with half-precision weights alone, under other file names."""
    errors = []
    for variant in (None, "fp16", "bf16"):
        try:
            return diffusers.DiffusionPipeline.from_pretrained(model, variant=variant, **options)
        except (OSError, ValueError) as error:
            errors.append(error)
    raise errors[0]


def _from_single_file(path: Path, config_dir: str | None, options: dict[str, Any]) -> Any:
    if path.suffix.lower() != ".safetensors":
        raise UserError("a single file must be .safetensors, since other checkpoints can run code")
    with safe_open(path, "pt") as file:
        names, metadata = file.keys(), file.metadata() or {}
    is_xl = any(name.startswith("conditioner.embedders.1") for name in names)
    kind = diffusers.StableDiffusionXLPipeline if is_xl else diffusers.StableDiffusionPipeline
    try:
        pipeline = kind.from_single_file(str(path), config=config_dir, **options)
    except OSError as error:
        raise UserError(
            "a single file holds no tokenizer or configs, and they could not be fetched; set "
            f"model_config_dir to a diffusers folder of the same architecture ({error})"
        ) from error
    # diffusers reads neither these marker tensors nor the metadata.
    if "v_pred" in names or metadata.get("modelspec.prediction_type") == "v":
        settings: dict[str, Any] = {"prediction_type": "v_prediction"}
        if "ztsnr" in names:  # its last timestep is pure noise, and sampling must start there
            settings |= {"rescale_betas_zero_snr": True, "timestep_spacing": "trailing"}
        old = pipeline.scheduler
        fits = settings.keys() <= old.config.keys()
        scheduler = type(old) if fits else diffusers.EulerDiscreteScheduler
        pipeline.scheduler = scheduler.from_config(old.config, **settings)
    return pipeline
