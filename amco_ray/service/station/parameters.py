"""How a picture was made, in the text that AUTOMATIC1111 writes and galleries read."""

import json
import re

from amco_ray.pictures.picture import Size
from amco_ray.service.messages import DrawRequest, lora_tags

_LABELS = re.compile(r"(Steps|Negative prompt):", re.IGNORECASE)


def parameters_text(order: DrawRequest, seed: int, size: Size) -> str:
    tags = lora_tags(order.loras)
    settings = {
        "Steps": order.steps,
        "Sampler": order.sampler or "Default",
        "CFG scale": f"{order.guidance_scale:g}",
        "Seed": seed,
        "Size": "{}x{}".format(*size),
        "Model": _quoted(order.model),
    }
    settings |= {"Denoising strength": f"{order.strength:g}"} if order.sources else {}
    lines = [_one_line(order.prompt + tags)]
    lines += [f"Negative prompt: {_one_line(order.negative_prompt)}"] * bool(order.negative_prompt)
    return "\n".join([*lines, ", ".join(f"{name}: {value}" for name, value in settings.items())])


def _one_line(text: str) -> str:
    """Readers go by lines and by these labels. CLIP reads the result as it read the original."""
    return _LABELS.sub(r"\1 :", " ".join(re.sub(r"[\x00-\x1f]", " ", text).splitlines()))


def _quoted(name: str) -> str:
    name = _one_line(name)
    return json.dumps(name, ensure_ascii=False) if re.search('[,:"]', name) else name
