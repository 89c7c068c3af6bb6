"""What the bodies of txt2img and img2img share, and the ImageSpec that it stands for."""

from typing import Annotated, Any

from pydantic import ConfigDict, Field

from amco_ray.errors import FieldError
from amco_ray.service.config import Limits, PromptSyntax
from amco_ray.service.http.bodies import ANY_CASE, Body, Text, without_nulls
from amco_ray.service.http.sdapi.choices import Choices
from amco_ray.service.http.sdapi.sampling import guidance_for, sampling_named
from amco_ray.service.http.sdapi.settings import check_settings, clip_skip_in, vae_in
from amco_ray.service.profiles import ModelInfo, WorkflowInfo
from amco_ray.service.station.image_spec import MAX_SEED, ImageSpec, seed_or_random
from amco_ray.service.station.limits import check_prompts
from amco_ray.service.station.worker_pool import WorkerPool

LONGEST_SIDE = 10**6
_DEFAULT_SIDE = 512  # AUTOMATIC1111's, for a body that gives only the other side


class DrawingBody(Body):
    """The fields of both routes. AUTOMATIC1111's other fields may be given if they are neutral."""

    model_config = ConfigDict(extra="allow")

    prompt: Text = ""
    negative_prompt: Text = ""
    seed: int = Field(-1, ge=-1, le=MAX_SEED)
    batch_size: int = Field(1, ge=1, le=10**6)
    n_iter: int = Field(1, ge=1, le=10**6)
    width: int | None = Field(None, ge=1, le=LONGEST_SIDE)
    height: int | None = Field(None, ge=1, le=LONGEST_SIDE)
    steps: int | None = Field(None, ge=1)
    cfg_scale: float | None = Field(None, ge=0, le=50)
    distilled_cfg_scale: float | None = Field(None, ge=0, le=50, description="Only for Flux.")
    sampler_name: str = ""
    sampler_index: str = ""
    scheduler: str = ""
    prompt_syntax: Annotated[PromptSyntax, ANY_CASE] | None = None
    override_settings: dict[str, Any] = {}
    alwayson_scripts: dict[str, Any] = {}
    send_images: bool = True

    @classmethod
    def normalise(cls, fields: dict[str, Any]) -> dict[str, Any]:
        return without_nulls(fields)

    async def to_spec(self, chosen: Choices, workers: WorkerPool, limits: Limits) -> ImageSpec:
        """The request that this body stands for. Raises UserError or TaskError.

        `chosen` is what the caller set at /options. The body's settings take precedence over it.
        """
        check_prompts(self.prompt, self.negative_prompt, limits)
        extras = self.model_extra or {}
        overrides = without_nulls(self.override_settings)
        checkpoint = overrides.pop("sd_model_checkpoint", None)
        model_name = str(checkpoint) if checkpoint else chosen.model
        warnings = check_settings(extras) + check_settings(overrides)
        self._check_no_script_is_on()

        model = await self._model_if_needed(model_name, workers)
        workflow = model.workflow if model else None
        sampling = sampling_named(
            self.sampler_name or self.sampler_index,
            self.scheduler,
            for_workflow=workflow is not None,
            on_comfyui=workers.catalogue.is_comfyui_checkpoint(model_name),
        )
        warnings += sampling.warnings
        settings = extras | overrides
        clip_skip = clip_skip_in(settings)
        vae, vae_warnings = await vae_in(settings, workers)
        warnings += vae_warnings
        guidance = self.cfg_scale
        if model:
            guidance, ignored = guidance_for(model, self.cfg_scale, self.distilled_cfg_scale)
            warnings += ignored
        size = None
        if self.width or self.height:
            size = (self.width or _DEFAULT_SIDE, self.height or _DEFAULT_SIDE)

        spec = ImageSpec(
            prompt=self.prompt,
            seed=seed_or_random(self.seed),
            count=self.batch_size * self.n_iter,
            negative_prompt=self.negative_prompt,
            model=model_name,
            sampler=sampling.sampler,
            scheduler=sampling.scheduler,
            size=size,
            steps=self.steps,
            guidance_scale=guidance,
            clip_skip=clip_skip or chosen.clip_skip,
            vae=vae or chosen.vae,
            prompt_syntax=self.prompt_syntax,
            warnings=tuple(warnings),
        )
        return await self._with_route_fields(spec, workflow, limits)

    async def _with_route_fields(
        self, spec: ImageSpec, workflow: WorkflowInfo | None, limits: Limits
    ) -> ImageSpec:
        """Add the fields that only one route has. `workflow` is set if the model is a saved one."""
        raise NotImplementedError

    def _check_no_script_is_on(self) -> None:
        for name, script in self.alwayson_scripts.items():
            if _is_on(script):
                raise FieldError(f"alwayson_scripts: there is no {name[:60]!r}", "alwayson_scripts")

    async def _model_if_needed(self, name: str | None, workers: WorkerPool) -> ModelInfo | None:
        """Look the model up, but only if the meaning of this body's fields may depend on it.

        A name that is not listed makes all the workers scan their disks.
        """
        may_mean_flux_guidance = self.cfg_scale == 1 or self.distilled_cfg_scale is not None
        if may_mean_flux_guidance or workers.may_have_workflows:
            return await workers.look_up_model(name)
        return None


def _is_on(script: Any) -> bool:
    """Whether a script is turned on. Clients also list those that are off, in a few ways."""
    arguments = script.get("args") if isinstance(script, dict) else script
    if not isinstance(arguments, list):
        return bool(arguments)
    if not arguments or arguments[0] is False:
        return False
    return any(unit.get("enabled", True) if isinstance(unit, dict) else unit for unit in arguments)
