"""How a picture was made, in the text that AUTOMATIC1111 writes and galleries read.

It holds enough to draw the picture again. `pictures.like` reads it back.
"""

from amco_ray.pictures.parameters import number_text, write_parameters
from amco_ray.pictures.picture import Size, format_size
from amco_ray.service.messages import DrawRequest
from amco_ray.service.profiles import ModelInfo
from amco_ray.service.samplers import KARRAS_NAMES, SCHEDULES
from amco_ray.service.station.image_spec import Hires, ImageSpec

_LARGEST_UPSCALE = 4  # on AUTOMATIC1111's slider, which starts at 1
_LABELS = {"size": "Size", "steps": "Steps", "guidance_scale": "CFG scale"}


def parameters_text(
    spec: ImageSpec, request: DrawRequest, model: ModelInfo, seed: int, size: Size
) -> str:
    """The text for one picture, whose finished size is `size`. `spec` has its defaults."""
    first_size = spec.size if spec.hires and spec.size else size
    settings = {
        "Steps": str(request.steps),
        **_sampling_settings(request, model),
        "CFG scale": number_text(request.guidance_scale),
        "Seed": str(seed),
        "Size": format_size(first_size),
        "Model": request.model,
    }
    if model.workflow:
        for setting in set(model.workflow.unknown) & set(spec.left_to_workflow or ()):
            del settings[_LABELS[setting]]
    if spec.vae:
        settings["VAE"] = spec.vae
    if request.sources:
        settings["Denoising strength"] = number_text(request.strength)
    if request.clip_skip:
        settings["Clip skip"] = str(request.clip_skip)
    if spec.hires:
        settings |= _hires_settings(spec.hires, request.steps, first_size, size)
    settings["Prompt syntax"] = request.prompt_syntax  # which also marks the text as ours
    return write_parameters(request.prompt, list(request.loras), request.negative_prompt, settings)


def _sampling_settings(request: DrawRequest, model: ModelInfo) -> dict[str, str]:
    if request.scheduler == "karras" and request.sampler in KARRAS_NAMES:
        return {"Sampler": KARRAS_NAMES[request.sampler]}
    # A flow model's own sampler is Euler, which a caller may have chosen over the model's default.
    unnamed_sampler = "Euler" if model.is_flow and not request.scheduler else "Default"
    settings = {"Sampler": request.sampler or unnamed_sampler}
    if request.scheduler:
        settings["Schedule type"] = SCHEDULES[request.scheduler]
    return settings


def _hires_settings(hires: Hires, first_steps: int, first_size: Size, size: Size) -> dict[str, str]:
    settings = {"Denoising strength": number_text(hires.strength)}
    scale = round(hires.scale, 2)
    if 1 <= scale <= _LARGEST_UPSCALE and size == tuple(round(side * scale) for side in first_size):
        settings["Hires upscale"] = number_text(scale)
    else:
        settings["Hires resize"] = format_size(size)
    if hires.steps not in (None, first_steps):
        settings["Hires steps"] = str(hires.steps)
    return settings | {"Hires upscaler": hires.upscaler}
