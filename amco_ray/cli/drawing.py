"""The flags that say how to draw, and the request's fields that they stand for."""

import contextlib
from pathlib import Path
from typing import Annotated, Any

from typer import Option

from amco_ray.errors import UserError

_HIRES_PANEL = "Hires fix (draw, enlarge, draw again). Any of these turns it on"
_MAX_FILE_BYTES = 2**28

Steps = Annotated[
    int | None, Option(help="How many denoising steps to run. Default: set by the service.")
]
Guidance = Annotated[
    float | None,
    Option(help="How closely to follow the prompt (the CFG scale). Default: set by the service."),
]
NegativePrompt = Annotated[str | None, Option(help="What to keep out of the picture.")]
Model = Annotated[
    str | None,
    Option(help="A model that amco status lists. Default: the service's default model."),
]
Loras = Annotated[
    list[str] | None,
    Option(
        "--lora",
        metavar="NAME[:SCALE]",
        help="Use a LoRA that amco status lists. NAME:0.5:1 gives the text encoders a weight of "
        "0.5, and the denoiser 1. Repeatable.",
    ),
]
Sampler = Annotated[
    str | None, Option(help="The sampler, such as 'Euler a'. Default: the model's own.")
]
Scheduler = Annotated[str | None, Option(help="The noise schedule, such as karras or automatic.")]
ClipSkip = Annotated[
    int | None,
    Option(
        help="Which layer of the text encoder to use: 1 is the last, and 2 the one before it. "
        "For SD 2, SDXL and SD3, 1 also means 2. Default: the model's own."
    ),
]
Vae = Annotated[
    str | None,
    Option(help="A VAE that amco status lists, or None for the one that is built into the model."),
]
PromptSyntax = Annotated[
    str | None,
    Option(
        help="How to read brackets: a1111 takes (red:1.2) as a weight, and plain takes it as "
        "text. Default: set by the service."
    ),
]
LikeFile = Annotated[
    Path | None,
    Option(
        metavar="FILE",
        help="Take the prompt and settings from a generated picture, or from a text file of "
        "settings copied from a model's page. Other flags override them.",
    ),
]
HiresScale = Annotated[
    float | None,
    Option(
        help="Enlarge each side of --size by this factor. Default: 2.", rich_help_panel=_HIRES_PANEL
    ),
]
HiresStrength = Annotated[
    float | None,
    Option(
        help="How much the second pass changes the picture, up to 1. Default: 0.7.",
        rich_help_panel=_HIRES_PANEL,
    ),
]
HiresSteps = Annotated[
    int | None,
    Option(
        help="The second pass's steps. Default: as many as the first has.",
        rich_help_panel=_HIRES_PANEL,
    ),
]
HiresUpscaler = Annotated[
    str | None,
    Option(
        help="How to enlarge it, such as Latent or Lanczos. Default: Latent.",
        rich_help_panel=_HIRES_PANEL,
    ),
]
NoHires = Annotated[
    bool, Option("--no-hires", help="Use no hires fix, even if the --like file has one.")
]


def lora_fields(loras: list[str] | None) -> list[dict[str, Any]] | None:
    """A request's `loras`, from the --lora flags. None if there are none."""
    return [_lora_field(text) for text in loras] if loras else None


def _lora_field(text: str) -> dict[str, Any]:
    """Read NAME, NAME:SCALE or NAME:TEXT_SCALE:SCALE.

    A name may have colons too, so only numbers at the end are weights.
    """
    for keys in (("text_scale", "scale"), ("scale",)):
        name, *weights = text.rsplit(":", len(keys))
        with contextlib.suppress(ValueError):
            if name:
                return {"name": name, **dict(zip(keys, map(float, weights), strict=True))}
    return {"name": text}


def fields_like(path: Path) -> tuple[dict[str, Any], list[str]]:
    """The request for a picture like the one that the file describes, and any warnings."""
    from amco_ray.files.text import decode
    from amco_ray.pictures.embedded_text import EmbeddedText, read_embedded_text
    from amco_ray.pictures.like import request_like
    from amco_ray.service import samplers

    try:
        with path.open("rb") as file:
            data = file.read(_MAX_FILE_BYTES + 1)
    except OSError as error:
        raise UserError(f"cannot read {path}: {error.strerror}") from None
    if len(data) > _MAX_FILE_BYTES:
        raise UserError(f"{path} is above the limit of {_MAX_FILE_BYTES >> 20} MB for --like")
    found = read_embedded_text(data, str(path))
    if found is None:
        try:
            found = EmbeddedText(decode(data, path), {})
        except UserError:
            raise UserError(f"{path} is neither a picture nor a text file") from None
    return request_like(found, str(path), samplers)


def override_with_flags(
    fields: dict[str, Any], flags: dict[str, Any], hires_flags: dict[str, Any]
) -> dict[str, Any]:
    """A request's body: the fields of a --like file, overridden by the flags.

    A flag also removes a field that sets the same thing under another name. A sampler such as
    `DPM++ 2M Karras` removes the file's schedule, and --hires-scale removes its hires size.
    """
    fields = dict(fields)
    if "scheduler" in fields and _names_a_schedule(flags.get("sampler", "")):
        del fields["scheduler"]
    if hires_flags:
        hires = dict(fields.get("hires", {}))
        if "scale" in hires_flags:
            hires.pop("size", None)
        fields["hires"] = hires | hires_flags
    return fields | flags


def _names_a_schedule(sampler: str) -> bool:
    """Whether this sampler's name ends in that of a schedule."""
    from amco_ray.service.samplers import SAMPLERS, STAND_INS, sampler_named

    try:
        return sampler_named(sampler) not in (*SAMPLERS, *STAND_INS)
    except ValueError:  # the service says which names there are
        return False
