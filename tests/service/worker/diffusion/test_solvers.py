"""Solvers and schedules, on data whose right answer is known. tests/comfyui has real pictures."""

import math

import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

from amco_ray.service.samplers import (
    AUTOMATIC,
    SAMPLER_MENU,
    SAMPLERS,
    SCHEDULES,
    calls_per_step,
    resolve_sampling,
    sampler_named,
    schedule_named,
)
from amco_ray.service.worker.backends.diffusion.noise import BatchNoise
from amco_ray.service.worker.backends.diffusion.sampling.noise_levels import (
    DiffusionLevels,
    FlowLevels,
)
from amco_ray.service.worker.backends.diffusion.sampling.scheduler import (
    SamplingPass,
    SolverScheduler,
)
from amco_ray.service.worker.backends.diffusion.sampling.schedules import sigmas_of
from amco_ray.service.worker.backends.diffusion.sampling.solvers import SOLVERS
from amco_ray.service.worker.library.families import FAMILIES

SD = {"beta_start": 0.00085, "beta_end": 0.012, "beta_schedule": "scaled_linear"}
CONFIGS = {
    "epsilon": SD,
    "v": SD | {"prediction_type": "v_prediction"},
    "zero SNR": SD | {"prediction_type": "v_prediction", "rescale_betas_zero_snr": True},
    "flow": {"shift": 3.0},
}
FAMILY = {family.name: family for family in FAMILIES}
NAMED_SCHEDULES = [name for name in SCHEDULES if name != AUTOMATIC]
MEAN = 0.7
SPREAD = 0.5


def perfect_output(kind, latents, timestep):
    """That of the best denoiser for pixels that are normal, with MEAN and SPREAD."""
    if kind == "flow":
        noise_share = timestep / 1000
        signal_share = 1 - noise_share
    else:
        sigma = float(LEVELS[kind].sigmas[int(timestep)])
        signal_share = 1 / math.hypot(1, sigma)
        noise_share = sigma / math.hypot(1, sigma)
    surprise = (latents - signal_share * MEAN) / ((signal_share * SPREAD) ** 2 + noise_share**2)
    image = MEAN + signal_share * SPREAD**2 * surprise
    noise = noise_share * surprise
    if kind == "flow":
        return noise - image
    return noise if kind == "epsilon" else signal_share * noise - noise_share * image


LEVELS = {kind: DiffusionLevels(config) for kind, config in CONFIGS.items() if kind != "flow"}


def solve(kind, sampling, pixels):
    """The first noise, the result, and the number of calls."""
    noise = BatchNoise((1,))
    family = FAMILY["sd3" if kind == "flow" else "sd"]
    scheduler = SolverScheduler(sampling, CONFIGS[kind], family, noise)
    scheduler.set_timesteps()
    first = noise.next_like(torch.empty(1, pixels))
    latents = first * scheduler.init_noise_sigma
    for timestep in scheduler.timesteps.tolist():
        (latents,) = scheduler.step(perfect_output(kind, latents, timestep), timestep, latents)
    return first, latents, len(scheduler.timesteps)


@pytest.mark.parametrize("kind", ["epsilon", "v", "flow"])
@pytest.mark.parametrize("sampler", [name for name in SAMPLERS if "GPU" not in name])
def test_each_solver_draws_from_the_distribution_that_the_denoiser_knows(sampler, kind):
    steps = 60
    sampling = SamplingPass(sampler, "beta" if kind == "flow" else "karras", steps, steps)
    first, result, calls = solve(kind, sampling, pixels=2000)
    assert float(result.mean()) == pytest.approx(MEAN, abs=0.06)
    if sampler != "LCM":  # which needs a distilled model to keep the spread
        assert float(result.std()) == pytest.approx(SPREAD, rel=0.1)
    if not SOLVERS[sampler].noise:  # the exact way from noise to such data is a straight map
        assert (result - (MEAN + SPREAD * first)).abs().mean() < 0.04
    assert calls == pytest.approx(steps * calls_per_step(sampler, "beta"), abs=3)


@pytest.mark.parametrize("kind", ["epsilon", "flow"])
@pytest.mark.parametrize("sampler", [name for name in SAMPLERS if "GPU" not in name])
def test_no_schedule_gives_noise_or_a_flat_picture_in_twenty_steps(sampler, kind):
    """But for the pairs that docs/samplers.md warns of."""
    for schedule in NAMED_SCHEDULES:
        schedule = resolve_sampling(None, schedule, is_flow=kind == "flow").scheduler
        overshoots = sampler.startswith(("DPM++ 2M", "DPM++ 3M"))
        if not (overshoots and schedule in ("normal", "uniform", "ddim_uniform")):
            _, result, _ = solve(kind, SamplingPass(sampler, schedule, 20, 20), pixels=500)
            assert 0.5 < float(result.std()) / SPREAD < 1.7, schedule


@given(
    st.sampled_from(list(CONFIGS)),
    st.sampled_from(list(SAMPLERS)),
    st.sampled_from(NAMED_SCHEDULES),
    st.integers(1, 6),
    st.sampled_from([1, 2, 30, 10_000]),
)
def test_any_end_of_any_schedule_gives_finite_latents(kind, sampler, schedule, steps, stretch):
    schedule = resolve_sampling(None, schedule, is_flow=kind == "flow").scheduler
    sampling = SamplingPass(sampler, schedule, min(steps * stretch, 10_000), steps)
    assert solve(kind, sampling, pixels=4)[1].isfinite().all()


