"""Choosing the scheduler for each pass of a request: one of diffusers', or a solver of ours."""

from typing import Any

import diffusers

from amco_ray.service.messages import DrawRequest
from amco_ray.service.samplers import DIFFUSERS_PAIRS
from amco_ray.service.worker.backends.diffusion.noise import BatchNoise
from amco_ray.service.worker.backends.diffusion.sampling.scheduler import (
    SamplingPass,
    SolverScheduler,
)
from amco_ray.service.worker.library.families import ModelFamily

_DPM = {"algorithm_type": "dpmsolver++", "solver_order": 2}
_SDE = {"algorithm_type": "sde-dpmsolver++", "solver_order": 2}
_DIFFUSERS_SCHEDULERS: dict[str, tuple[str, dict[str, Any]]] = {
    "Euler": ("EulerDiscreteScheduler", {}),
    "Euler a": ("EulerAncestralDiscreteScheduler", {}),
    "DPM++ 2M": ("DPMSolverMultistepScheduler", _DPM),
    "DPM++ 2M SDE": ("DPMSolverMultistepScheduler", _SDE),
    "DPM++ SDE": ("DPMSolverSinglestepScheduler", _SDE),
    "DDIM": ("DDIMScheduler", {"clip_sample": False}),
    "UniPC": ("UniPCMultistepScheduler", {}),
    "LCM": ("LCMScheduler", {}),
}
# A model's own choices for its own sampler, which would change what another's name means.
_NOT_INHERITED = ("use_karras_sigmas", "algorithm_type", "solver_type", "final_sigmas_type")
_LCM_TRAINING_STEPS = 50


class SchedulerChoice:
    """Makes the schedulers for one model's batches."""

    def __init__(self, model_scheduler: Any, family: ModelFamily) -> None:
        self._model_scheduler = model_scheduler
        self._family = family
        self._is_lcm = isinstance(model_scheduler, diffusers.LCMScheduler)

    def first_pass(
        self, request: DrawRequest, steps_run: int, distilled: bool, noise: BatchNoise
    ) -> Any:
        """`distilled` says that the model, or one of the LoRAs, was made for a few steps."""
        if self._diffusers_can_run(request):
            return self._diffusers_scheduler(request, distilled)
        return self._solver(request, request.steps, steps_run, distilled, noise)

    def hires_pass(self, request: DrawRequest, distilled: bool, noise: BatchNoise) -> Any:
        """As in other programs, it runs all of its steps, at the end of a longer schedule."""
        hires = request.hires
        assert hires
        return self._solver(request, hires.schedule_steps, hires.steps, distilled, noise)

    def _diffusers_can_run(self, request: DrawRequest) -> bool:
        config = self._model_scheduler.config
        is_lcm = request.sampler == "LCM" or (request.sampler is None and self._is_lcm)
        if is_lcm and request.steps > config.get("original_inference_steps", _LCM_TRAINING_STEPS):
            return False
        if request.sampler is None:
            return request.scheduler is None
        if request.sampler == "DPM++ SDE" and config.get("rescale_betas_zero_snr"):
            return False  # diffusers' class for it would use the levels of another kind of model
        return not self._family.is_flow and (request.sampler, request.scheduler) in DIFFUSERS_PAIRS

    def _diffusers_scheduler(self, request: DrawRequest, distilled: bool) -> Any:
        config = dict(self._model_scheduler.config)
        settings: dict[str, Any] = {}
        if distilled and not self._family.is_flow:
            settings["timestep_spacing"] = "trailing"
        if request.sampler is None:
            if not settings:
                return self._model_scheduler
            return type(self._model_scheduler).from_config(config, **settings)
        class_name, sampler_settings = _DIFFUSERS_SCHEDULERS[request.sampler]
        inherited = {key: value for key, value in config.items() if key not in _NOT_INHERITED}
        if request.scheduler == "karras":
            settings["use_karras_sigmas"] = True
        scheduler = getattr(diffusers, class_name).from_config(
            inherited, **sampler_settings, **settings
        )
        if request.scheduler == "karras":
            _begin_at_first_step(scheduler)
        return scheduler

    def _solver(
        self,
        request: DrawRequest,
        schedule_steps: int,
        steps_run: int,
        distilled: bool,
        noise: BatchNoise,
    ) -> SolverScheduler:
        sampling = SamplingPass(
            sampler=request.sampler or ("LCM" if self._is_lcm else "Euler"),
            schedule=request.scheduler or self._default_schedule(request.sampler, distilled),
            schedule_steps=schedule_steps,
            steps_run=steps_run,
        )
        return SolverScheduler(sampling, self._model_scheduler.config, self._family, noise)

    def _default_schedule(self, sampler: str | None, distilled: bool) -> str:
        if sampler == "DPM fast":  # it stops at the last level before 0, which must be the lowest
            return "normal"
        if self._family.is_flow:
            return "simple"
        return "turbo" if distilled else "normal"


def leave_strength_to_solvers(pipeline: Any) -> None:
    """Stop a pipeline from cutting a SolverScheduler's timesteps, which are cut already.

    It would cut them by the strength, as if each step had one timestep.
    """
    cut_by_strength = pipeline.get_timesteps

    def get_timesteps(*arguments: Any, **options: Any) -> tuple[Any, int]:
        if isinstance(pipeline.scheduler, SolverScheduler):
            return pipeline.scheduler.timesteps, len(pipeline.scheduler.timesteps)
        return cut_by_strength(*arguments, **options)

    pipeline.get_timesteps = get_timesteps


def _begin_at_first_step(scheduler: Any) -> None:
    """diffusers looks its first step up by its timestep, and runs past its end if that repeats.

    It does with Karras's schedule, on a model whose last level is pure noise.
    """
    set_timesteps = scheduler.set_timesteps

    def set_and_begin(*arguments: Any, **options: Any) -> None:
        set_timesteps(*arguments, **options)
        scheduler.set_begin_index(0)

    scheduler.set_timesteps = set_and_begin
