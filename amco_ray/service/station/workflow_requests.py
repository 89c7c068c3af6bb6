"""Fitting a request to a model that is a saved workflow, which takes only some settings."""

from dataclasses import replace
from typing import Any

from amco_ray.errors import FieldError
from amco_ray.service.profiles import WorkflowInfo
from amco_ray.service.samplers import sampling_as_named
from amco_ray.service.station.image_spec import BUILT_IN_VAE, ImageSpec, vae_choice

# Each setting that a workflow may have no input for, and the value that leaves it unnamed.
_UNNAMED: dict[str, Any] = {
    "prompt": "",
    "negative_prompt": "",
    "loras": (),
    "size": None,
    "steps": None,
    "guidance_scale": None,
    "sampler": None,
    "scheduler": None,
    "vae": None,
    "strength": None,
}
_KEPT_UNLESS_NAMED = ("size", "steps", "guidance_scale", "strength")


def fitted_to_workflow(spec: ImageSpec, name: str, workflow: WorkflowInfo) -> ImageSpec:
    """The request without the settings that the workflow cannot take, and with a warning for each.

    This comes before the defaults are filled in. Raises FieldError if the picture would not be of
    the kind that was asked for.
    """
    if spec.strength == 0:  # nothing is drawn
        return spec
    _check_kind_of_request(spec, name, workflow)
    sampling = sampling_as_named(spec.sampler, spec.scheduler)
    vae = None if vae_choice(spec.vae) in (None, BUILT_IN_VAE) else spec.vae
    spec = replace(spec, sampler=sampling.sampler, scheduler=sampling.scheduler, vae=vae)
    unused = {
        setting: unnamed
        for setting, unnamed in _UNNAMED.items()
        if getattr(spec, setting) != unnamed and setting not in workflow.settings
    }
    warnings = [
        f"The workflow {name} has no input for {setting}, so that was not used."
        for setting in unused
    ]
    has_variants = spec.count > max(len(spec.images), 1)  # only their seeds set those apart
    if has_variants and "seed" not in workflow.settings:
        warnings.append(f"The workflow {name} has no input for seed, so its pictures may be alike.")
    spec = replace(spec, **unused)
    left = [
        setting
        for setting in _KEPT_UNLESS_NAMED
        if getattr(spec, setting) is None and setting not in workflow.overridden
    ]
    return replace(spec, left_to_workflow=tuple(left), warnings=(*spec.warnings, *warnings))


def _check_kind_of_request(spec: ImageSpec, name: str, workflow: WorkflowInfo) -> None:
    if workflow.needs_picture and not spec.has_uploads:
        raise FieldError(
            f"the workflow {name!r} starts from a picture, so send one, as an edit or img2img; to "
            "keep the picture that it loads, write 'image: none' in its sidecar",
            "image",
        )
    if spec.has_uploads and "image" not in workflow.settings:
        raise FieldError(f"image: the workflow {name!r} cannot start from a picture", "image")
    if spec.hires:
        raise FieldError(
            f"hires: the workflow {name!r} runs only its own passes; turn hires fix off", "hires"
        )
