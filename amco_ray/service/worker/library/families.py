"""What must be written down about each family of models. Its configs say the rest."""

import re
from typing import NamedTuple


class Family(NamedTuple):
    name: str
    pipeline: str
    """diffusers' class for text-to-image."""
    marker: str
    """Part of a tensor's name in a single file of this family, and of none above it."""
    side: int
    steps: int
    guidance_scale: float
    denoiser: str = "unet"
    full_strength: float = 1.0
    """What strength 1 means in inpainting. From pure noise, SDXL's colours drift."""
    long_prompt_tokens: int = 0
    """What its T5 reads."""
    embedded_guidance: bool = False
    """It runs one pass for each step, and so has no negative prompt."""


FAMILIES = (
    Family("flux", "FluxPipeline", "double_blocks.", 1024, 28, 3.5, "transformer", 1, 512, True),
    Family("sd3", "StableDiffusion3Pipeline", "joint_blocks.", 1024, 28, 7, "transformer", 1, 256),
    Family("sdxl", "StableDiffusionXLPipeline", "label_emb.0.0.", 1024, 20, 5, "unet", 0.9999),
    Family("sd", "StableDiffusionPipeline", "diffusion_model.input_blocks.", 512, 20, 7.5),
)
DISTILLED_STEPS = 4
DEMO_GUIDANCE = 2.0  # its flat colours overshoot with more
DISTILLED_NAME = re.compile(
    r"turbo|lightning|schnell|lcm|dmd2|hyper[-_ ]?(sd|xl|\d)", re.IGNORECASE
)
"""A single file has nothing but its name to show that it is distilled."""


def family_of_pipeline(class_name: str) -> Family | None:
    plain = re.sub(r"Img2Img|Inpaint", "", class_name)
    plain = plain.replace("LatentConsistencyModel", "StableDiffusion")
    return next((family for family in FAMILIES if family.pipeline == plain), None)


def family_of_name(name: str) -> Family:
    """A guess, for where there is nothing else to go by."""
    hints = {"flux": "flux", "sd3": r"sd[-_ ]?3", "sdxl": "xl|pony|illustrious", "sd": ""}
    return next(each for each in FAMILIES if re.search(hints[each.name], name, re.IGNORECASE))


def family_of_tensors(names: list[str]) -> Family | None:
    return next((each for each in FAMILIES if any(each.marker in name for name in names)), None)
