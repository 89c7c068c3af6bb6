"""How a picture was made, in the text that AUTOMATIC1111 writes and galleries read."""

import json
import re

from amco_ray.pictures.picture import Size, format_size
from amco_ray.service.messages import DrawRequest, lora_tags

_LABELS = re.compile(r"(Steps|Negative prompt):", re.IGNORECASE)


def parameters_text(request: DrawRequest, seed: int, size: Size) -> str:
    settings = {
        "Steps": request.steps,
        "Sampler": request.sampler or "Default",
        "CFG scale": f"{request.guidance_scale:g}",
        "Seed": seed,
        "Size": format_size(size),
        "Model": _quoted(request.model),
    }
    if request.sources:
        settings["Denoising strength"] = f"{request.strength:g}"
    lines = [_one_line(request.prompt + lora_tags(request.loras))]
    if request.negative_prompt:
        lines.append(f"Negative prompt: {_one_line(request.negative_prompt)}")
    lines.append(", ".join(f"{name}: {value}" for name, value in settings.items()))
    return "\n".join(lines)


def _one_line(text: str) -> str:
    """Readers go by lines and by these labels. CLIP reads the result as it read the original."""
    return _LABELS.sub(r"\1 :", " ".join(re.sub(r"[\x00-\x1f]", " ", text).splitlines()))


def _quoted(name: str) -> str:
    name = _one_line(name)
    return json.dumps(name, ensure_ascii=False) if re.search('[,:"]', name) else name
