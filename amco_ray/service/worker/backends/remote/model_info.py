"""Describing a server's model, of which the server tells nothing but the name."""

from collections.abc import Container
from pathlib import Path
from typing import Any

from amco_ray.service.config import ServiceConfig
from amco_ray.service.profiles import ModelInfo
from amco_ray.service.worker.library import families
from amco_ray.service.worker.sendable import sendable_text


def public_path(file: str) -> str:
    """A server's name for a file, as callers see it: with forward slashes, and fit to send."""
    return sendable_text(file).replace("\\", "/")


def configured_model(config: ServiceConfig, names: Container[str]) -> str:
    """Which of a server's models the service's `model` names, or "" if none."""
    configured = Path(config.model or "")
    return next((name for name in (configured.name, configured.stem) if name in names), "")


def remote_model_info(name: str, config: ServiceConfig) -> ModelInfo:
    """What the name suggests, unless the service's settings say otherwise.

    `is_flow` stays false for SD3 and Flux too. It rules out samplers that only our own backend
    cannot run on them, and a server should get the one that was asked for.
    """
    family = families.family_of_name(name)
    info = ModelInfo(
        path=name,
        family="remote",
        size=(family.side, family.side),
        steps=family.steps,
        guidance_scale=family.guidance_scale,
        takes_negative=not family.embedded_guidance,
        takes_clip_skip=family.name != "flux",
    )
    overrides: dict[str, Any]
    if families.DISTILLED_NAME.search(name):
        overrides = {"steps": families.DISTILLED_STEPS}
        # Guidance that is one of the model's inputs is still needed with few steps.
        if not family.embedded_guidance or "schnell" in name.lower():
            overrides["guidance_scale"] = 0.0
    else:
        service_wide = config.model_fields_set & {"steps", "guidance_scale"}
        overrides = config.model_dump(include=service_wide, exclude_none=True)
    if settings := config.model_settings.get(name):
        overrides |= settings.model_dump(exclude={"config_dir"}, exclude_none=True)
    return info._replace(size_is_guessed="size" not in overrides, **overrides)
