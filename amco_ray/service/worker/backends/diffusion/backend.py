"""Real images from a diffusers pipeline."""

import io
from collections.abc import Callable
from pathlib import Path
from typing import Any

import torch
from diffusers import AutoPipelineForImage2Image, AutoPipelineForInpainting
from diffusers import AutoPipelineForText2Image as AutoPipelineForText
from PIL import Image

from amco_ray.assets import DEMO_MODEL
from amco_ray.runtime.embedded import usable_cores
from amco_ray.service.config import NodeConfig, ServiceConfig
from amco_ray.service.messages import Order, Profile
from amco_ray.service.worker.backends.diffusion import devices
from amco_ray.service.worker.backends.diffusion.loading import load_pipeline
from amco_ray.service.worker.backends.diffusion.noise import generator_for
from amco_ray.service.worker.backends.diffusion.prompts import Prompts
from amco_ray.service.worker.backends.protocol import Drawing

_INPAINTING_CHANNELS = 9
_USUAL_GUIDANCE = 7.5
_XL_FULL_STRENGTH = 0.9999  # diffusers' default: from pure noise, SDXL inpaints off-colour
_DECODED_TOGETHER = 512 * 512  # pixels; beyond that, decoding goes an image at a time
_DEMO_GUIDANCE = 2.0  # its flat colours overshoot with more


class DiffusionBackend:
    """The three pipelines share their parts, so only one thread may use this."""

    def __init__(self, config: ServiceConfig, node: NodeConfig) -> None:
        self._threads = node.threads or usable_cores()
        model = config.model or str(DEMO_MODEL)
        self._device = device = devices.choose_device(node.device or config.device)
        asked, demo = node.dtype or config.dtype, Path(model) == DEMO_MODEL
        self._dtype = dtype = devices.choose_dtype(
            "float32" if demo and asked == "auto" and device == "cpu" else asked, device
        )
        base = load_pipeline(model, config.model_config_dir, device, dtype, config.safety_checker)
        self._inpaint_only = base.unet.config.in_channels == _INPAINTING_CHANNELS
        kinds = (AutoPipelineForText, AutoPipelineForImage2Image, AutoPipelineForInpainting)
        self._text, self._image, self._inpaint = pipelines = [k.from_pipe(base) for k in kinds]
        for pipeline in pipelines:
            pipeline.set_progress_bar_config(disable=True)
        self._prompts = Prompts(self._text)
        self.profile = Profile(
            model=Path(model).name if Path(model).is_absolute() else model,
            side=base.unet.config.sample_size * base.vae_scale_factor,
            guidance_scale=_DEMO_GUIDANCE if demo else _USUAL_GUIDANCE,
            device=f"{device} {str(dtype).removeprefix('torch.')}",
            emulated=False,
        )

    def draw(self, order: Order, on_step: Callable[[], None]) -> list[Drawing]:
        torch.set_num_threads(self._threads)
        try:
            return self._draw(order, on_step)
        except Exception as error:
            if not devices.is_out_of_memory(error):
                raise
        finally:
            if self._text.vae.dtype != self._dtype:  # SDXL upcasts it, and an error leaves it so
                self._text.vae.to(dtype=self._dtype)
        devices.release_memory(self._device)  # out here, where no error holds the tensors
        images = f"{len(order.seeds)} images of {order.width}x{order.height}"
        raise MemoryError(f"out of memory for {images}")

    def _draw(self, order: Order, on_step: Callable[[], None]) -> list[Drawing]:
        def after_step(pipeline: Any, step: int, timestep: Any, tensors: Any) -> Any:
            on_step()
            return tensors

        count, prompts = len(order.seeds), self._prompts.encode(order)
        pipeline, inputs = self._inputs(order)
        pipeline.vae.use_slicing = count * order.shape.pixels > _DECODED_TOGETHER
        # An input and a generator for each image make it independent of its batch.
        output = pipeline(
            num_inference_steps=order.steps,
            guidance_scale=order.guidance_scale,
            generator=[generator_for(seed) for seed in order.seeds],
            callback_on_step_end=after_step,
            **prompts.arguments(count),
            **inputs,
        )
        flags = getattr(output, "nsfw_content_detected", None) or [False] * count
        pairs = zip(output.images, flags, strict=True)
        return [Drawing(image, bool(flag), prompts.warnings) for image, flag in pairs]

    def _inputs(self, order: Order) -> tuple[Any, dict[str, Any]]:
        size = {"width": order.width, "height": order.height}
        images = [_open(source.image) for source in order.sources]
        masks = [_open(source.mask) for source in order.sources if source.mask]
        if self._inpaint_only:  # such a UNet does the other two jobs with everything masked
            blank = [Image.new("RGB", (order.width, order.height), "white")] * len(order.seeds)
            images, masks = images or blank, masks or blank
        if masks:
            pictures = {"image": images, "mask_image": masks}
            strength = order.strength
            if hasattr(self._inpaint, "text_encoder_2") and order.steps > 1:  # it costs one step
                strength = min(strength, _XL_FULL_STRENGTH)
            return self._inpaint, {**pictures, "strength": strength, **size}
        if images:
            return self._image, {"image": images, "strength": order.strength}
        return self._text, size


def _open(data: bytes) -> Image.Image:
    return Image.open(io.BytesIO(data))
