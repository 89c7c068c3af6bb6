"""The samplers and schedules that a request can name, and what each pair of them means.

A schedule sets the noise level of each step, and a sampler gets from one level to the next.
Requests, like AUTOMATIC1111's and ComfyUI's, call the schedule `scheduler`.
"""

import re
from typing import NamedTuple

AUTOMATIC = "automatic"


class Sampler(NamedTuple):
    """What stations and remote servers need to know of a sampler."""

    aliases: tuple[str, ...]
    """Its other names. ComfyUI's comes first, if it has one."""
    usual_schedule: str | None = None
    """What AUTOMATIC1111's `Automatic` means for it. None is the model's own."""
    calls_per_step: float = 1
    """About how often it runs the denoiser."""


SAMPLERS = {
    "Euler": Sampler(("euler",)),
    "Euler a": Sampler(("euler_ancestral",)),
    "Heun": Sampler(("heun",), calls_per_step=2),
    "HeunPP2": Sampler(("heunpp2",), calls_per_step=3),
    "LMS": Sampler(("lms",)),
    "DPM2": Sampler(("dpm_2",), "karras", calls_per_step=2),
    "DPM2 a": Sampler(("dpm_2_ancestral",), "karras", calls_per_step=2),
    "DPM fast": Sampler(("dpm_fast",)),
    "DPM++ 2S a": Sampler(("dpmpp_2s_ancestral",), "karras", calls_per_step=2),
    "DPM++ 2M": Sampler(("dpmpp_2m",), "karras"),
    "DPM++ SDE": Sampler(("dpmpp_sde",), "karras", calls_per_step=2),
    "DPM++ SDE GPU": Sampler(("dpmpp_sde_gpu",), "karras", calls_per_step=2),
    "DPM++ 2M SDE": Sampler(("dpmpp_2m_sde",), "exponential"),
    "DPM++ 2M SDE GPU": Sampler(("dpmpp_2m_sde_gpu",), "exponential"),
    "DPM++ 2M SDE Heun": Sampler(("dpmpp_2m_sde_heun", "dpmpp_2m_sde_heun_gpu"), "exponential"),
    "DPM++ 3M SDE": Sampler(("dpmpp_3m_sde", "dpmpp_3m_sde_gpu"), "exponential"),
    "DDIM": Sampler(("ddim",)),
    "DDPM": Sampler(("ddpm",)),
    "IPNDM": Sampler(("ipndm",)),
    "UniPC": Sampler(("uni_pc",)),
    "UniPC BH2": Sampler(("uni_pc_bh2",)),
    "LCM": Sampler(("lcm",)),
}
"""The samplers that we have, by AUTOMATIC1111's or Forge's name where they have one."""

STAND_INS = {
    "DPM adaptive": "DPM fast",
    "PLMS": "IPNDM",
    "IPNDM_V": "LMS",
    "DEIS": "LMS",
    "Restart": "Heun",
    "DDIM CFG++": "DDIM",
    "Euler CFG++": "Euler",
    "Euler a CFG++": "Euler a",
    "DPM++ 2M CFG++": "DPM++ 2M",
    "DPM++ 2S a CFG++": "DPM++ 2S a",
    "res_multistep CFG++": "DPM++ 2M",
    "res_multistep_ancestral CFG++": "DPM++ 2M SDE",
    "gradient_estimation CFG++": "IPNDM",
    "res_multistep": "DPM++ 2M",
    "res_multistep_ancestral": "DPM++ 2M SDE",
    "gradient_estimation": "IPNDM",
    "er_sde": "DPM++ 3M SDE",
    "sa_solver": "DPM++ 3M SDE",
    "sa_solver_pece": "DPM++ 3M SDE",
    "seeds_2": "DPM++ SDE",
    "seeds_3": "DPM++ SDE",
}
"""Samplers that we lack, and the nearest that we have, which is used with a warning."""

SCHEDULES = {
    AUTOMATIC: "Automatic",
    "normal": "Normal",
    "uniform": "Uniform",
    "karras": "Karras",
    "exponential": "Exponential",
    "polyexponential": "Polyexponential",
    "sgm_uniform": "SGM Uniform",
    "simple": "Simple",
    "ddim_uniform": "DDIM",
    "beta": "Beta",
    "kl_optimal": "KL Optimal",
    "linear_quadratic": "Linear Quadratic",
    "align_your_steps": "Align Your Steps",
    "turbo": "Turbo",
}
"""Each schedule's name, and its label in AUTOMATIC1111's menu and in a picture's text."""

KARRAS_NAMES = {name: f"{name} Karras" for name in ("DPM++ 2M", "DPM++ 2M SDE", "DPM++ SDE")}
"""The samplers that have an entry of their own for the Karras schedule."""
SAMPLER_MENU = (*SAMPLERS, *KARRAS_NAMES.values())

DIFFUSERS_PAIRS = frozenset(
    [(name, None) for name in ("Euler", "Euler a", "DDIM", "UniPC", "LCM", *KARRAS_NAMES)]
    + [(name, "karras") for name in KARRAS_NAMES]
)
"""The pairs that diffusers' schedulers draw. Release 0.2 had these, and their pictures stay."""

