"""A server's names for a request's sampler and schedule."""

import contextlib

from amco_ray.service.comfy.parts import ServerChoices
from amco_ray.service.samplers import SAMPLERS, STAND_INS, sampler_named

_NEAREST_SCHEDULES = {
    "polyexponential": "exponential",
    "align_your_steps": "karras",
    "kl_optimal": "karras",
    "turbo": "sgm_uniform",
    "beta": "simple",
    "linear_quadratic": "simple",
}


def server_sampler(name: str, choices: ServerChoices, warnings: list[str]) -> str:
    """The server's name for a sampler. If it has none, the nearest is used, with a warning."""
    if listed := _listed_sampler(name, choices):
        return listed
    nearest = _listed_sampler(STAND_INS.get(name, name.removesuffix(" Heun")), choices) or "euler"
    warnings.append(f"has no {name} sampler, so {nearest} was used.")
    return nearest


def server_schedule(name: str, choices: ServerChoices, warnings: list[str]) -> str:
    """The server's name for a schedule. If it has none, the nearest is used, with a warning."""
    if name in choices.schedules:
        return name
    nearest = _NEAREST_SCHEDULES.get(name, "normal")
    warnings.append(f"has no {name} schedule, so {nearest} was used.")
    return nearest


def _listed_sampler(name: str, choices: ServerChoices) -> str | None:
    if name in SAMPLERS:
        return next((alias for alias in SAMPLERS[name].aliases if alias in choices.samplers), None)
    for listed in choices.samplers:
        with contextlib.suppress(ValueError):
            if sampler_named(listed) == name:
                return listed
    return None
