"""One model in memory."""

import inspect
from collections.abc import Callable
from typing import Any, NamedTuple

import torch
from diffusers import AutoPipelineForImage2Image, AutoPipelineForInpainting
from PIL import Image

from amco_ray.pictures.picture import Size
from amco_ray.pictures.recipes import open_trusted
from amco_ray.service.messages import DrawRequest
from amco_ray.service.worker.backends.diffusion import hires
from amco_ray.service.worker.backends.diffusion.denoiser import BatchContext, Denoiser
from amco_ray.service.worker.backends.diffusion.loras import AttachedLoras
from amco_ray.service.worker.backends.diffusion.noise import BatchNoise
from amco_ray.service.worker.backends.diffusion.offloading import offloading
from amco_ray.service.worker.backends.diffusion.placement import Placement
from amco_ray.service.worker.backends.diffusion.prompts import (
    Conditioning,
    EmbeddingFiles,
    EncodedPrompt,
    PromptEncoder,
    StepConditioning,
)
from amco_ray.service.worker.backends.diffusion.sampling.choice import (
    SchedulerChoice,
    leave_strength_to_solvers,
)
from amco_ray.service.worker.backends.diffusion.savings import PLAIN, Saving
from amco_ray.service.worker.backends.diffusion.vaes import AttachedVaes, tile_side_for
from amco_ray.service.worker.backends.protocol import Drawing, RunStep, run_alone
from amco_ray.service.worker.library.families import INPAINTING_CHANNELS, ModelFamily
from amco_ray.service.worker.library.finding import FileStamp

_MAX_DECODED_PIXELS = 512 * 512  # a batch with more is decoded an image at a time
_TILED_WARNING = (
    "The worker was short of memory, so it decoded this picture in tiles. It differs slightly from "
    "the same seed's on another worker, and may show faint seams."
)


class _PassStart(NamedTuple):
    """What a pass starts from. With no images, that is noise."""

    size: Size
    images: Any = None
    """A list of pictures, or a tensor of latents."""
    masks: list[Image.Image] | None = None
    strength: float = 1.0


class _Pass(NamedTuple):
    """One run of a pipeline. A batch has one, or with hires fix, two."""

    start: _PassStart
    scheduler: Any
    noise: BatchNoise
    steps: int
    """How many it runs."""
    conditioning_at: Callable[[int], StepConditioning]
    """For each of its steps."""
    gives_latents: bool = False


