"""The sampler, the schedule and the guidance, as AUTOMATIC1111's and Forge's clients give them."""

import re

from amco_ray.errors import FieldError
from amco_ray.service.profiles import ModelInfo
from amco_ray.service.samplers import (
    AUTOMATIC,
    DIFFUSERS_PAIRS,
    KARRAS_NAMES,
    SCHEDULES,
    Sampling,
    sampler_named,
    schedule_named,
)

_UNNAMED = ("", "default")
_SAMPLERS_OF_0_2 = {None, *(sampler for sampler, _ in DIFFUSERS_PAIRS), *KARRAS_NAMES.values()}
_UNET_FAMILIES = ("sd", "sdxl")


def sampling_named(
    sampler_name: str, scheduler: str, for_workflow: bool, on_comfyui: bool
) -> Sampling:
    """The sampler and schedule that these names mean.

    Forks have many more schedules, so an unknown one gets the nearest, with a warning.
    """
    sampler = None
    schedule = None
    warnings = []
    if sampler_name.strip().lower() not in _UNNAMED:
        try:
            sampler = sampler_named(sampler_name)
        except ValueError as error:
            raise FieldError(f"sampler_name: {error}", "sampler_name") from None
    if scheduler.strip().lower() not in _UNNAMED:
        try:
            schedule = schedule_named(scheduler)
        except ValueError:
            schedule = _nearest_schedule(scheduler)
            warnings.append(f"There is no schedule {scheduler[:60]!r} here; {schedule} was used.")
    if for_workflow:  # it has a sampler and a schedule of its own, which only a name replaces
        return Sampling(sampler, schedule, tuple(warnings))
    # `normal` is SillyTavern's default. Release 0.2 drew it on the model's own timesteps, so its
    # samplers still do, except where ComfyUI has the model, since that cannot use those timesteps.
    if schedule == "normal" and sampler in _SAMPLERS_OF_0_2 and not on_comfyui:
        schedule = None
    if not sampler and schedule == "karras":  # a model's own sampler may have no Karras form
        sampler = "DPM++ 2M"
    return Sampling(sampler, schedule, tuple(warnings))


def _nearest_schedule(name: str) -> str:
    """The schedule that a variant such as `Align Your Steps GITS` is named after, or automatic."""
    words = f"_{re.sub(r'[^a-z0-9]+', '_', name.lower())}_"
    return max((key for key in SCHEDULES if f"_{key}_" in words), key=len, default=AUTOMATIC)


def guidance_for(
    model: ModelInfo, cfg_scale: float | None, distilled_cfg_scale: float | None
) -> tuple[float | None, list[str]]:
    """The guidance, or None for the model's own, and any warning.

    Forge gives Flux its guidance as `distilled_cfg_scale`. Its `cfg_scale` is for a second pass
    with the negative prompt, which 1 turns off.
    """
    if model.workflow:
        is_flux = model.workflow.has_built_in_guidance
    else:  # an LCM takes no negative prompt either, but it is of a UNet family
        is_flux = not model.takes_negative and model.family not in _UNET_FAMILIES
    if not is_flux:
        return cfg_scale, []
    if distilled_cfg_scale is None:
        return (None if cfg_scale == 1 else cfg_scale), []
    if cfg_scale in (None, 1):
        return distilled_cfg_scale, []
    return distilled_cfg_scale, ["cfg_scale was ignored: this model takes distilled_cfg_scale."]
