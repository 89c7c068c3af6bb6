"""The `info` of a reply, with the keys that AUTOMATIC1111 gives it."""

import time
from importlib.metadata import version
from typing import Any

from amco_ray.pictures.picture import format_size
from amco_ray.service.http.sdapi.requests import DrawingBody
from amco_ray.service.samplers import KARRAS_NAMES, SCHEDULES
from amco_ray.service.station.image_spec import MAX_SEED, seed_or_random
from amco_ray.service.station.preparation import PreparedRequest
from amco_ray.service.station.results import ImageResult

_VERSION = f"amco-ray {version('amco-ray')}"
# Features that we lack, and hashes that we do not work out.
_FIXED_INFO: dict[str, Any] = {
    "face_restoration_model": None,
    "sd_model_hash": None,
    "sd_vae_hash": None,
    "restore_faces": False,
    "is_using_inpainting_conditioning": False,
    "seed_resize_from_w": -1,
    "seed_resize_from_h": -1,
    "subseed_strength": 0,
    "index_of_first_image": 0,
    "styles": [],
    "version": _VERSION,
}


def generation_info(
    body: DrawingBody, prepared: PreparedRequest, results: list[ImageResult]
) -> dict[str, Any]:
    """Every key of `info` but `infotexts`. With hires fix, the size is the first pass's."""
    spec = prepared.spec
    drawn = prepared.draw_request
    seeds = [result.seed for result in results]
    width, height = spec.size if spec.hires and spec.size else prepared.recipes[0].size
    sampler = drawn.sampler or "Default"
    if drawn.scheduler == "karras":
        sampler = KARRAS_NAMES.get(sampler, sampler)
    strength = None
    if spec.has_uploads:
        strength = drawn.strength
    elif drawn.hires:
        strength = drawn.hires.strength
    subseed = _subseed(body)
    return {
        "prompt": body.prompt,
        "all_prompts": [body.prompt] * len(results),
        "negative_prompt": body.negative_prompt,
        "all_negative_prompts": [body.negative_prompt] * len(results),
        "seed": (seeds or drawn.seeds)[0],
        "all_seeds": seeds,
        "subseed": subseed,
        "all_subseeds": [subseed + result.index for result in results],
        "width": width,
        "height": height,
        "sampler_name": sampler,
        "cfg_scale": drawn.guidance_scale,
        "steps": drawn.steps,
        "batch_size": body.batch_size,
        "sd_model_name": drawn.model,
        "sd_vae_name": drawn.vae,
        "clip_skip": drawn.clip_skip or 1,
        "denoising_strength": strength,
        "extra_generation_params": _extra_parameters(prepared, strength),
        "job_timestamp": time.strftime("%Y%m%d%H%M%S"),
        **_FIXED_INFO,
    }


def _subseed(body: DrawingBody) -> int:
    """The caller's subseed, or a random one. It is only reported, and changes no picture."""
    subseed = (body.model_extra or {}).get("subseed")
    is_valid = type(subseed) is int and abs(subseed) <= MAX_SEED
    return seed_or_random(subseed if is_valid else None)


def _extra_parameters(prepared: PreparedRequest, strength: float | None) -> dict[str, Any]:
    hires = prepared.spec.hires
    schedule = prepared.draw_request.scheduler
    extra: dict[str, Any] = {}
    if strength is not None:
        extra["Denoising strength"] = strength
    if hires:
        if hires.size:
            extra["Hires resize"] = format_size(hires.size)
        else:
            extra["Hires upscale"] = hires.scale
        extra |= {"Hires steps": hires.steps, "Hires upscaler": hires.upscaler}
    if schedule:
        extra["Schedule type"] = SCHEDULES[schedule]
    return extra
