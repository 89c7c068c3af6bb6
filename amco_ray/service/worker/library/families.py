"""What must be written down about each family of models. A model's configs say the rest."""

import re
from typing import NamedTuple


class ModelFamily(NamedTuple):
    """A family of models, such as SDXL: how to recognise it, how to run it, and its defaults."""

    name: str
    pipeline: str
    """diffusers' class for text-to-image."""
    marker: str
    """Part of a tensor's name in this family's single files, and in no earlier family's."""
    side: int
    steps: int
    guidance_scale: float
    denoiser: str = "unet"
    """The name of the pipeline's part that denoises."""
    full_strength: float = 1.0
    """What strength 1 means in inpainting. From pure noise, SDXL's colours drift."""
    long_prompt_tokens: int = 0
    """How many tokens its T5 text encoder reads."""
    embedded_guidance: bool = False
    """It runs one pass for each step, and so has no negative prompt."""


FAMILIES = (
    ModelFamily(
        name="flux",
        pipeline="FluxPipeline",
        marker="double_blocks.",
        side=1024,
        steps=28,
        guidance_scale=3.5,
        denoiser="transformer",
        long_prompt_tokens=512,
        embedded_guidance=True,
    ),
    ModelFamily(
        name="sd3",
        pipeline="StableDiffusion3Pipeline",
        marker="joint_blocks.",
        side=1024,
        steps=28,
        guidance_scale=7.0,
        denoiser="transformer",
        long_prompt_tokens=256,
    ),
    ModelFamily(
        name="sdxl",
        pipeline="StableDiffusionXLPipeline",
        marker="label_emb.0.0.",
        side=1024,
        steps=20,
        guidance_scale=5.0,
        full_strength=0.9999,
    ),
    ModelFamily(
        name="sd",
        pipeline="StableDiffusionPipeline",
        marker="diffusion_model.input_blocks.",
        side=512,
        steps=20,
        guidance_scale=7.5,
    ),
)
DISTILLED_STEPS = 4
DEMO_GUIDANCE = 2.0  # the demo model's flat colours overshoot with more
DISTILLED_NAME = re.compile(
    r"turbo|lightning|schnell|lcm|dmd2|hyper[-_ ]?(sd|xl|\d)", re.IGNORECASE
)
"""A single file has nothing but its name to show that it is distilled."""
_NAME_PATTERNS = {"flux": "flux", "sd3": r"sd[-_ ]?3", "sdxl": "xl|pony|illustrious", "sd": ""}


def family_of_pipeline(class_name: str) -> ModelFamily | None:
    text_to_image = re.sub(r"Img2Img|Inpaint", "", class_name)
    text_to_image = text_to_image.replace("LatentConsistencyModel", "StableDiffusion")
    return next((family for family in FAMILIES if family.pipeline == text_to_image), None)


def family_of_name(name: str) -> ModelFamily:
    """A guess from a model's name, for where there is nothing else to go by."""
    return next(
        family for family in FAMILIES if re.search(_NAME_PATTERNS[family.name], name, re.IGNORECASE)
    )


def family_of_tensors(tensor_names: list[str]) -> ModelFamily | None:
    for family in FAMILIES:
        if any(family.marker in name for name in tensor_names):
            return family
    return None