class LoadedModel:
    """A model in memory, with its pipelines for text-to-image, image-to-image and inpainting.

    The three pipelines share their parts, so only one thread may draw with it or move it.
    """

    def __init__(
        self,
        name: str,
        pipeline: Any,
        family: ModelFamily,
        stamp: FileStamp,
        nbytes: int,
        device: str,
    ) -> None:
        """The pipeline is in the host's RAM, and stays there until `enter_device`."""
        self.name = name
        self.stamp = stamp
        self.nbytes = nbytes
        self.awaits_compiling = True
        self._family = family
        self._schedulers = SchedulerChoice(pipeline.scheduler, family)
        self._text_to_image = pipeline
        self._image_to_image = AutoPipelineForImage2Image.from_pipe(pipeline)
        self._inpainting = AutoPipelineForInpainting.from_pipe(pipeline)
        for task_pipeline in (self._text_to_image, self._image_to_image, self._inpainting):
            task_pipeline.set_progress_bar_config(disable=True)
        leave_strength_to_solvers(self._image_to_image)
        leave_strength_to_solvers(self._inpainting)
        denoiser_module = getattr(pipeline, family.denoiser)
        self.dtype = denoiser_module.dtype
        self._inpaints_only = denoiser_module.config.in_channels == INPAINTING_CHANNELS
        self.vaes = AttachedVaes(pipeline.vae)
        parts_except_vaes = [
            part
            for part_name, part in pipeline.components.items()
            if isinstance(part, torch.nn.Module) and part_name != "vae"
        ]
        self.placement = Placement(lambda: [*parts_except_vaes, *self.vaes.modules], device)
        self.loras = AttachedLoras(pipeline, self.placement.host_copy_of)
        self._prompt_encoder = PromptEncoder(pipeline, family, device)
        self._denoiser = Denoiser(denoiser_module, family.denoiser, device)

    # Moving. The host's copy of weights that are on the device never has LoRAs in it.

    def enter_device(self, keep_host_copy: bool) -> None:
        """Put all of it on the device, with any VAE that has been attached since."""
        if not self.placement.is_on_device:
            self.loras.activate(())
        try:
            self.placement.to_device(keep_host_copy)
        except BaseException:  # the host's copy may have replaced weights that had LoRAs in them
            self.loras.activate(())
            raise

    def leave_device(self) -> None:
        """Put its weights in the host's RAM, from where it can still draw by offloading."""
        if self.placement.is_on_device:
            self.placement.to_host()
            self.loras.activate(())

    def prepare_for_cache(self) -> None:
        """Hold nothing on the device, and no second copy of the layers that LoRAs changed."""
        self.leave_device()
        self.loras.activate(())
        self._prompt_encoder.clear_cache()
        self._denoiser.conditioning = None

    # Drawing.

    def compile(self, request: DrawRequest, saving: Saving = PLAIN) -> list[Drawing]:
        """Compile the denoiser for the request's size, with guidance and without.

        An offloaded model is left as it is, since its time goes into moving weights.
        """
        drawings = []
        if saving.offload == "none":
            with self._denoiser.compiling():
                for guidance_scale in (2.0, 1.0):
                    probe = request._replace(steps=1, guidance_scale=guidance_scale)
                    drawings += self.draw(probe, lambda: None, saving=saving)
        self.awaits_compiling = False
        return drawings

    def help(self, request: DrawRequest, inputs: dict[str, Any]) -> bytes:
        self._begin_batch(request, run_alone)
        return self._denoiser.help(inputs)

    def draw(
        self,
        request: DrawRequest,
        on_step: Callable[[], None],
        run_step: RunStep = run_alone,
        embedding_files: EmbeddingFiles | None = None,
        distilled: bool = False,
        saving: Saving = PLAIN,
    ) -> list[Drawing]:
        """Draw a batch. `distilled` says that the model or a LoRA was made for a few steps."""
        self._begin_batch(request, run_step, saving)
        pixels_per_latent = self._text_to_image.vae_scale_factor
        tile_side = tile_side_for(request.image_size, pixels_per_latent) if saving.tiled else None
        self.vaes.named(request.vae).set_tiles(tile_side, pixels_per_latent)
        warnings = list(self.loras.warnings(request.loras))
        if tile_side:
            warnings.append(_TILED_WARNING)
        with offloading(self.placement, saving.offload):
            return self._draw(request, on_step, embedding_files or {}, distilled, warnings)

    def can_tile(self, size: Size) -> bool:
        return tile_side_for(size, self._text_to_image.vae_scale_factor) is not None

    def _draw(
        self,
        request: DrawRequest,
        on_step: Callable[[], None],
        embedding_files: EmbeddingFiles,
        distilled: bool,
        warnings: list[str],
    ) -> list[Drawing]:
        loras_key = self.loras.cache_key(request.loras)
        prompt = self._prompt_encoder.encode(request, loras_key, embedding_files, on_step)

        first_pass = self._first_pass(request, prompt, distilled)
        images, flags = self._run(first_pass, request, on_step)
        if request.hires:
            if request.hires.upscaler in hires.LATENT_UPSCALERS and not first_pass.gives_latents:
                warnings.append("An inpainting model cannot enlarge latents, so Lanczos was used.")
            second_pass = self._hires_pass(request, prompt, distilled, first_pass, images)
            images, second_flags = self._run(second_pass, request, on_step)
            flags = [first or second for first, second in zip(flags, second_flags, strict=True)]
        return [
            Drawing(
                image=Image.new("RGB", image.size) if flagged else image,
                flagged=flagged,
                warnings=(*prompt.warnings, *warnings),
            )
            for image, flagged in zip(images, flags, strict=True)
        ]

    def _begin_batch(self, request: DrawRequest, run_step: RunStep, saving: Saving = PLAIN) -> None:
        self.loras.activate(request.loras)
        fingerprints = (self._denoiser.fingerprint, *self.loras.fingerprints(request.loras))
        self._denoiser.batch = BatchContext(
            images=len(request.seeds),
            run_step=run_step,
            weights_fingerprint=b"".join(fingerprints),
            is_offloaded=saving.offload != "none",
        )

    # Describing the passes.

    def _first_pass(self, request: DrawRequest, prompt: EncodedPrompt, distilled: bool) -> _Pass:
        start = self._masked_if_needed(
            _PassStart(
                size=(request.width, request.height),
                images=[open_trusted(source.image) for source in request.sources] or None,
                masks=[open_trusted(source.mask) for source in request.sources if source.mask],
                strength=request.strength,
            ),
            request,
        )
        # Any strength below 1 drops a step, which a request of one or a few steps cannot spare.
        if start.masks and request.steps > 1 and not distilled:
            start = start._replace(strength=min(start.strength, self._family.full_strength))
        steps = int(request.steps * start.strength)
        noise = BatchNoise(request.seeds)
        enlarges_latents = bool(request.hires and request.hires.upscaler in hires.LATENT_UPSCALERS)
        return _Pass(
            start=start,
            scheduler=self._schedulers.first_pass(request, steps, distilled, noise),
            noise=noise,
            steps=steps,
            conditioning_at=lambda step: prompt.at_step(step, request.steps),
            gives_latents=enlarges_latents and not self._inpaints_only,
        )

    def _hires_pass(
        self,
        request: DrawRequest,
        prompt: EncodedPrompt,
        distilled: bool,
        first_pass: _Pass,
        first_images: Any,
    ) -> _Pass:
        settings = request.hires
        assert settings
        enlarged: Any
        if first_pass.gives_latents:
            first_size = first_pass.start.size
            enlarged = hires.enlarged_latents(
                first_images, first_size, settings, self._text_to_image
            )
        else:
            enlarged = [hires.enlarged_image(image, settings) for image in first_images]
        start = _PassStart(request.image_size, enlarged, strength=settings.strength)
        noise = BatchNoise(request.seeds)
        return _Pass(
            start=self._masked_if_needed(start, request),
            scheduler=self._schedulers.hires_pass(request, distilled, noise),
            noise=noise,
            steps=settings.steps,
            conditioning_at=lambda step: prompt.at_step(step, settings.steps, request.steps),
        )

    def _masked_if_needed(self, start: _PassStart, request: DrawRequest) -> _PassStart:
        """An inpainting UNet does the other two kinds of drawing with everything masked."""
        if not self._inpaints_only:
            return start
        white = [Image.new("RGB", start.size, "white")] * len(request.seeds)
        return start._replace(images=start.images or white, masks=start.masks or white)

    # Running a pass.

    def _run(
        self, this_pass: _Pass, request: DrawRequest, on_step: Callable[[], None]
    ) -> tuple[Any, list[bool]]:
        """Run a pass. Returns its images or latents, and which of them the checker flagged."""

        def after_call(pipeline: Any, call: int, timestep: Any, tensors: Any) -> Any:
            on_step()
            calls = pipeline.num_timesteps  # some samplers call the denoiser twice in a step
            if call + 1 < calls:
                next_step = (call + 1) * this_pass.steps // calls
                self._denoiser.conditioning = this_pass.conditioning_at(next_step)
            return tensors

        image_count = len(request.seeds)
        width, height = this_pass.start.size
        pipeline, task_arguments = self._pipeline_for(this_pass.start)
        pipeline.scheduler = this_pass.scheduler
        vae = self.vaes.named(request.vae)
        vae.module.use_slicing = image_count * width * height > _MAX_DECODED_PIXELS
        conditioning = this_pass.conditioning_at(0)
        self._denoiser.conditioning = conditioning
        with vae.used_by(pipeline):
            # An input and a generator for each image make it independent of its batch.
            output = pipeline(
                num_inference_steps=request.steps,
                guidance_scale=request.guidance_scale,
                generator=this_pass.noise.generators,
                callback_on_step_end=after_call,
                output_type="latent" if this_pass.gives_latents else "pil",
                **self._prompt_arguments(conditioning.positive, image_count),
                **task_arguments,
            )
        flags = getattr(output, "nsfw_content_detected", None) or [False] * image_count
        return output.images, [bool(flag) for flag in flags]

    def _pipeline_for(self, start: _PassStart) -> tuple[Any, dict[str, Any]]:
        """The pipeline for this kind of drawing, and the arguments that it takes."""
        width, height = start.size
        size = {"width": width, "height": height}
        if start.images is None:
            return self._text_to_image, size
        arguments = {"image": start.images, "strength": start.strength}
        if start.masks:
            return self._inpainting, arguments | {"mask_image": start.masks} | size
        takes_size = "width" in inspect.signature(self._image_to_image.__call__).parameters
        if takes_size:
            arguments |= size
        return self._image_to_image, arguments

    def _prompt_arguments(self, conditioning: Conditioning, images: int) -> dict[str, Any]:
        """These only give the pipeline its shapes. The Denoiser puts each step's own in."""
        arguments = {"prompt_embeds": conditioning.tokens.expand(images, -1, -1)}
        if conditioning.pooled is not None:
            arguments["pooled_prompt_embeds"] = conditioning.pooled.expand(images, -1)
        if self._family.embedded_guidance:
            return arguments
        return arguments | {f"negative_{name}": tensor for name, tensor in arguments.items()}
