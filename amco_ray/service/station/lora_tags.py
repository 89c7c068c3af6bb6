"""Reading LoRAs from a prompt, where AUTOMATIC1111 has them as `<lora:name:weight>`."""

import math
import re
from dataclasses import replace

from amco_ray.errors import FieldError
from amco_ray.service.messages import Lora
from amco_ray.service.station.image_spec import MAX_LORA_SCALE, ImageSpec

_TAG = re.compile(r"<(?:lora|lyco):([^:<>]{1,300})(?::([^<>]{0,500}))?>", re.IGNORECASE)


def with_lora_tags_read(spec: ImageSpec) -> ImageSpec:
    """The request with each tag moved from its prompt to its LoRAs. Raises FieldError."""
    loras = list(spec.loras)
    warnings = list(spec.warnings)
    tags = list(_TAG.finditer(spec.prompt))
    for tag in tags:
        lora, unused = _read_tag(tag)
        loras.append(lora)
        if unused:
            warnings.append(
                f"In the tag of the LoRA {lora.name}, {':'.join(unused)[:80]!r} was ignored: "
                "there are no block weights or dyn, only weights for the text encoders and the "
                "denoiser."
            )
    if _TAG.search(spec.negative_prompt):
        warnings.append("A LoRA in the negative prompt has no effect, and was read as text.")
    prompt = _TAG.sub("", spec.prompt).strip() if tags else spec.prompt
    return replace(spec, prompt=prompt, loras=tuple(loras), warnings=tuple(warnings))


def _read_tag(tag: re.Match[str]) -> tuple[Lora, list[str]]:
    """The LoRA, and the arguments that have no effect here.

    The text encoders' weight comes first, or as `te=`. The denoiser's comes second, or as `unet=`,
    and is the same if it is left out.
    """
    arguments = [argument.strip() for argument in (tag[2] or "").split(":")]
    positional = [argument for argument in arguments if "=" not in argument]
    weights = dict(zip(("te", "unet"), positional, strict=False))
    unused = positional[2:]
    if weights.get("unet") and _number(weights["unet"]) is None:
        unused.insert(0, weights.pop("unet"))  # block weights, or the name of a set of them
    for argument in arguments:
        name, is_named, value = argument.partition("=")
        if is_named and name.strip().lower() in ("te", "unet"):
            weights[name.strip().lower()] = value.strip()
        elif is_named:
            unused.append(argument)

    text_scale = _scale(weights.get("te") or "1", tag[0])
    scale = _scale(weights["unet"], tag[0]) if weights.get("unet") else text_scale
    lora = Lora(tag[1].strip(), scale, None if text_scale == scale else text_scale)
    return lora, [argument for argument in unused if argument]


def _number(text: str) -> float | None:
    try:
        return float(text)
    except ValueError:
        return None


def _scale(text: str, tag: str) -> float:
    scale = _number(text)
    if scale is None or math.isnan(scale) or abs(scale) > MAX_LORA_SCALE:
        rule = f"a number from -{MAX_LORA_SCALE} to {MAX_LORA_SCALE}"
        raise FieldError(f"prompt: the scale in {tag} must be {rule}", "prompt")
    return scale
