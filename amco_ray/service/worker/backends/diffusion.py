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
from amco_ray.service.worker.backends.loading import choose_device, choose_dtype, load_pipeline
from amco_ray.service.worker.backends.protocol import Drawn

_INPAINTING_CHANNELS = 9
_USUAL_GUIDANCE = 7.5
_DEMO_GUIDANCE = 2.0  # its flat colours overshoot with more


class DiffusionBackend:
    """The three pipelines share their parts, so only one thread may use this."""

    def __init__(self, config: ServiceConfig, node: NodeConfig) -> None:
        self._threads = node.threads or usable_cores()
        model = config.model or str(DEMO_MODEL)
        device = choose_device(node.device or config.device)
        dtype = choose_dtype(node.dtype or config.dtype, device)
        base = load_pipeline(model, config.model_config_dir, device, dtype, config.safety_checker)
        self._inpaint_only = base.unet.config.in_channels == _INPAINTING_CHANNELS
        kinds = (AutoPipelineForText, AutoPipelineForImage2Image, AutoPipelineForInpainting)
        self._text, self._image, self._inpaint = pipelines = [k.from_pipe(base) for k in kinds]
        for pipeline in pipelines:
            pipeline.set_progress_bar_config(disable=True)
        self.profile = Profile(
            model=Path(model).name if Path(model).is_absolute() else model,
            side=base.unet.config.sample_size * base.vae_scale_factor,
            guidance_scale=_USUAL_GUIDANCE if config.model else _DEMO_GUIDANCE,
            device=f"{device} {str(dtype).removeprefix('torch.')}",
            emulated=False,
        )

    def draw(self, order: Order, on_step: Callable[[], None]) -> Drawn:
        def after_step(pipeline: Any, step: int, timestep: Any, tensors: Any) -> Any:
            on_step()
            return tensors

        torch.set_num_threads(self._threads)
        count = len(order.seeds)
        pipeline, inputs = self._inputs(order)
        try:
            # Lists throughout, and a CPU generator each, make an image independent of its batch.
            output = pipeline(
                prompt=[order.prompt] * count,
                negative_prompt=[order.negative_prompt] * count if order.negative_prompt else None,
                num_inference_steps=order.steps,
                guidance_scale=order.guidance_scale,
                generator=[torch.Generator().manual_seed(seed) for seed in order.seeds],
                callback_on_step_end=after_step,
                **inputs,
            )
        except RuntimeError as error:
            if not any(sign in str(error) for sign in ("out of memory", "can't allocate memory")):
                raise
        else:
            flags = getattr(output, "nsfw_content_detected", None) or [False] * count
            return [(image, bool(flag)) for image, flag in zip(output.images, flags, strict=True)]
        torch.cuda.empty_cache()  # out here, where the error no longer holds the tensors
        raise MemoryError(f"out of memory for {count} images of {order.width}x{order.height}")

    def _inputs(self, order: Order) -> tuple[Any, dict[str, Any]]:
        size = {"width": order.width, "height": order.height}
        images = [_open(source.image) for source in order.sources]
        masks = [_open(source.mask) for source in order.sources if source.mask]
        if self._inpaint_only:  # such a UNet does the other two jobs with everything masked
            blank = [Image.new("RGB", (order.width, order.height), "white")] * len(order.seeds)
            images, masks = images or blank, masks or blank
        if masks:
            pictures = {"image": images, "mask_image": masks}
            return self._inpaint, {**pictures, "strength": order.strength, **size}
        if images:
            return self._image, {"image": images, "strength": order.strength}
        return self._text, size


def _open(data: bytes) -> Image.Image:
    return Image.open(io.BytesIO(data))
