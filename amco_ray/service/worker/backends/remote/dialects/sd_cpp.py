"""stable-diffusion.cpp's dialect. It has one model, and no settings that outlast a call.

It takes a sampler or a schedule that it does not know for its default, without a word.
"""

import json
import math
import re
from typing import Any

from amco_ray.service.messages import DrawRequest
from amco_ray.service.worker.backends.remote.dialects.base import (
    Dialect,
    DrawCall,
    hires_fields,
)
from amco_ray.service.worker.backends.remote.inventory import RemoteInventory
from amco_ray.service.worker.backends.remote.sizes import size_to_ask
from amco_ray.service.worker.sendable import sendable_text

_UNLISTED_SAMPLERS = ("Euler", "Euler a", "DPM++ 2M", "DDIM", "LCM")  # it knows these names too
_SAMPLER_NAMES = {"Heun": "heun", "DPM2": "dpm2", "DPM++ 2S a": "dpm++2s_a", "IPNDM": "ipndm"}
_SCHEDULE_NAMES = {"normal": "discrete", "uniform": "discrete", "align_your_steps": "ays"}
"""The server's names, where they differ from ours."""
_MAX_STRETCH = 0.02  # its hires fix stretches an image to the new shape, where others crop it

_ESCAPE_OR_BRACKET = re.compile(r"\\[\\()\[\]]|[()\[\]]")
_ESCAPE = re.compile(r"\\[\\()\[\]]")
_CHANGES_WITH_THE_STEP = re.compile(r":\s*[\d.]+\s*\]|\[[^\[\]|]*\|")
_OPENING = {")": "(", "]": "["}


class SdCpp(Dialect):
    """The dialect of stable-diffusion.cpp's server."""

    program = "stable-diffusion.cpp"

    def complete_inventory(
        self, inventory: RemoteInventory, options: dict[str, Any]
    ) -> RemoteInventory:
        loras = self._client.entries("loras")
        return inventory._replace(
            loras={sendable_text(lora["name"]): str(lora.get("path")) for lora in loras},
            schedules=self._client.names("schedulers"),
            latent_upscalers=self._client.names("latent-upscale-modes"),
        )

    def has_hires_fix(self, request: DrawRequest, inventory: RemoteInventory) -> bool:
        """Versions without hires fix do not list latent upscalers."""
        width, height = size_to_ask((request.width, request.height))
        hires_width, hires_height = size_to_ask(request.image_size)
        keeps_shape = math.isclose(width / height, hires_width / hires_height, rel_tol=_MAX_STRETCH)
        return keeps_shape and bool(inventory.latent_upscalers)

    def _write(self, call: DrawCall) -> None:
        request = call.request
        _write_prompts(call)
        _write_loras(call)
        if call.sampler:
            _write_sampler(call, call.sampler)
        if request.scheduler:
            _write_schedule(call, request.scheduler)
        if request.clip_skip:
            # SDXL and SD3 were trained without the last layer, which this server would use for 1.
            minimum = 1 if call.family.name == "sd" else 2
            call.body["clip_skip"] = max(request.clip_skip, minimum)
        if request.hires:
            call.body |= hires_fields(request.hires)
            call.body["hr_steps"] = request.hires.steps
        if call.family.embedded_guidance:
            call.body["cfg_scale"] = 1
            extra = {"sample_params": {"guidance": {"distilled_guidance": request.guidance_scale}}}
            call.body["prompt"] += f"<sd_cpp_extra_args>{json.dumps(extra)}</sd_cpp_extra_args>"


def _write_prompts(call: DrawCall) -> None:
    fields = ("prompt", "negative_prompt")
    if any(_CHANGES_WITH_THE_STEP.search(_ESCAPE.sub(" ", call.body[name])) for name in fields):
        call.shortfalls.append("cannot change words with the step, and read them all at each one.")
    for name in fields:
        call.body[name] = _with_fewer_escapes(call.body[name])
    if any(escape != "\\(" for name in fields for escape in _ESCAPE.findall(call.body[name])):
        call.shortfalls.append("read the backslash before a bracket as part of the text.")


def _with_fewer_escapes(text: str) -> str:
    """Drop the escapes that this server would leave in the text, where that is safe.

    It takes the backslash off an opening round bracket alone. But it reads a closing bracket as
    text if no bracket is open, so that one needs no escape.
    """
    open_brackets = {"(": 0, "[": 0}

    def rewrite(match: re.Match[str]) -> str:
        token = match[0]
        if token in open_brackets:
            open_brackets[token] += 1
        elif token in _OPENING:
            open_brackets[_OPENING[token]] = max(open_brackets[_OPENING[token]] - 1, 0)
        elif token == "\\\\":
            return "\\ "  # the space keeps it from escaping what follows
        elif token[1] in _OPENING and not open_brackets[_OPENING[token[1]]]:
            # The space keeps a number before it from being read as a weight.
            after_number = match.start() > 0 and text[match.start() - 1] in "0123456789."
            return f" {token[1]}" if after_number else token[1]
        return token

    return _ESCAPE_OR_BRACKET.sub(rewrite, text)


def _write_loras(call: DrawCall) -> None:
    call.body["lora"] = []
    for lora in call.request.loras:
        path = call.inventory.loras[lora.name]
        call.body["lora"].append({"path": path, "multiplier": lora.scale})
        if lora.scale_for_text != lora.scale:
            call.shortfalls.append(
                f"takes one weight for a LoRA, and used {lora.scale:g} for all of {lora.name}."
            )


def _write_sampler(call: DrawCall, sampler: str) -> None:
    if sampler in _UNLISTED_SAMPLERS:
        call.body["sampler_name"] = sampler
    elif _SAMPLER_NAMES.get(sampler) in call.inventory.samplers:
        call.body["sampler_name"] = _SAMPLER_NAMES[sampler]
    else:
        call.lacks(sampler)


def _write_schedule(call: DrawCall, schedule: str) -> None:
    name = _SCHEDULE_NAMES.get(schedule, schedule)
    if name in call.inventory.schedules:
        call.body["scheduler"] = name
    else:
        call.lacks_schedule()
