"""What the bodies of txt2img and img2img share, and the ImageSpec that it stands for."""

from typing import Annotated, Any

from pydantic import ConfigDict, Field

from amco_ray.errors import FieldError
from amco_ray.service.config import Limits, PromptSyntax
from amco_ray.service.http.bodies import ANY_CASE, Body, Text, without_nulls
from amco_ray.service.http.sdapi.choices import Choices
from amco_ray.service.http.sdapi.sampling import guidance_for, sampling_named
from amco_ray.service.http.sdapi.settings import check_settings, clip_skip_in, vae_in
from amco_ray.service.station.image_spec import MAX_SEED, ImageSpec, seed_or_random
from amco_ray.service.station.limits import check_prompts
from amco_ray.service.station.worker_pool import WorkerPool

LONGEST_SIDE = 10**6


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
    def tidy(cls, fields: dict[str, Any]) -> dict[str, Any]:
        return without_nulls(fields)

    async def to_spec(self, chosen: Choices, workers: WorkerPool, limits: Limits) -> ImageSpec:
        """`chosen` is the caller's, from /options. The request's own settings come before it."""
        check_prompts(self.prompt, self.negative_prompt, limits)
        extras, overrides = self.model_extra or {}, without_nulls(self.override_settings)
        checkpoint = overrides.pop("sd_model_checkpoint", None)
        model = str(checkpoint) if checkpoint else chosen.model
        warnings = check_settings(extras) + check_settings(overrides)
        for name, script in self.alwayson_scripts.items():
            if _is_on(script):
                raise FieldError(f"alwayson_scripts: there is no {name[:60]!r}", "alwayson_scripts")
        for_workflow = bool(await workers.workflow_named(model))
        sampler_name = self.sampler_name or self.sampler_index
        on_comfyui = workers.catalogue.is_comfyui_checkpoint(model)
        sampling = sampling_named(sampler_name, self.scheduler, for_workflow, on_comfyui)
        settings = extras | overrides
        clip_skip = clip_skip_in(settings)
        vae, vae_warnings = await vae_in(settings, workers)
        guidance, guidance_warnings = await self._guidance(model, workers)
        sized = self.width or self.height
        return ImageSpec(
            self.prompt,
            seed_or_random(self.seed),
            self.batch_size * self.n_iter,
            negative_prompt=self.negative_prompt,
            model=model,
            sampler=sampling.sampler,
            scheduler=sampling.scheduler,
            size=(self.width or 512, self.height or 512) if sized else None,
            steps=self.steps,
            guidance_scale=guidance,
            clip_skip=clip_skip or chosen.clip_skip,
            vae=vae or chosen.vae,
            prompt_syntax=self.prompt_syntax,
            warnings=(*warnings, *sampling.warnings, *vae_warnings, *guidance_warnings),
        )

    async def _guidance(
        self, model: str | None, workers: WorkerPool
    ) -> tuple[float | None, list[str]]:
        if self.cfg_scale != 1 and self.distilled_cfg_scale is None:
            return self.cfg_scale, []
        catalogue = await workers.look_up(model)
        name, _ = catalogue.model(model)
        return guidance_for(catalogue.models[name], self.cfg_scale, self.distilled_cfg_scale)


def _is_on(script: Any) -> bool:
    """Clients list scripts that they have turned off, in one of a few ways."""
    arguments = script.get("args") if isinstance(script, dict) else script
    if not isinstance(arguments, list):
        return bool(arguments)
    if not arguments or arguments[0] is False:
        return False
    return any(unit.get("enabled", True) if isinstance(unit, dict) else unit for unit in arguments)
