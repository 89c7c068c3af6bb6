"""Filling in what a caller left to the service, and giving files their listed names."""

import math
from collections.abc import Sequence
from dataclasses import replace
from pathlib import PurePosixPath

from amco_ray.errors import FieldError, NotFound
from amco_ray.prompts.embedding_names import embeddings_named
from amco_ray.service.config import ServiceConfig
from amco_ray.service.messages import Lora
from amco_ray.service.profiles import ModelInfo
from amco_ray.service.samplers import (
    AUTOMATIC,
    SAMPLERS,
    Sampling,
    resolve_sampling,
    sampling_as_named,
)
from amco_ray.service.station.catalogue import Catalogue
from amco_ray.service.station.image_spec import BUILT_IN_VAE, ImageSpec, vae_choice
from amco_ray.service.station.limits import check_hires
from amco_ray.service.station.workflow_requests import fitted_to_workflow


def with_defaults(spec: ImageSpec, config: ServiceConfig, catalogue: Catalogue) -> ImageSpec:
    """A new request, with the model's settings wherever the caller gave none.

    Raises UserError, or TaskError if a file that it needs cannot be loaded.
    """
    name, warnings = catalogue.resolve_model(spec.model)
    model = catalogue.models[name]
    catalogue.check_loadable(name, [])
    if model.workflow:
        spec = fitted_to_workflow(spec, name, model.workflow)
    loras = _look_up_loras(spec.loras, catalogue, warnings)
    catalogue.check_loadable(name, [lora.name for lora in loras])

    guidance = model.guidance_scale if spec.guidance_scale is None else spec.guidance_scale
    if spec.negative_prompt and not (model.takes_negative and guidance > 1):
        reason = "it needs guidance above 1" if model.takes_negative else f"{name} takes none"
        warnings.append(f"The negative prompt was not used, since {reason}.")
    sampling = _same_on_every_node(_sampling(spec, model), name, loras, catalogue)
    warnings += sampling.warnings
    clip_skip = spec.clip_skip or model.clip_skip
    if clip_skip and not model.takes_clip_skip:
        if clip_skip > 1:  # clients send 1 when nothing is to be skipped
            warnings.append(f"CLIP skip was not used, since {name} takes none.")
        clip_skip = None

    spec = replace(
        spec,
        model=name,
        loras=loras,
        size=spec.size or (None if spec.has_uploads else model.size),
        steps=spec.steps or model.steps,
        guidance_scale=guidance,
        sampler=sampling.sampler,
        scheduler=sampling.scheduler,
        clip_skip=clip_skip,
        vae=_look_up_vae(spec.vae, name, catalogue),
        prompt_syntax=spec.prompt_syntax or config.prompt_syntax,
        warnings=(*spec.warnings, *warnings),
    )
    if spec.hires:
        size = spec.hires_size if spec.hires.size else None
        hires = replace(spec.hires, size=size, steps=spec.hires.steps or spec.steps)
        spec = replace(spec, hires=hires)
        check_hires(spec, config.limits)
    if spec.forgiving and spec.strength:
        spec = _with_at_least_one_step(spec)
    if spec.vae_file and not catalogue.any_worker_has(name, spec.vae_file):
        message = f"no worker has both the model {name!r} and the VAE {spec.vae_file!r}"
        raise FieldError(f"vae: {message}", "vae")
    return _with_embeddings(spec, catalogue)


def as_stored(spec: ImageSpec, catalogue: Catalogue) -> ImageSpec:
    """A stored job's request, which keeps the defaults of the day when it was made.

    Raises as `with_defaults` does, if its files have gone.
    """
    name = _model_of_stored_job(spec, catalogue)
    loras = _look_up_loras(spec.loras, catalogue, [])
    catalogue.check_loadable(name, [lora.name for lora in loras])
    # Release 0.2 had a schedule within the sampler's name, and read every prompt as plain text.
    model = catalogue.models[name]
    if model.workflow:
        sampling = sampling_as_named(spec.sampler, spec.scheduler)
    else:
        sampling = resolve_sampling(spec.sampler, spec.scheduler, model.is_flow)
    return replace(
        spec,
        model=name,
        loras=loras,
        sampler=sampling.sampler,
        scheduler=sampling.scheduler,
        prompt_syntax=spec.prompt_syntax or "plain",
    )


def _model_of_stored_job(spec: ImageSpec, catalogue: Catalogue) -> str:
    """The name under which a stored job's model is listed now. Raises NotFound.

    Since it was stored, a workflow may have taken a checkpoint's name, or given it back.
    """
    name, _ = catalogue.resolve_model(spec.model)
    if name != spec.model:  # a service with one model takes any name for it
        raise NotFound(f"there is no model {spec.model!r}", "model")
    was_workflow = spec.left_to_workflow is not None
    if bool(catalogue.models[name].workflow) == was_workflow:
        return name
    if not was_workflow:  # its checkpoint may now be listed under a longer name
        for other_name, info in catalogue.usable_models.items():
            if not info.workflow and PurePosixPath(info.path).stem == name:
                return other_name
    kind = "workflow" if was_workflow else "checkpoint"
    raise NotFound(f"{name!r} is no longer the {kind} that this job was made for", "model")


