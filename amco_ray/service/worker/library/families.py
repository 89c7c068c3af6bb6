"""What must be written down about each family of models. A model's configs say the rest."""

import re
from collections.abc import Collection
from typing import NamedTuple


class ModelFamily(NamedTuple):
    """A family of models, such as SDXL: how to recognise it, how to run it, and its defaults."""

    name: str
    pipeline: str
    """diffusers' class for text-to-image."""
    marker: str
    """The start of a tensor's name that tells its single files from those of later families."""
    text_encoders: tuple[str, ...]
    """What single files call its `text_encoder`, `text_encoder_2` and `text_encoder_3`."""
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
    latent_scale: float | None = None
    """Its VAE's `scaling_factor`, for the families in which some folders have another."""

    @property
    def is_flow(self) -> bool:
        """Whether it is trained by flow matching, as the families with a transformer are."""
        return self.denoiser != "unet"

    @property
    def text_encoder_parts(self) -> dict[str, str]:
        """For the pipeline's name of each text encoder, what single files call it."""
        parts = ("text_encoder", "text_encoder_2", "text_encoder_3")
        return dict(zip(parts, self.text_encoders, strict=False))


FAMILIES = (
    ModelFamily(
        name="flux",
        pipeline="FluxPipeline",
        marker="double_blocks.",
        text_encoders=("clip_l", "t5xxl"),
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
        text_encoders=("clip_l", "clip_g", "t5xxl"),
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
        text_encoders=("clip_l", "clip_g"),
        side=1024,
        steps=20,
        guidance_scale=5.0,
        full_strength=0.9999,
        latent_scale=0.13025,
    ),
    ModelFamily(
        name="sd",
        pipeline="StableDiffusionPipeline",
        marker="input_blocks.",
        text_encoders=("clip_l",),
        side=512,
        steps=20,
        guidance_scale=7.5,
        latent_scale=0.18215,
    ),
)
INPAINTING_CHANNELS = 9  # an inpainting UNet's inputs: the latents, the mask and the masked image
DISTILLED_STEPS = 4
DEMO_GUIDANCE = 2.0  # the demo model's flat colours overshoot with more
# Words are often run together, so these ask only that one end is not within a lower-case word.
_LCM = r"(?-i:(?<![a-z]))lcm|lcm(?-i:(?![a-z]))"
# "Hyper" also starts hyperrealism and the like, so what follows it decides.
_HYPER = r"hyper[-_ .]?(sd|xl|vae|flux|inpaint|(fp|bf|v)\d|\d(?!d))"
_HYPER_AT_END = r"(?<=.)hyper(?![-_ .]*[a-z])"
LCM_NAME = re.compile(_LCM, re.IGNORECASE)
DISTILLED_NAME = re.compile(
    f"turbo|lightning|schnell|dmd2|{_LCM}|{_HYPER}|{_HYPER_AT_END}", re.IGNORECASE
)
"""Most single files have nothing but a name or a title to show that they are distilled."""
_STEP_COUNT = r"(?<!\d)\d{1,2}[-_ ]?steps?"
# After what is no letter, after a family's name, or at a capital in the middle of a name.
_WORD_START = r"((?<![a-z])|(?<=sd|xl)|(?-i:(?<=[a-z])(?=[A-Z])))"
_WORD_END = r"(?-i:(?![a-z]))"
SPEED_UP_LORA_NAME = re.compile(
    rf"{_WORD_START}(dmd2|lcm|(schnell|tcd|pcm){_WORD_END}|hyper[-_ .]?(sd|flux))"
    # Other LoRAs draw lightning and turbochargers, so these two words need company.
    rf"|(sd|xl|flux)[-_ .\d]*(turbo|lightning)|^(turbo|lightning)([-_ ]?lora|$)"
    rf"|(turbo|lightning|hyper).*{_STEP_COUNT}|{_STEP_COUNT}.*(turbo|lightning|hyper)",
    re.IGNORECASE,
)
STABILITY_TURBO_NAME = re.compile(
    r"(stabilityai[-_ /]*)?(sd|stable[-_ ]diffusion)[-_ ]?(xl)?[-_ ]?turbo"
    r"([-_ .()\dv]|fp|bf|pruned|copy)*$",
    re.IGNORECASE,
)
"""Matches SDXL Turbo and SD Turbo themselves, which draw at 512. Merges of them draw at 1024."""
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


def family_of_tensors(denoiser_tensors: Collection[str]) -> ModelFamily | None:
    for family in FAMILIES:
        if any(name.startswith(family.marker) for name in denoiser_tensors):
            return family
    return None