_NOT_FOR_FLOW_MODELS = ("align_your_steps", "turbo")  # their levels were fitted to UNets
_NOT_FOR_UNETS = ("linear_quadratic",)  # it would leave nearly all of their work to its last step
_LONGEST_NAME = 100


class Sampling(NamedTuple):
    """A sampler and a schedule that go together. None is the model's own."""

    sampler: str | None
    scheduler: str | None
    warnings: tuple[str, ...] = ()


def _normalise(name: str) -> str:
    """One form for all spellings of a name, so that `k_dpmpp_2m` and `DPM++ 2M` are equal."""
    name = re.sub(r"[\s_-]", "", name[:_LONGEST_NAME].lower().strip().removeprefix("k_"))
    return name.replace("pp", "++").replace("ancestral", "a")


_SAMPLER_BY_SPELLING = (
    {
        _normalise(spelling): name
        for name, sampler in SAMPLERS.items()
        for spelling in (name, *sampler.aliases)
    }
    | {_normalise(name): name for name in STAND_INS}
    | {"dpmad": "DPM adaptive"}
)
_SCHEDULE_BY_SPELLING = {
    _normalise(spelling): name for name, label in SCHEDULES.items() for spelling in (name, label)
} | {"ays": "align_your_steps", "ka": "karras", "exp": "exponential"}


def _split_name(text: str) -> tuple[str, str | None]:
    """The sampler, and any schedule that ends its name, as in `DPM++ 2M Karras` or `k_lms_ka`."""
    spelling = _normalise(text)
    if spelling in _SAMPLER_BY_SPELLING:
        return _SAMPLER_BY_SPELLING[spelling], None
    for ending, schedule in _SCHEDULE_BY_SPELLING.items():
        if spelling.endswith(ending) and spelling.removesuffix(ending) in _SAMPLER_BY_SPELLING:
            return _SAMPLER_BY_SPELLING[spelling.removesuffix(ending)], schedule
    raise ValueError(f"must be one of {', '.join(SAMPLER_MENU)}, not {text[:40]!r}")


def sampler_named(text: str) -> str:
    """The usual spelling, with any schedule that the name ends in. Raises ValueError."""
    sampler, schedule = _split_name(text)
    return f"{sampler} {SCHEDULES[schedule]}" if schedule else sampler


def schedule_named(text: str) -> str:
    """The key in SCHEDULES. Raises ValueError."""
    if _normalise(text) not in _SCHEDULE_BY_SPELLING:
        raise ValueError(f"must be one of {', '.join(SCHEDULES)}, not {text[:40]!r}")
    return _SCHEDULE_BY_SPELLING[_normalise(text)]


def resolve_sampling(sampler: str | None, scheduler: str | None, is_flow: bool) -> Sampling:
    """The pair that will be drawn, from names that `sampler_named` and `schedule_named` gave.

    Its sampler is a key of SAMPLERS, and its schedule is never `automatic`.
    """
    warnings = []
    if sampler:
        sampler, schedule_in_name = _split_name(sampler)
        if schedule_in_name and scheduler not in (None, AUTOMATIC, schedule_in_name):
            warnings.append(
                f"The sampler's name says {schedule_in_name}, so {scheduler} was not used."
            )
        scheduler = schedule_in_name or scheduler
    schedule_was_named = scheduler not in (None, AUTOMATIC)
    if sampler in STAND_INS:
        warnings.append(f"There is no {sampler} here; the nearest, {STAND_INS[sampler]}, was used.")
        if sampler.endswith("CFG++"):
            warnings.append("Without CFG++, a guidance of 1 to 2 is too weak: give the usual one.")
        sampler = STAND_INS[sampler]

    if scheduler == AUTOMATIC or (scheduler is None and (sampler, None) not in DIFFUSERS_PAIRS):
        scheduler = SAMPLERS[sampler].usual_schedule if sampler and not is_flow else None
    if scheduler in (_NOT_FOR_FLOW_MODELS if is_flow else _NOT_FOR_UNETS):
        warnings.append(f"This model cannot take the {scheduler} schedule; simple was used.")
        scheduler = "simple"
    if sampler == "DPM fast" and schedule_was_named:
        warnings.append(f"DPM fast takes only the first and last noise levels from {scheduler}.")
    if is_flow and (sampler, scheduler) in DIFFUSERS_PAIRS:
        if sampler != "Euler":
            warnings.append(
                f"This model used its own sampler, Euler. To use {sampler}, give it a scheduler "
                "such as simple."
            )
        sampler, scheduler = None, None
    return Sampling(sampler, scheduler, tuple(warnings))


def sampling_as_named(sampler: str | None, scheduler: str | None) -> Sampling:
    """The pair with no default filled in, since a saved workflow keeps what is not named."""
    sampler, schedule_in_name = _split_name(sampler) if sampler else (None, None)
    return Sampling(sampler, schedule_in_name or (None if scheduler == AUTOMATIC else scheduler))


def calls_per_step(sampler: str | None, scheduler: str | None, is_hires: bool = False) -> float:
    """About how often a step runs the denoiser.

    All of diffusers' schedulers run it once, but they never draw the second pass of hires fix.
    """
    if sampler not in SAMPLERS or ((sampler, scheduler) in DIFFUSERS_PAIRS and not is_hires):
        return 1
    return SAMPLERS[sampler].calls_per_step