def _look_up_loras(
    asked: Sequence[Lora], catalogue: Catalogue, warnings: list[str]
) -> tuple[Lora, ...]:
    """The LoRAs that have any effect, under their listed names. It adds to `warnings`."""
    loras: dict[str, Lora] = {}
    for lora in asked:
        name = catalogue.resolve_lora(lora.name)
        if name in loras:
            warnings.append(f"The LoRA {name} was named twice, and its first scale was used.")
        loras.setdefault(name, lora._replace(name=name))
    return tuple(lora for lora in loras.values() if lora.scale or lora.scale_for_text)


def _sampling(spec: ImageSpec, model: ModelInfo) -> Sampling:
    """The sampler and schedule, from the caller's choices and the model's defaults.

    The model's default schedule is used only with its default sampler, and only if the caller names
    no schedule.
    """
    if model.workflow:
        return sampling_as_named(spec.sampler or model.sampler, spec.scheduler or model.scheduler)
    if spec.sampler:
        return resolve_sampling(spec.sampler, spec.scheduler, model.is_flow)
    if spec.scheduler in (None, AUTOMATIC):
        return resolve_sampling(model.sampler, model.scheduler or spec.scheduler, model.is_flow)
    without_schedule = resolve_sampling(model.sampler, None, is_flow=False).sampler
    return resolve_sampling(without_schedule, spec.scheduler, model.is_flow)


def _same_on_every_node(
    sampling: Sampling, model: str, loras: Sequence[Lora], catalogue: Catalogue
) -> Sampling:
    """Name both the sampler and the schedule if a ComfyUI has the model.

    ComfyUI cannot use a model's own sampler or timesteps. With both named, a seed gives one
    picture, whether one of our nodes draws it or such a server. That may not be the picture that
    our nodes gave before the server joined, so a mixed pool adds a warning.
    """
    if not (fallback := catalogue.fallback_sampling(model)):
        return sampling
    fallback_sampler, fallback_schedule = fallback
    sampler = sampling.sampler or fallback_sampler
    if catalogue.models[model].is_flow:
        schedule = "simple"
    elif any(
        catalogue.loras[lora.name].distilled for lora in loras if lora.name in catalogue.loras
    ):
        schedule = "sgm_uniform"
    else:
        schedule = SAMPLERS[sampler].usual_schedule or fallback_schedule
    named = sampling._replace(sampler=sampler, scheduler=sampling.scheduler or schedule)
    if named == sampling or not catalogue.has_own_sampling(model):
        return named
    warning = (
        f"{named.sampler} with the schedule {named.scheduler} was used, since a ComfyUI in the "
        "pool cannot use the model's own. Name a sampler and a scheduler to choose."
    )
    return named._replace(warnings=(*named.warnings, warning))


def _look_up_vae(asked: str | None, model: str, catalogue: Catalogue) -> str | None:
    """The VAE's listed name, or BUILT_IN_VAE, or None if neither caller nor model chose one."""
    asked = vae_choice(asked)
    name = asked or vae_choice(catalogue.models[model].vae)
    if name is None or name == BUILT_IN_VAE:
        return name
    try:
        return catalogue.resolve_vae(name)
    except NotFound as error:
        if asked:
            raise
        raise NotFound(f"the settings of {model} name a VAE, but {error}", "vae") from None


def _with_at_least_one_step(spec: ImageSpec) -> ImageSpec:
    assert spec.steps and spec.strength
    if int(spec.steps * spec.strength) >= 1:
        return spec
    strength = math.ceil(10_000 / spec.steps) / 10_000
    if int(spec.steps * strength) < 1:  # the product was rounded down
        strength = math.nextafter(strength, 1)
    warning = f"The strength was raised from {spec.strength:g} to {strength:g}, for one whole step."
    return replace(spec, strength=strength, warnings=(*spec.warnings, warning))


def _with_embeddings(spec: ImageSpec, catalogue: Catalogue) -> ImageSpec:
    """Add the embeddings that its prompts name, as far as one worker has them and its other files.

    Any other is read as text, with a warning.
    """
    named: list[str] = []
    if catalogue.embeddings and spec.prompt_syntax != "plain":
        for prompt in (spec.prompt, spec.negative_prompt):
            named += embeddings_named(prompt, catalogue.embeddings)
    if not named:
        return spec

    assert spec.model
    loras = [lora.name for lora in spec.loras]

    named = list(dict.fromkeys(named))
    usable = catalogue.embeddings_on_one_worker(named, spec.model, loras, spec.vae_file)
    warnings = []
    for name in named:
        if name not in usable:
            elsewhere = f"no worker has it together with {spec.model} and the other files needed"
            reason = catalogue.embeddings[name].problem or elsewhere
            warnings.append(f"The embedding {name} was read as text: {reason.rstrip('.')}.")
    return replace(spec, embeddings=usable, warnings=(*spec.warnings, *warnings))
