"""Fetching a model from the Hugging Face Hub, and reading one into memory."""

import inspect
from collections.abc import Callable
from pathlib import Path
from typing import Any

import diffusers
import torch
import transformers
from huggingface_hub import snapshot_download
from safetensors.torch import load_file

from amco_ray.service.worker.backends.diffusion.building import WeightFormat
from amco_ray.service.worker.backends.diffusion.parts import PartReader, Tensors
from amco_ray.service.worker.library.checkpoint import split_into_parts
from amco_ray.service.worker.library.finding import MODEL_FOLDER_FILE
from amco_ray.service.worker.library.metadata import ModelMetadata, SingleFile

_CONFIG_PATTERNS = ["**/*.json", "*.json", "*.txt", "**/*.txt", "**/*.model"]
_FEW_STEP_SCHEDULERS = ("LCMScheduler", "TCDScheduler")
# What SD 1, SD 2 and SDXL were all trained with.
_USUAL_BETAS = {"beta_start": 0.00085, "beta_end": 0.012, "beta_schedule": "scaled_linear"}
_OTHER_NOISE_SETTINGS = ("trained_betas", "num_train_timesteps", "rescale_betas_zero_snr")


def download_model(hub_id: str) -> Path:
    """The model's folder in the Hub's cache."""
    errors = []
    # Some models come with half-precision weights alone, under other file names.
    for variant in (None, "fp16", "bf16"):
        try:
            return Path(diffusers.DiffusionPipeline.download(hub_id, variant=variant))
        except (OSError, ValueError) as error:
            errors.append(error)
    raise errors[0]


def find_hub_configs(repository: str, download: bool) -> Path | None:
    """The repository's folder in the Hub's cache. A download fetches all but its weights."""
    patterns = _CONFIG_PATTERNS if download else [MODEL_FOLDER_FILE]
    try:
        folder = snapshot_download(
            repository, allow_patterns=patterns, local_files_only=not download
        )
    except Exception:  # offline, gated, or not in the cache
        return None
    return Path(folder)


def load_pipeline(
    metadata: ModelMetadata,
    device: str,
    dtype: torch.dtype,
    on_progress: Callable[[], None] = lambda: None,
) -> Any:
    """A text-to-image pipeline in the host's RAM, laid out for `device` but not moved there.

    The model may have been saved as any kind. This reads only the disk, and may run beside a
    drawing or another load. `on_progress` is called for each tensor, and may raise to give the
    load up.
    """
    diffusers.utils.logging.disable_progress_bar()
    transformers.utils.logging.disable_progress_bar()
    if device.startswith("cuda"):  # as diffusers' guide to fast inference has it
        torch.backends.cuda.matmul.allow_tf32 = True
    # The family's class also runs LCM's parts, and unlike LCM's own it has an inpainting form.
    pipeline_class = getattr(diffusers, metadata.family.pipeline)
    parts: dict[str, Any] = {"feature_extractor": None, "image_encoder": None}
    if metadata.has_safety_checker:
        del parts["feature_extractor"]
    elif metadata.family.name == "sd":
        parts |= {"safety_checker": None, "requires_safety_checker": False}
    parts |= _read_modules(metadata, device, dtype, on_progress)
    on_progress()
    # The folder gives what is left, none of which has weights: tokenizers and the scheduler.
    pipeline = pipeline_class.from_pretrained(metadata.config_dir, local_files_only=True, **parts)
    if metadata.single_file and not metadata.family.is_flow:
        _fit_scheduler_to_file(pipeline, metadata.single_file, metadata.distilled)
        if not metadata.single_file.trusts_configs:
            pipeline.vae.register_to_config(
                scaling_factor=metadata.family.latent_scale,
                shift_factor=None,
                latents_mean=None,
                latents_std=None,
                force_upcast=True,  # the lender's VAE may be safe in float16, and this one not
            )
    return pipeline


def prefers_channels_last(device: str, dtype: torch.dtype) -> bool:
    """Whether a UNet's and a VAE's convolutions are laid out so."""
    return device.startswith("cuda") or (device == "cpu" and dtype == torch.bfloat16)


def _read_modules(
    metadata: ModelMetadata,
    device: str,
    dtype: torch.dtype,
    on_progress: Callable[[], None],
) -> dict[str, Any]:
    """Every part that has weights. Those that a single file lacks come from its config folder."""
    family = metadata.family
    index = diffusers.DiffusionPipeline.load_config(metadata.config_dir)
    in_single_files = _map_single_files(metadata)
    channels_last = prefers_channels_last(device, dtype)
    part_names = [family.denoiser, "vae", *family.text_encoder_parts]
    if metadata.has_safety_checker:
        part_names.append("safety_checker")
    modules = {}
    for part in part_names:
        library, class_name = index.get(part) or (None, None)
        if not (library and class_name):  # as in a folder of SD3 that does without T5
            continue
        weight_format = WeightFormat(dtype, channels_last and part in ("unet", "vae"))
        folder = metadata.config_dir / part
        reader = PartReader(folder, library, class_name, weight_format, on_progress)
        if part in in_single_files:
            modules[part] = reader.from_single_file(in_single_files.pop(part))
        else:
            modules[part] = reader.from_folder(metadata.variant, metadata.pickled)
    return modules


def _map_single_files(metadata: ModelMetadata) -> dict[str, Tensors]:
    """The tensors of each part that is in the file, or in a file of its own. None is read yet."""
    if not metadata.single_file:
        return {}
    family = metadata.family
    weights = split_into_parts(load_file(metadata.path), family)
    for part, path in metadata.single_file.part_files.items():
        short_name = family.text_encoder_parts.get(part)
        prefix = f"text_encoders.{short_name}.transformer." if short_name else ""
        weights[part] = {prefix + name: tensor for name, tensor in load_file(path).items()}
    return weights


def _fit_scheduler_to_file(pipeline: Any, single_file: SingleFile, distilled: bool) -> None:
    """A single file's scheduler is borrowed, and diffusers ignores the file's own markers."""
    scheduler_class = type(pipeline.scheduler)
    config = dict(pipeline.scheduler.config)
    settings: dict[str, Any] = {"prediction_type": single_file.prediction_type}
    if not single_file.trusts_configs:
        settings |= _USUAL_BETAS
        config = {key: value for key, value in config.items() if key not in _OTHER_NOISE_SETTINGS}
        if config.get("timestep_spacing") == "trailing":
            del config["timestep_spacing"]
        if scheduler_class.__name__ in _FEW_STEP_SCHEDULERS:
            scheduler_class = diffusers.EulerDiscreteScheduler

    if distilled:
        settings["timestep_spacing"] = "trailing"
    if single_file.zero_snr:  # its last timestep is pure noise, and sampling must start there
        settings |= {"rescale_betas_zero_snr": True, "timestep_spacing": "trailing"}
    if not settings.keys() <= inspect.signature(scheduler_class.__init__).parameters.keys():
        scheduler_class = diffusers.EulerDiscreteScheduler
    pipeline.scheduler = scheduler_class.from_config(config, **settings)
