"""The noise levels that a model was trained on, and what its inputs and outputs mean at each.

A solver works on `x`, for which the slope towards the clean image is `(x - denoised) / sigma`.
A pipeline works on latents, which are what the denoiser reads. These classes translate.
"""

import math
from abc import ABC, abstractmethod
from collections.abc import Mapping
from typing import Any

import diffusers
import torch

_FLOW_LEVELS = 1000
# A level of pure noise has an infinite sigma. These stand in for it, as they do in ComfyUI.
_MIN_SIGNAL_VARIANCE = 4.8973451890853435e-08
_HIGHEST_FLOW_SIGMA = 1 - 1e-4


class NoiseLevels(ABC):
    """A model's noise levels, and its way of mixing an image with noise."""

    def __init__(self, sigmas: torch.Tensor) -> None:
        self.sigmas = sigmas.float()
        """One for each timestep, rising."""
        self._log_sigmas = sigmas.log().float()
        self.lowest = float(self.sigmas[0])
        self.highest = float(self.sigmas[-1])

    def at(self, timesteps: torch.Tensor) -> torch.Tensor:
        """The levels at timesteps that need not be whole."""
        below = self._log_sigmas[timesteps.floor().long()]
        above = self._log_sigmas[timesteps.ceil().long()]
        return ((1 - timesteps.frac()) * below + timesteps.frac() * above).exp()

    def solver_sigma(self, sigma: float) -> float:
        """A level of a schedule, as the solver counts it. The other methods take that."""
        return sigma

    @abstractmethod
    def timestep(self, sigma: float) -> float:
        """What the denoiser is told of this level."""

    @abstractmethod
    def latent_scale(self, sigma: float) -> float:
        """The latents over the solver's `x`."""

    @abstractmethod
    def denoised(self, x: torch.Tensor, output: torch.Tensor, sigma: float) -> torch.Tensor:
        """The clean image that the denoiser's output predicts."""

    def noised(self, image: torch.Tensor, noise: torch.Tensor, sigma: float) -> torch.Tensor:
        """The latents of an image at this level."""
        scale = self.latent_scale(sigma)
        return scale * image + scale * sigma * noise


class DiffusionLevels(NoiseLevels):
    """The levels of SD 1, SD 2 and SDXL, whose latents keep a variance of one."""

    def __init__(self, scheduler_config: Mapping[str, Any]) -> None:
        signal_variance = _signal_variances(scheduler_config).clamp(min=_MIN_SIGNAL_VARIANCE)
        super().__init__(((1 - signal_variance) / signal_variance).sqrt())
        self._prediction_type = scheduler_config.get("prediction_type", "epsilon")

    def timestep(self, sigma: float) -> float:
        """The nearest that it was trained on."""
        return float((self._log_sigmas - torch.tensor(sigma).log()).abs().argmin())

    def latent_scale(self, sigma: float) -> float:
        return 1 / math.hypot(1, sigma)

    def denoised(self, x: torch.Tensor, output: torch.Tensor, sigma: float) -> torch.Tensor:
        if self._prediction_type == "v_prediction":
            scale = self.latent_scale(sigma)
            return scale**2 * x - sigma * scale * output
        return output if self._prediction_type == "sample" else x - sigma * output


class FlowLevels(NoiseLevels):
    """The levels of SD3 and Flux, whose latents are `(1 - sigma) * image + sigma * noise`."""

    def __init__(self, shift: float) -> None:
        """A `shift` above 1 spends more of the timesteps on high levels."""
        times = torch.arange(1, _FLOW_LEVELS + 1, dtype=torch.float64) / _FLOW_LEVELS
        super().__init__(shift * times / (1 + (shift - 1) * times))

    def timestep(self, sigma: float) -> float:
        return _FLOW_LEVELS * sigma

    def latent_scale(self, sigma: float) -> float:
        return 1.0

    def denoised(self, x: torch.Tensor, output: torch.Tensor, sigma: float) -> torch.Tensor:
        return x - sigma * output

    def noised(self, image: torch.Tensor, noise: torch.Tensor, sigma: float) -> torch.Tensor:
        return (1 - sigma) * image + sigma * noise


class RescaledFlowLevels(FlowLevels):
    """A flow model's levels, for solvers that add noise. Those need `x = image + sigma * noise`."""

    def solver_sigma(self, sigma: float) -> float:
        sigma = min(sigma, _HIGHEST_FLOW_SIGMA)
        return sigma / (1 - sigma)

    def timestep(self, sigma: float) -> float:
        return super().timestep(sigma / (1 + sigma))

    def latent_scale(self, sigma: float) -> float:
        return 1 / (1 + sigma)

    def denoised(self, x: torch.Tensor, output: torch.Tensor, sigma: float) -> torch.Tensor:
        return (x - sigma * output) / (1 + sigma)

    def noised(self, image: torch.Tensor, noise: torch.Tensor, sigma: float) -> torch.Tensor:
        return super().noised(image, noise, sigma / (1 + sigma))


def _signal_variances(scheduler_config: Mapping[str, Any]) -> torch.Tensor:
    """The share of the image in the latents' variance, at each timestep."""
    trained = diffusers.DDPMScheduler.from_config(scheduler_config)
    config = trained.config
    is_usual = config.beta_schedule == "scaled_linear" and config.trained_betas is None
    if not is_usual or config.rescale_betas_zero_snr:
        return trained.alphas_cumprod.double()
    # In float64, as other programs have it. A level halfway between two timesteps then rounds
    # to the same one as theirs.
    ends = (config.beta_start**0.5, config.beta_end**0.5)
    betas = torch.linspace(*ends, config.num_train_timesteps, dtype=torch.float64) ** 2
    return (1 - betas).cumprod(0)
