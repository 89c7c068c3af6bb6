"""Solvers that keep nothing from one step to the next. Most call the denoiser more than once."""

import itertools
import math

from amco_ray.service.worker.backends.diffusion.sampling.solving import (
    Latents,
    Noise,
    Solving,
    ancestral_split,
    euler_step,
)


def euler(x: Latents, sigmas: list[float], noise: Noise) -> Solving:
    """Euler's method, which at the same levels is also DDIM."""
    for sigma, next_sigma in itertools.pairwise(sigmas):
        denoised = yield x, sigma
        x = euler_step(x, denoised, sigma, next_sigma)
    return x


def euler_ancestral(x: Latents, sigmas: list[float], noise: Noise) -> Solving:
    """Euler's method with fresh noise at each step, which at the same levels is also DDPM."""
    for sigma, next_sigma in itertools.pairwise(sigmas):
        denoised = yield x, sigma
        sigma_down, sigma_up = ancestral_split(sigma, next_sigma)
        x = euler_step(x, denoised, sigma, sigma_down)
        if next_sigma:
            x = x + sigma_up * noise(sigma, next_sigma)
    return x


def lcm(x: Latents, sigmas: list[float], noise: Noise) -> Solving:
    """Luo et al., "Latent Consistency Models" (2023): denoise fully, and add all new noise."""
    for sigma, next_sigma in itertools.pairwise(sigmas):
        x = yield x, sigma
        if next_sigma:
            x = x + next_sigma * noise(sigma, next_sigma)
    return x


def heun(x: Latents, sigmas: list[float], noise: Noise) -> Solving:
    """Karras et al. (2022), algorithm 1: the mean of the slopes at both ends of a step."""
    for sigma, next_sigma in itertools.pairwise(sigmas):
        slope = yield from _slope(x, sigma)
        if next_sigma:
            end_slope = yield from _slope(x + (next_sigma - sigma) * slope, next_sigma)
            slope = (slope + end_slope) / 2
        x = x + (next_sigma - sigma) * slope
    return x


def heun_plus_plus(x: Latents, sigmas: list[float], noise: Noise) -> Solving:
    """Heun's method that looks up to two levels ahead, and trusts each slope by its level."""
    for step, (sigma, next_sigma) in enumerate(itertools.pairwise(sigmas)):
        start_slope = yield from _slope(x, sigma)
        sigmas_ahead = [level for level in sigmas[step + 1 : step + 3] if level]
        slope = start_slope
        slope_ahead = start_slope
        x_ahead = x
        for start, end in itertools.pairwise([sigma, *sigmas_ahead]):
            x_ahead = x_ahead + (end - start) * slope_ahead
            slope_ahead = yield from _slope(x_ahead, end)
            weight = end / ((1 + len(sigmas_ahead)) * sigmas[0])
            slope = slope + weight * (slope_ahead - start_slope)
        x = x + (next_sigma - sigma) * slope
    return x


def dpm_2(x: Latents, sigmas: list[float], noise: Noise) -> Solving:
    for sigma, next_sigma in itertools.pairwise(sigmas):
        x = yield from _midpoint_step(x, sigma, next_sigma)
    return x


def dpm_2_ancestral(x: Latents, sigmas: list[float], noise: Noise) -> Solving:
    for sigma, next_sigma in itertools.pairwise(sigmas):
        sigma_down, sigma_up = ancestral_split(sigma, next_sigma)
        x = yield from _midpoint_step(x, sigma, sigma_down)
        if next_sigma:
            x = x + sigma_up * noise(sigma, next_sigma)
    return x


def flow_dpm_2_ancestral(x: Latents, sigmas: list[float], noise: Noise) -> Solving:
    """For a flow model's own levels. On rescaled ones, its long first stride would diverge."""
    for sigma, next_sigma in itertools.pairwise(sigmas):
        sigma_down = next_sigma**2 / sigma
        x = yield from _midpoint_step(x, sigma, sigma_down)
        if next_sigma:
            kept = (1 - next_sigma) / (1 - sigma_down)  # of the image, and so of its noise too
            sigma_up = math.sqrt(next_sigma**2 - (kept * sigma_down) ** 2)
            x = kept * x + sigma_up * noise(sigma, next_sigma)
    return x


