"""Fetching a model from the Hugging Face Hub, and loading one onto a device."""

import functools
import threading
from pathlib import Path
from typing import Any

import diffusers
import torch
import transformers
from diffusers.loaders.single_file_utils import fetch_diffusers_config
from huggingface_hub import snapshot_download
from safetensors import safe_open

from amco_ray.service.worker.library.finding import MODEL_FOLDER_FILE, TensorShapes
from amco_ray.service.worker.library.metadata import ModelMetadata

_CONFIG_PATTERNS = ["**/*.json", "*.json", "*.txt", "**/*.txt", "**/*.model"]

MODULE_BUILDING_LOCK = threading.Lock()
"""Held to load a model or a LoRA. A load patches torch for the whole process, so that new modules
get no weights. If two overlapped, each would spoil the other, and the patch could stay for good.
"""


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


def find_hub_configs(shapes: TensorShapes, download: bool) -> Path | None:
    """The folder of configs that diffusers would fetch for a single file with these tensors."""
    empty_tensors = {name: torch.empty(shape, device="meta") for name, shape in shapes.items()}
    repository = fetch_diffusers_config(empty_tensors)["pretrained_model_name_or_path"]
    folder = _config_snapshot(repository, cache_only=True)
    if folder is None and download:
        return _download_configs_once(repository)
    return folder


@functools.cache
def _download_configs_once(repository: str) -> Path | None:
    return _config_snapshot(repository, cache_only=False)


def _config_snapshot(repository: str, cache_only: bool) -> Path | None:
    try:
        folder = snapshot_download(
            repository, allow_patterns=_CONFIG_PATTERNS, local_files_only=cache_only
        )
    except Exception:  # offline, gated, or not in the cache
        return None
    return Path(folder) if Path(folder, MODEL_FOLDER_FILE).exists() else None


def load_pipeline(
    metadata: ModelMetadata, device: str, dtype: torch.dtype, safety_checker: bool
) -> Any:
    """A text-to-image pipeline, whatever kind the model was saved as. This reads only the disk."""
    diffusers.utils.logging.disable_progress_bar()
    transformers.utils.logging.disable_progress_bar()
    with MODULE_BUILDING_LOCK:
        pipeline = _read_pipeline(metadata, dtype, safety_checker)
    _tune_for_device(pipeline, device, dtype)
    return pipeline.to(device)


def _read_pipeline(metadata: ModelMetadata, dtype: torch.dtype, safety_checker: bool) -> Any:
    # The family's class also runs LCM's parts, and unlike LCM's own it has an inpainting form.
    pipeline_class = getattr(diffusers, metadata.family.pipeline)
    is_folder = metadata.path.is_dir()
    options: dict[str, Any] = {"dtype": dtype, "local_files_only": True}
    if metadata.family.name == "sd" and not (safety_checker and is_folder):
        options |= {"safety_checker": None, "requires_safety_checker": False}
    if is_folder:
        return pipeline_class.from_pretrained(
            metadata.path,
            variant=metadata.variant,
            use_safetensors=None if metadata.pickled else True,
            **options,
        )
    pipeline = pipeline_class.from_single_file(
        str(metadata.path), config=str(metadata.config_dir), **options
    )
    if metadata.family.denoiser == "unet":
        _fit_scheduler_to_file(pipeline, metadata)
    return pipeline


def _tune_for_device(pipeline: Any, device: str, dtype: torch.dtype) -> None:
    on_cuda = device.startswith("cuda")
    if on_cuda:  # as diffusers' guide to fast inference has it
        torch.backends.cuda.matmul.allow_tf32 = True
    if on_cuda or (device == "cpu" and dtype == torch.bfloat16):
        for part in (getattr(pipeline, "unet", None), pipeline.vae):
            if part is not None:
                part.to(memory_format=torch.channels_last)


def _fit_scheduler_to_file(pipeline: Any, metadata: ModelMetadata) -> None:
    """A single file's scheduler is borrowed, and diffusers ignores the file's own markers."""
    with safe_open(metadata.path, "pt") as file:
        tensor_names = file.keys()
        header = file.metadata() or {}
    settings: dict[str, Any] = {}
    if metadata.distilled:
        settings["timestep_spacing"] = "trailing"
    if "v_pred" in tensor_names or header.get("modelspec.prediction_type") == "v":
        settings["prediction_type"] = "v_prediction"
    if "ztsnr" in tensor_names:  # its last timestep is pure noise, and sampling must start there
        settings |= {"rescale_betas_zero_snr": True, "timestep_spacing": "trailing"}
    borrowed = pipeline.scheduler
    takes_settings = settings.keys() <= borrowed.config.keys()
    scheduler_class = type(borrowed) if takes_settings else diffusers.EulerDiscreteScheduler
    pipeline.scheduler = scheduler_class.from_config(borrowed.config, **settings)
