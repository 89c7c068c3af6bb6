"""Loading a model onto a device."""

import functools
from pathlib import Path
from typing import Any

import diffusers
import torch
import transformers
from diffusers.loaders.single_file_utils import fetch_diffusers_config
from huggingface_hub import snapshot_download
from safetensors import safe_open

from amco_ray.service.worker.library.finding import INDEX, Shapes
from amco_ray.service.worker.library.metadata import ModelMetadata

_CONFIG_FILES = ["**/*.json", "*.json", "*.txt", "**/*.txt", "**/*.model"]


def from_hub(model: str) -> Path:
    """Some models come with half-precision weights alone, under other file names."""
    errors = []
    for variant in (None, "fp16", "bf16"):
        try:
            return Path(diffusers.DiffusionPipeline.download(model, variant=variant))
        except (OSError, ValueError) as error:
            errors.append(error)
    raise errors[0]


def hub_configs(shapes: Shapes, download: bool) -> Path | None:
    """The configs that diffusers would fetch for a single file with these tensors."""
    outline = {name: torch.empty(shape, device="meta") for name, shape in shapes.items()}
    repository = fetch_diffusers_config(outline)["pretrained_model_name_or_path"]
    return _snapshot(repository, local=True) or (_download(repository) if download else None)


def _snapshot(repository: str, local: bool) -> Path | None:
    try:
        folder = snapshot_download(repository, allow_patterns=_CONFIG_FILES, local_files_only=local)
    except Exception:  # offline, gated, or not in the cache
        return None
    return Path(folder) if Path(folder, INDEX).exists() else None


_download = functools.cache(functools.partial(_snapshot, local=False))


def load_pipeline(
    facts: ModelMetadata, device: str, dtype: torch.dtype, safety_checker: bool
) -> Any:
    """For text-to-image, whatever kind it was saved as. It reads only the disk."""
    diffusers.utils.logging.disable_progress_bar()
    transformers.utils.logging.disable_progress_bar()
    # This class also runs LCM's parts, and unlike LCM's own it has an inpainting form.
    kind = getattr(diffusers, facts.family.pipeline)
    options: dict[str, Any] = {"dtype": dtype, "local_files_only": True}
    if facts.family.name == "sd" and not (safety_checker and facts.path.is_dir()):
        options |= {"safety_checker": None, "requires_safety_checker": False}
    if facts.path.is_dir():
        options |= {"variant": facts.variant, "use_safetensors": None if facts.pickled else True}
        pipeline = kind.from_pretrained(facts.path, **options)
    else:
        pipeline = kind.from_single_file(str(facts.path), config=str(facts.configs), **options)
        _mend_scheduler(pipeline, facts)
    if device.startswith("cuda"):  # as diffusers' guide to fast inference has it
        torch.backends.cuda.matmul.allow_tf32 = True
    if device.startswith("cuda") or (device == "cpu" and dtype == torch.bfloat16):
        for part in filter(None, (getattr(pipeline, "unet", None), pipeline.vae)):
            part.to(memory_format=torch.channels_last)
    return pipeline.to(device)


def _mend_scheduler(pipeline: Any, facts: ModelMetadata) -> None:
    """A single file's scheduler is borrowed, and diffusers ignores its markers and metadata."""
    if facts.family.denoiser != "unet":
        return
    with safe_open(facts.path, "pt") as file:
        names, metadata = file.keys(), file.metadata() or {}
    settings: dict[str, Any] = {"timestep_spacing": "trailing"} if facts.distilled else {}
    if "v_pred" in names or metadata.get("modelspec.prediction_type") == "v":
        settings["prediction_type"] = "v_prediction"
    if "ztsnr" in names:  # its last timestep is pure noise, and sampling must start there
        settings |= {"rescale_betas_zero_snr": True, "timestep_spacing": "trailing"}
    old = pipeline.scheduler
    kind = type(old) if settings.keys() <= old.config.keys() else diffusers.EulerDiscreteScheduler
    pipeline.scheduler = kind.from_config(old.config, **settings)