def dpm_fast(x: Latents, sigmas: list[float], noise: Noise) -> Solving:
    """Lu et al., "DPM-Solver" (2022), appendix D.3: one call for each step, spent on long strides.

    It takes only its first and last levels from the schedule, and ends at the last.
    """
    calls = len(sigmas) - 1
    if calls == 1:
        return (yield x, sigmas[0])
    whole_strides, calls_left = divmod(calls, 3)
    if calls_left:
        orders = [3] * whole_strides + [calls_left]
    else:
        orders = [3] * (whole_strides - 1) + [2, 1]
    ratio = (sigmas[-2] / sigmas[0]) ** (1 / len(orders))
    for index, order in enumerate(orders):
        sigma = sigmas[0] * ratio**index
        x = yield from _DPM_STEPS[order](x, sigma, sigma * ratio)
    return x


def dpmpp_2s_ancestral(x: Latents, sigmas: list[float], noise: Noise) -> Solving:
    """Lu et al., "DPM-Solver++" (2022), algorithm 1, with fresh noise at each step."""
    for sigma, next_sigma in itertools.pairwise(sigmas[:-1]):
        sigma_down, sigma_up = ancestral_split(sigma, next_sigma)
        midpoint = math.sqrt(sigma * sigma_down)
        denoised = yield x, sigma
        denoised = yield euler_step(x, denoised, sigma, midpoint), midpoint
        x = euler_step(x, denoised, sigma, sigma_down) + sigma_up * noise(sigma, next_sigma)
    return (yield x, sigmas[-2])


def dpmpp_sde(x: Latents, sigmas: list[float], noise: Noise) -> Solving:
    """As `dpmpp_2s_ancestral`, but the way to the midpoint has its share of the step's noise."""

    def noisy_step(x: Latents, denoised: Latents, sigma: float, end: float) -> Latents:
        sigma_down, sigma_up = ancestral_split(sigma, end)
        return euler_step(x, denoised, sigma, sigma_down) + sigma_up * noise(sigma, end)

    for sigma, next_sigma in itertools.pairwise(sigmas[:-1]):
        midpoint = math.sqrt(sigma * next_sigma)
        denoised = yield x, sigma
        denoised = yield noisy_step(x, denoised, sigma, midpoint), midpoint
        x = noisy_step(x, denoised, sigma, next_sigma)
    return (yield x, sigmas[-2])


def _slope(x: Latents, sigma: float) -> Solving:
    denoised = yield x, sigma
    return (x - denoised) / sigma


def _first_order_step(x: Latents, sigma: float, next_sigma: float) -> Solving:
    denoised = yield x, sigma
    return euler_step(x, denoised, sigma, next_sigma)


def _midpoint_step(x: Latents, sigma: float, next_sigma: float) -> Solving:
    """DPM-Solver-2: the slope is taken halfway, in the logarithm of the level."""
    slope = yield from _slope(x, sigma)
    if next_sigma:
        midpoint = math.sqrt(sigma * next_sigma)
        slope = yield from _slope(x + (midpoint - sigma) * slope, midpoint)
    return x + (next_sigma - sigma) * slope


def _third_order_step(x: Latents, sigma: float, next_sigma: float) -> Solving:
    """DPM-Solver-3, which is that paper's algorithm 2."""
    h = math.log(sigma / next_sigma)
    third = sigma * math.exp(-h / 3)
    two_thirds = sigma * math.exp(-2 * h / 3)

    def estimate(end: float, change_of_slope: Latents) -> Latents:
        length = math.log(sigma / end)
        return x + (end - sigma) * slope - end * (math.expm1(length) / length - 1) * change_of_slope

    slope = yield from _slope(x, sigma)
    first_slope = yield from _slope(estimate(third, 0.0), third)
    second_slope = yield from _slope(estimate(two_thirds, 2 * (first_slope - slope)), two_thirds)
    return estimate(next_sigma, 1.5 * (second_slope - slope))


_DPM_STEPS = {1: _first_order_step, 2: _midpoint_step, 3: _third_order_step}
