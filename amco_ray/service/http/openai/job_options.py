"""Whether an image request becomes a job, and of what kind."""

import asyncio
import hashlib
import re
from dataclasses import replace

from fastapi import Request

from amco_ray.service.http.errors import ApiError
from amco_ray.service.http.openai.requests import ImageRequest
from amco_ray.service.messages import Lora
from amco_ray.service.station.image_spec import ImageSpec
from amco_ray.service.station.jobs.job import JobOptions

_LONGEST_KEY = 255
# A stored job's fingerprint must match a retry's after an upgrade too. So these fields, and the
# text that is made of them, never change. A later field counts only where it is not at its default.
_FINGERPRINTED = (
    "prompt",
    "seed",
    "count",
    "seeds",
    "negative_prompt",
    "model",
    "loras",
    "sampler",
    "size",
    "steps",
    "guidance_scale",
    "deadline_s",
    "images",
    "masks",
    "soft_mask",
    "strength",
    "output_format",
    "quality",
    "user",
    "warnings",
)


def prefers_async(request: Request) -> bool:
    preferences = ",".join(request.headers.getlist("prefer")).lower()
    return "respond-async" in map(str.strip, re.split("[,;]", preferences))


async def job_options_if_needed(
    body: ImageRequest, spec: ImageSpec, request: Request
) -> JobOptions | None:
    """How the request is to be kept as a job, or None if it needs none.

    It needs a job if it will be polled, if it asks for links, or if a retry must find it.
    """
    if prefers_async(request) and body.stream:
        raise ApiError("a job cannot be streamed; leave out stream, or respond-async", "stream")
    links = body.response_format == "url"
    options = JobOptions(on_disk=prefers_async(request) or links, as_links=links)
    if "idempotency-key" not in request.headers:
        return options if options.on_disk else None
    key = request.headers["idempotency-key"].strip('"')
    if not 0 < len(key) <= _LONGEST_KEY:
        raise ApiError(f"an Idempotency-Key has 1 to {_LONGEST_KEY} characters", "Idempotency-Key")
    fingerprint = await asyncio.to_thread(_fingerprint, request.url.path, body, spec, options)
    return replace(options, idempotency_hash=_sha256(key.encode()), fingerprint=fingerprint)


def _fingerprint(path: str, body: ImageRequest, spec: ImageSpec, options: JobOptions) -> str:
    """A hash of what the caller asked for, without any random seed that the service chose."""
    uploads = [_sha256(upload.data) for upload in spec.uploads]
    asked = vars(replace(spec, seed=0, seeds=(), images=(), masks=(), user=""))
    defaults = vars(ImageSpec("", 0))
    fields = ", ".join(
        f"{name}={_loras_text(value) if name == 'loras' else ascii(value)}"
        for name, value in asked.items()
        if name in _FINGERPRINTED or value != defaults[name]
    )
    kept_as = (options.on_disk, options.as_links)
    seeds = getattr(body, "seeds", ())
    text = f"({path!a}, {kept_as}, Brief({fields}), {body.seed}, {seeds}, {uploads})"
    return _sha256(text.encode())


def _loras_text(loras: tuple[Lora, ...]) -> str:
    """The LoRAs as release 0.2 wrote them, when a Lora had only a name and a scale."""
    texts = [
        f"Lora(name={lora.name!a}, scale={lora.scale!a})"
        if lora.text_scale is None
        else f"{lora!a}"
        for lora in loras
    ]
    if len(texts) == 1:
        return f"({texts[0]},)"
    return f"({', '.join(texts)})"


def _sha256(data: bytes) -> str:
    return hashlib.sha256(data).hexdigest()