@pytest.mark.parametrize(
    ("schedule", "timesteps"),
    [
        ("normal", [999, 666, 333, 0]),
        ("uniform", [999, 666, 333, 0]),
        ("simple", [999, 749, 499, 249]),
        ("turbo", [999, 749, 499, 249]),
        ("ddim_uniform", [751, 501, 251, 1]),
        ("beta", [999, 823, 500, 176]),  # the quartiles of Beta(0.6, 0.6) are 0.1757 from its ends
    ],
)
def test_schedules_that_pick_timesteps(schedule, timesteps):
    levels = LEVELS["epsilon"]
    *sigmas, end = sigmas_of(schedule, levels, 4, "sd")
    assert ([levels.timestep(sigma) for sigma in sigmas], end) == (timesteps, 0)


@pytest.mark.parametrize(
    ("schedule", "family", "sigmas"),
    [
        # SD's levels run from 14.6146 to 0.0292.
        ("karras", "sd", [14.6146, ((14.6146 ** (1 / 7) + 0.02917 ** (1 / 7)) / 2) ** 7, 0.0292]),
        ("polyexponential", "sd", [14.6146, math.sqrt(14.6146 * 0.02917), 0.0292]),
        ("kl_optimal", "sd", [14.6146, math.tan((1.50248 + 0.02916) / 2), 0.0292]),
        ("align_your_steps", "sd", [14.615, 3.861, 1.886, 0.963, 0.399]),
        ("align_your_steps", "sdxl", [14.615, 3.771, 1.342, 0.555, 0.234]),
        ("linear_quadratic", "sd", [14.6146 * left for left in (1, 0.9875, 0.975, 0.725)]),
    ],
)
def test_schedules_that_pick_levels(schedule, family, sigmas):
    found = sigmas_of(schedule, LEVELS["epsilon"], len(sigmas), family)
    assert found == pytest.approx([*sigmas, 0], abs=1e-3)


def test_a_flow_models_levels_are_shifted():
    assert sigmas_of("simple", FlowLevels(3.0), 4, "sd3") == pytest.approx([1, 0.9, 0.75, 0.5, 0])


@pytest.mark.parametrize(
    ("sampler", "scheduler", "expected"),
    [
        ("k_euler_a", None, ("Euler a", None)),
        ("euler_ancestral", "Karras", ("Euler a", "karras")),
        ("k_dpmpp_2m_ka", None, ("DPM++ 2M", "karras")),
        ("DPM++ 2M", None, ("DPM++ 2M", None)),
        ("DPM++ 2M", "Automatic", ("DPM++ 2M", "karras")),
        ("DPM++ 3M SDE", None, ("DPM++ 3M SDE", "exponential")),
        ("DPM++ 2M SDE Heun Karras", "automatic", ("DPM++ 2M SDE Heun", "karras")),
        ("dpmpp_3m_sde_gpu", "SGM Uniform", ("DPM++ 3M SDE", "sgm_uniform")),
        ("uni_pc", "DDIM", ("UniPC", "ddim_uniform")),
    ],
)
def test_other_programs_names_are_known(sampler, scheduler, expected):
    named = sampler_named(sampler), scheduler and schedule_named(scheduler)
    assert resolve_sampling(*named, is_flow=False) == (*expected, ())


@pytest.mark.parametrize(
    ("sampler", "scheduler", "is_flow", "expected", "warning"),
    [
        ("DPM++ 2M Karras", "simple", False, ("DPM++ 2M", "karras"), "simple was not used"),
        ("DPM adaptive", None, False, ("DPM fast", None), "no DPM adaptive"),
        ("DPM fast", "karras", False, ("DPM fast", "karras"), "only the first and last"),
        ("DPM fast Karras", None, False, ("DPM fast", "karras"), "only the first and last"),
        ("Heun", "linear_quadratic", False, ("Heun", "simple"), "cannot take"),
        ("Heun", "align_your_steps", True, ("Heun", "simple"), "cannot take"),
        ("DPM++ 2M Karras", None, True, (None, None), "its own sampler"),
    ],
)
def test_a_pair_that_is_changed_says_so(sampler, scheduler, is_flow, expected, warning):
    *pair, (said,) = resolve_sampling(sampler, scheduler, is_flow)
    assert tuple(pair) == expected and warning in said


@pytest.mark.parametrize("name", ["euler_ancestral_cfg_pp", "dpmpp_2m_cfg_pp", "DDIM CFG++"])
def test_a_cfg_plus_plus_sampler_warns_of_its_low_guidance(name):
    assert "too weak" in resolve_sampling(sampler_named(name), None, is_flow=False).warnings[1]


@given(st.sampled_from(SAMPLER_MENU), st.sampled_from([None, *SCHEDULES]), st.booleans())
def test_a_resolved_pair_resolves_to_itself(sampler, scheduler, is_flow):
    resolved = resolve_sampling(sampler, scheduler, is_flow)[:2]
    assert resolve_sampling(*resolved, is_flow)[:2] == resolved
