"""Solvers that call the denoiser once for each step, and gain their order from earlier steps.

As in their papers, `h` is the length of a step in the logarithm of the level.
"""

import itertools
import math
from collections import deque
from collections.abc import Sequence
from typing import Literal, NamedTuple

import numpy as np
from numpy.polynomial import Polynomial

from amco_ray.service.worker.backends.diffusion.sampling.solving import (
    Latents,
    Noise,
    Solving,
    euler_step,
)

_ADAMS_BASHFORTH = ((1,), (3, -1), (23, -16, 5), (55, -59, 37, -9))  # each over its own sum
_UNIPC_ORDER = 3
_UNIPC_LAST_SIGMA = 0.001  # it cannot step to 0


class _Past(NamedTuple):
    """What the denoiser gave at an earlier level."""

    sigma: float
    denoised: Latents


def lms(x: Latents, sigmas: list[float], noise: Noise) -> Solving:
    """Integrates the polynomial through the last four slopes."""
    slopes: dict[float, Latents] = {}
    for sigma, next_sigma in itertools.pairwise(sigmas):
        denoised = yield x, sigma
        slopes = dict(list(slopes.items())[-3:]) | {sigma: (x - denoised) / sigma}
        for level, slope in slopes.items():
            # Counted from `sigma`, so that high levels that lie close together lose no precision.
            others = [other - sigma for other in slopes if other != level]
            basis = Polynomial.fromroots(others) if others else Polynomial([1.0])
            x = x + float(basis.integ()(next_sigma - sigma) / basis(level - sigma)) * slope
    return x


def ipndm(x: Latents, sigmas: list[float], noise: Noise) -> Solving:
    """Zhang and Chen (2023): as `lms`, but with the weights that even steps would have."""
    slopes: deque[Latents] = deque(maxlen=len(_ADAMS_BASHFORTH))  # the newest first
    for sigma, next_sigma in itertools.pairwise(sigmas):
        denoised = yield x, sigma
        slopes.appendleft((x - denoised) / sigma)
        weights = _ADAMS_BASHFORTH[len(slopes) - 1]
        x = x + (next_sigma - sigma) / sum(weights) * _weighted_sum(weights, slopes)
    return x


def dpmpp_2m(x: Latents, sigmas: list[float], noise: Noise) -> Solving:
    """Lu et al., "DPM-Solver++" (2022), algorithm 2."""
    previous = None
    for sigma, next_sigma in itertools.pairwise(sigmas[:-1]):
        now = _Past(sigma, (yield x, sigma))
        target = now.denoised
        if previous:
            target = target + math.log(sigma / next_sigma) / 2 * _rate_of_change(previous, now)
        x = euler_step(x, target, sigma, next_sigma)
        previous = now
    return (yield x, sigmas[-2])


def dpmpp_multistep_sde(
    x: Latents, sigmas: list[float], noise: Noise, kind: Literal["midpoint", "heun", "third order"]
) -> Solving:
    """SDE-DPM-Solver++, from the same paper. `kind` says how it uses the earlier steps."""
    past: deque[_Past] = deque(maxlen=3 if kind == "third order" else 2)
    for sigma, next_sigma in itertools.pairwise(sigmas[:-1]):
        past.append(_Past(sigma, (yield x, sigma)))
        h = math.log(sigma / next_sigma)
        renewed = -math.expm1(-2 * h)  # the share of the variance that this step replaces
        phi_2 = 1 - renewed / (2 * h)
        x = x + renewed * (past[-1].denoised - x)
        changes = [h * _rate_of_change(*pair) for pair in itertools.pairwise(past)]
        if len(changes) == 1:
            x = x + (renewed / 2 if kind == "midpoint" else phi_2) * changes[0]
        elif len(changes) == 2:
            span = math.log(past[0].sigma / sigma)
            bend = (changes[1] - changes[0]) / span
            x = x + phi_2 * (changes[1] + math.log(past[1].sigma / sigma) * bend)
            x = x - (phi_2 / (2 * h) - 0.5) * h * bend
        x = x + next_sigma * math.sqrt(renewed) * noise(sigma, next_sigma)
    return (yield x, sigmas[-2])


def uni_pc(x: Latents, sigmas: list[float], noise: Noise, bh: Literal[1, 2]) -> Solving:
    """Zhao et al., "UniPC" (2023). Each call corrects the step that led to it.

    `bh` chooses between the paper's two functions B(h).
    """
    steps = len(sigmas) - 1
    sigmas = [*sigmas[:-1], min(_UNIPC_LAST_SIGMA, sigmas[-2] / 2)]
    past = [_Past(sigmas[0], (yield x, sigmas[0]))]
    for step, next_sigma in enumerate(sigmas[1:], start=1):
        order = max(1, min(_UNIPC_ORDER, steps - 1, step, steps + 1 - step))
        past = past[-_UNIPC_ORDER:]
        now = past[-1]
        earlier = past[-order:-1]
        predicted = _uni_pc_step(x, now, earlier, next_sigma, bh)
        if step == steps:
            return predicted
        past.append(_Past(next_sigma, (yield predicted, next_sigma)))
        x = _uni_pc_step(x, now, [*earlier, past[-1]], next_sigma, bh)


def _uni_pc_step(
    x: Latents, now: _Past, others: list[_Past], next_sigma: float, bh: Literal[1, 2]
) -> Latents:
    """Euler's step, improved by the denoiser's results at other levels (equations 8 and 9)."""
    x = euler_step(x, now.denoised, now.sigma, next_sigma)
    if not others:
        return x
    h = math.log(now.sigma / next_sigma)
    b_of_h = -h if bh == 1 else math.expm1(-h)
    positions = [math.log(now.sigma / other.sigma) / h for other in others]
    weights = [0.5]
    if len(others) > 1:
        moments = []
        phi = math.expm1(-h)
        for power in range(1, len(others) + 1):
            phi = phi / -h - 1 / math.factorial(power)
            moments.append(phi * math.factorial(power) / b_of_h)
        weights = np.linalg.solve(np.vander(positions, increasing=True).T, moments).tolist()
    differences = [
        (other.denoised - now.denoised) / position
        for other, position in zip(others, positions, strict=True)
    ]
    return x - b_of_h * _weighted_sum(weights, differences)


def _rate_of_change(earlier: _Past, later: _Past) -> Latents:
    """How much the denoised image changes for each unit of `h`."""
    return (later.denoised - earlier.denoised) / math.log(earlier.sigma / later.sigma)


def _weighted_sum(weights: Sequence[float], terms: Sequence[Latents]) -> Latents:
    return sum(weight * term for weight, term in zip(weights, terms, strict=True))
