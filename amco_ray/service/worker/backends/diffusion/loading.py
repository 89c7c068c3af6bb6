"""Fetching a model from the Hugging Face Hub, and loading one onto a device."""

import inspect
import threading
from collections.abc import Callable
from pathlib import Path
from typing import Any

import diffusers
import torch
import transformers
from diffusers.loaders import single_file_utils
from huggingface_hub import snapshot_download
from safetensors.torch import load_file

from amco_ray.service.worker.library.checkpoint import split_into_parts
from amco_ray.service.worker.library.finding import MODEL_FOLDER_FILE
from amco_ray.service.worker.library.metadata import ModelMetadata, SingleFile

_CONFIG_PATTERNS = ["**/*.json", "*.json", "*.txt", "**/*.txt", "**/*.model"]
_FEW_STEP_SCHEDULERS = ("LCMScheduler", "TCDScheduler")
# What SD 1, SD 2 and SDXL were all trained with.
_USUAL_BETAS = {"beta_start": 0.00085, "beta_end": 0.012, "beta_schedule": "scaled_linear"}
_OTHER_NOISE_SETTINGS = ("trained_betas", "num_train_timesteps", "rescale_betas_zero_snr")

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
    safety_checker: bool,
    on_progress: Callable[[], None] = lambda: None,
) -> Any:
    """A text-to-image pipeline in the host's RAM, laid out for `device` but not moved there.

    The model may have been saved as any kind. This reads only the disk. `on_progress` is called
    often, and may raise to give the load up.
    """
    diffusers.utils.logging.disable_progress_bar()
    transformers.utils.logging.disable_progress_bar()
    with MODULE_BUILDING_LOCK:
        pipeline = _read_pipeline(metadata, dtype, safety_checker)
    modules = [part for part in pipeline.components.values() if isinstance(part, torch.nn.Module)]
    for module in modules:
        module.eval()  # diffusers leaves dropout on in a T5 that it reads from a single file
    _tune_for_device(pipeline, device, dtype)
    for module in modules:
        on_progress()
        _copy_out_of_files(module)
    return pipeline


def _copy_out_of_files(module: torch.nn.Module) -> None:
    """A weight that was neither cast nor moved is still a view of its file.

    Overwriting that file would change the model, or end the process with SIGBUS.
    """
    for tensor in (*module.parameters(), *module.buffers()):
        if not tensor.untyped_storage().resizable():  # torch does not own its memory
            tensor.data = tensor.data.clone()


def _read_pipeline(metadata: ModelMetadata, dtype: torch.dtype, safety_checker: bool) -> Any:
    # The family's class also runs LCM's parts, and unlike LCM's own it has an inpainting form.
    pipeline_class = getattr(diffusers, metadata.family.pipeline)
    parts: dict[str, Any] = {"feature_extractor": None, "image_encoder": None}
    if safety_checker and metadata.has_safety_checker:
        del parts["feature_extractor"]
    elif metadata.family.name == "sd":
        parts |= {"safety_checker": None, "requires_safety_checker": False}
    if metadata.single_file:
        parts |= _read_single_file(metadata, metadata.single_file, pipeline_class, dtype)
    # The folder gives whatever parts are left.
    pipeline = pipeline_class.from_pretrained(
        metadata.config_dir,
        variant=metadata.variant,
        use_safetensors=None if metadata.pickled else True,
        dtype=dtype,
        local_files_only=True,
        **parts,
    )
    if metadata.single_file and metadata.family.denoiser == "unet":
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


def _read_single_file(
    metadata: ModelMetadata, single_file: SingleFile, pipeline_class: Any, dtype: torch.dtype
) -> dict[str, Any]:
    """The modules whose weights are in the file, or in files of their own."""
    family = metadata.family
    weights = split_into_parts(load_file(metadata.path), family)
    for part, path in single_file.part_files.items():
        short_name = family.text_encoder_parts.get(part)
        prefix = f"text_encoders.{short_name}.transformer." if short_name else ""
        weights[part] = {prefix + name: tensor for name, tensor in load_file(path).items()}

    index = pipeline_class.load_config(metadata.config_dir)
    modules = {}
    for part in list(weights):
        library, class_name = index.get(part) or (None, None)
        if not (library and class_name):  # as in a folder of SD3 that does without T5
            continue
        tensors = weights.pop(part)
        options = {
            "config": str(metadata.config_dir),
            "subfolder": part,
            "torch_dtype": dtype,
            "local_files_only": True,
        }
        try:
            modules[part] = _build_part(
                class_name, family.text_encoder_parts.get(part), tensors, options
            )
            is_whole = not any(parameter.is_meta for parameter in modules[part].parameters())
        except (NotImplementedError, KeyError):  # how diffusers finds that a tensor is missing
            is_whole = False
        if not is_whole:
            raise ValueError(f"its {part} lacks tensors that {metadata.config_dir.name} describes")
    return modules


def _build_part(
    class_name: str, text_encoder: str | None, tensors: dict[str, Any], options: dict[str, Any]
) -> Any:
    """`text_encoder` is what single files call the part, if it is one."""
    if not text_encoder:
        return getattr(diffusers, class_name).from_single_file(tensors, **options)
    create = single_file_utils.create_diffusers_clip_model_from_ldm
    if text_encoder == "t5xxl":
        create = single_file_utils.create_diffusers_t5_model_from_checkpoint
    return create(getattr(transformers, class_name), tensors, **options)


def _tune_for_device(pipeline: Any, device: str, dtype: torch.dtype) -> None:
    on_cuda = device.startswith("cuda")
    if on_cuda:  # as diffusers' guide to fast inference has it
        torch.backends.cuda.matmul.allow_tf32 = True
    if on_cuda or (device == "cpu" and dtype == torch.bfloat16):
        for part in (getattr(pipeline, "unet", None), pipeline.vae):
            if part is not None:
                part.to(memory_format=torch.channels_last)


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
