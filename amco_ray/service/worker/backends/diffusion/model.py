"""One model in memory."""

import inspect
from collections.abc import Callable
from typing import Any

import diffusers
from diffusers import AutoPipelineForImage2Image, AutoPipelineForInpainting
from PIL import Image

from amco_ray.pictures.edits import open_plain
from amco_ray.service.messages import DrawRequest
from amco_ray.service.samplers import SAMPLERS
from amco_ray.service.worker.backends.diffusion.denoiser import Denoiser, Pass
from amco_ray.service.worker.backends.diffusion.loras import Loras
from amco_ray.service.worker.backends.diffusion.noise import generator_for
from amco_ray.service.worker.backends.diffusion.prompts import Prompts
from amco_ray.service.worker.backends.protocol import Drawing, RunStep, alone
from amco_ray.service.worker.library.families import Family

_INPAINTING_CHANNELS = 9
_DECODED_TOGETHER = 512 * 512  # pixels; beyond that, decoding goes an image at a time
# A model's own choices for its own sampler, which would change what another's name means.
_NOT_INHERITED = ("use_karras_sigmas", "algorithm_type", "solver_type", "final_sigmas_type")


class LoadedModel:
    """The three pipelines share their parts, so only one thread may use this."""

    def __init__(self, pipeline: Any, family: Family, stamp: object) -> None:
        self.stamp, self._family, self._dtype = stamp, family, pipeline.vae.dtype
        self._text, self._scheduler = pipeline, pipeline.scheduler
        self._image = AutoPipelineForImage2Image.from_pipe(pipeline)
        self._inpaint = AutoPipelineForInpainting.from_pipe(pipeline)
        for each in (self._text, self._image, self._inpaint):
            each.set_progress_bar_config(disable=True)
        denoiser = getattr(pipeline, family.denoiser)
        self._inpaint_only = denoiser.config.in_channels == _INPAINTING_CHANNELS
        self.loras, self._prompts = Loras(pipeline), Prompts(pipeline, family)
        self._denoiser = Denoiser(denoiser, family.denoiser)

    def compile(self, request: DrawRequest) -> None:
        """For the order's size, with guidance and without."""
        with self._denoiser.compiling():
            for guidance in (2.0, 1.0):
                self.draw(request._replace(steps=1, guidance_scale=guidance), lambda: None)

    def help(self, request: DrawRequest, packed: dict[str, Any]) -> bytes:
        self._prepare(request, alone)
        return self._denoiser.help(packed)

    def _prepare(self, request: DrawRequest, run_step: RunStep) -> None:
        self.loras.use(request.loras)
        identity = b"".join((self._denoiser.fingerprint, *self.loras.fingerprints(request.loras)))
        self._denoiser.now = Pass(len(request.seeds), run_step, identity, not self.loras.stamps)

    def draw(
        self, request: DrawRequest, on_step: Callable[[], None], run_step: RunStep = alone
    ) -> list[Drawing]:
        def after_step(pipeline: Any, step: int, timestep: Any, tensors: Any) -> Any:
            on_step()
            return tensors

        self._prepare(request, run_step)
        count, prompts = (
            len(request.seeds),
            self._prompts.encode(request, self.loras.key(request.loras)),
        )
        pipeline, inputs = self._inputs(request)
        pipeline.scheduler = self._sampler(request.sampler)
        pipeline.vae.use_slicing = count * request.shape.pixels > _DECODED_TOGETHER
        try:
            # An input and a generator for each image make it independent of its batch.
            output = pipeline(
                num_inference_steps=request.steps,
                guidance_scale=request.guidance_scale,
                generator=[generator_for(seed) for seed in request.seeds],
                callback_on_step_end=after_step,
                **prompts.arguments(count),
                **inputs,
            )
        finally:
            if pipeline.vae.dtype != self._dtype:  # SDXL upcasts it, and an error leaves it so
                pipeline.vae.to(dtype=self._dtype)
        flags = getattr(output, "nsfw_content_detected", None) or [False] * count
        pairs = zip(output.images, flags, strict=True)
        return [Drawing(image, bool(flag), prompts.warnings) for image, flag in pairs]

    def _sampler(self, name: str | None) -> Any:
        if name is None:
            return self._scheduler
        kind, settings = SAMPLERS[name]
        own = {k: v for k, v in self._scheduler.config.items() if k not in _NOT_INHERITED}
        return getattr(diffusers, kind).from_config(own, **settings)

    def _inputs(self, request: DrawRequest) -> tuple[Any, dict[str, Any]]:
        size = {"width": request.width, "height": request.height}
        images = [open_plain(source.image) for source in request.sources]
        masks = [open_plain(source.mask) for source in request.sources if source.mask]
        if self._inpaint_only:  # such a UNet does the other two jobs with everything masked
            blank = [Image.new("RGB", (request.width, request.height), "white")] * len(
                request.seeds
            )
            images, masks = images or blank, masks or blank
        if masks:
            most = self._family.full_strength if request.steps > 1 else 1  # less costs one step
            pictures = {"image": images, "mask_image": masks}
            return self._inpaint, {**pictures, "strength": min(request.strength, most), **size}
        if images:
            sized = "width" in inspect.signature(self._image.__call__).parameters
            return self._image, {
                "image": images,
                "strength": request.strength,
                **(size if sized else {}),
            }
        return self._text, size
