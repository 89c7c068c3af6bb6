"""A solver and a schedule, in the form of a diffusers scheduler."""

import math
from typing import Any, NamedTuple

import torch

from amco_ray.service.worker.backends.diffusion.noise import BatchNoise, BrownianNoise
from amco_ray.service.worker.backends.diffusion.sampling.noise_levels import (
    DiffusionLevels,
    FlowLevels,
    NoiseLevels,
    RescaledFlowLevels,
)
from amco_ray.service.worker.backends.diffusion.sampling.schedules import sigmas_of
from amco_ray.service.worker.backends.diffusion.sampling.solvers import SOLVERS
from amco_ray.service.worker.backends.diffusion.sampling.solving import Noise, Solving, levels_asked
from amco_ray.service.worker.library.families import ModelFamily


class SamplingPass(NamedTuple):
    """One run of a sampler. With a source, it runs only the end of its schedule."""

    sampler: str
    schedule: str
    schedule_steps: int
    steps_run: int


class SolverScheduler:
    """What a pipeline takes for its scheduler, for one pass of one batch.

    A pipeline calls its denoiser once for each of `timesteps`, so there is one of those for each
    call that the solver makes. The solver keeps its own `x`, in float32. It does not see what an
    inpainting pipeline pastes into the latents, and need not, as it treats each pixel by itself.
    """

    order = 1

    def __init__(
        self, sampling: SamplingPass, model_config: Any, family: ModelFamily, noise: BatchNoise
    ) -> None:
        self.config = model_config
        """That of the model's own scheduler."""
        self._sampling = sampling
        self._spec = SOLVERS[sampling.sampler]
        flow_solver = self._spec.flow_solver if family.is_flow else None
        self._solver = flow_solver or self._spec.solver
        self._family = family
        self._noise = noise
        self._solving: Solving | None = None

    def set_timesteps(
        self,
        num_inference_steps: Any = None,
        device: Any = None,
        sigmas: Any = None,
        mu: Any = None,
    ) -> None:
        """Of the pipeline's wishes only `mu` counts, a flow model's shift for this size."""
        self._levels = self._noise_levels(mu)
        self._sigmas = self._schedule()
        self._sigma = self._sigmas[0]  # of the latents that the pipeline has
        asked = levels_asked(self._solver, self._sigmas)
        self.timesteps = torch.tensor(
            [self._levels.timestep(level) for level in asked], device=device
        )

    @property
    def init_noise_sigma(self) -> float:
        """The spread of the first latents. Below the highest level, they lack the image's share."""
        if self._sigma > self._levels.highest * (1 - 1e-5):
            return 1.0
        return self._sigma * self._levels.latent_scale(self._sigma)

    def step(
        self, output: torch.Tensor, timestep: Any, latents: torch.Tensor, return_dict: bool = False
    ) -> tuple[torch.Tensor]:
        """Give the solver the denoiser's output, and return the latents that it wants next."""
        if self._solving is None:
            x = latents.float() / self._levels.latent_scale(self._sigma)
            self._solving = self._solver(x, self._sigmas, self._noise_like(x))
            self._x, self._sigma = next(self._solving)
        denoised = self._levels.denoised(self._x, output.float(), self._sigma)
        try:
            self._x, self._sigma = self._solving.send(denoised)
        except StopIteration as finished:
            self._x = finished.value
            self._sigma = 0.0
        return ((self._x * self._levels.latent_scale(self._sigma)).to(latents.dtype),)

    def add_noise(self, image: torch.Tensor, noise: torch.Tensor, timesteps: Any) -> torch.Tensor:
        """Pipelines ask for this only at the level of the denoiser's next call."""
        return self._levels.noised(image, noise, self._sigma)

    def scale_noise(self, image: torch.Tensor, timestep: Any, noise: torch.Tensor) -> torch.Tensor:
        """A flow pipeline's name for `add_noise`."""
        return self.add_noise(image, noise, timestep)

    def scale_model_input(self, latents: torch.Tensor, timestep: Any) -> torch.Tensor:
        return latents

    def set_begin_index(self, index: int = 0) -> None:
        """It always begins at the first of its timesteps."""

    def _noise_levels(self, mu: float | None) -> NoiseLevels:
        if not self._family.is_flow:
            return DiffusionLevels(self.config)
        is_dynamic = self.config.get("use_dynamic_shifting") and mu is not None
        shift = math.exp(mu or 0.0) if is_dynamic else self.config.get("shift", 1.0)
        is_rescaled = self._spec.noise and not self._spec.flow_solver
        return RescaledFlowLevels(shift) if is_rescaled else FlowLevels(shift)

    def _schedule(self) -> list[float]:
        _, schedule, schedule_steps, steps_run = self._sampling
        extra_steps = 1 if self._spec.skips_lowest_level else 0
        sigmas = sigmas_of(schedule, self._levels, schedule_steps + extra_steps, self._family.name)
        if extra_steps:
            del sigmas[-2]
        if steps_run < schedule_steps:
            sigmas = sigmas[-steps_run - 1 :]
        return sorted({self._levels.solver_sigma(sigma) for sigma in sigmas}, reverse=True)

    def _noise_like(self, x: torch.Tensor) -> Noise:
        if self._spec.noise == "brownian" and len(self._sigmas) > 2:
            return BrownianNoise(x, self._noise.seeds, self._sigmas[-2], self._sigmas[0])
        return lambda sigma, next_sigma: self._noise.next_like(x)
