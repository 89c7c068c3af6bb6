"""`amco generate`: ask a running service for pictures, and save them."""

import itertools
from collections.abc import Iterable
from pathlib import Path
from typing import Annotated, Any

from typer import Argument, Option

from amco_ray.cli import drawing, options
from amco_ray.cli.output import WarningPrinter, describe_shares, note
from amco_ray.errors import UserError


def generate(
    prompt: Annotated[
        str | None, Argument(help="What to draw. It may be left out if --like is given.")
    ] = None,
    like: drawing.LikeFile = None,
    count: Annotated[int, Option("-n", "--n", help="How many pictures to draw.")] = 1,
    size: Annotated[
        str | None, Option(help="WIDTHxHEIGHT, such as 512x768. Default: the model's own.")
    ] = None,
    seed: Annotated[
        int | None,
        Option(
            help="The first picture's seed; each further picture adds 1. Default, or -1: random."
        ),
    ] = None,
    steps: drawing.Steps = None,
    guidance_scale: drawing.Guidance = None,
    negative_prompt: drawing.NegativePrompt = None,
    model: drawing.Model = None,
    loras: drawing.Loras = None,
    sampler: drawing.Sampler = None,
    scheduler: drawing.Scheduler = None,
    clip_skip: drawing.ClipSkip = None,
    vae: drawing.Vae = None,
    prompt_syntax: drawing.PromptSyntax = None,
    hires_scale: drawing.HiresScale = None,
    hires_strength: drawing.HiresStrength = None,
    hires_steps: drawing.HiresSteps = None,
    hires_upscaler: drawing.HiresUpscaler = None,
    no_hires: drawing.NoHires = False,
    output_format: Annotated[
        str, Option("--format", help="The files' format: png, jpeg or webp.")
    ] = "png",
    out: Annotated[Path, Option(help="The folder to save the pictures in.")] = Path(),
    urls: options.Urls = None,
    ca_file: options.CaFile = None,
    verbose: options.Verbose = False,
) -> None:
    """Draw pictures from a prompt, and print where each is saved.

    It needs a running service; see amco serve. No file is overwritten.
    """
    from amco_ray.files.disk import make_folder

    if prompt is None and like is None:
        raise UserError("give a prompt, or --like FILE to take one from a picture")
    output_format = output_format.strip().lower()
    flags = options.given(
        prompt=prompt,
        n=count,
        size=size,
        seed=seed,
        steps=steps,
        guidance_scale=guidance_scale,
        negative_prompt=negative_prompt,
        model=model,
        loras=drawing.lora_fields(loras),
        sampler=sampler,
        scheduler=scheduler,
        clip_skip=clip_skip,
        vae=vae,
        prompt_syntax=prompt_syntax,
        output_format=output_format,
    )
    hires_flags = options.given(
        scale=hires_scale, strength=hires_strength, steps=hires_steps, upscaler=hires_upscaler
    )
    if no_hires and hires_flags:
        raise UserError("--no-hires turns hires fix off, and the --hires flags turn it on")
    file_fields, warnings = drawing.fields_like(like) if like else ({}, [])
    if no_hires:
        file_fields.pop("hires", None)
    body = drawing.override_with_flags(file_fields, flags, hires_flags)

    make_folder(out)
    printer = WarningPrinter()
    printer.warn(warnings)
    pictures = options.open_client(urls, ca_file).generate(body)
    _save_pictures(pictures, out, output_format, printer)


def _save_pictures(
    pictures: Iterable[tuple[bytes, dict[str, Any]]],
    folder: Path,
    extension: str,
    printer: WarningPrinter,
) -> None:
    """Save each picture as it arrives, and then say who drew them.

    Each comes with the service's account of its task, which is a reply's `amco` object.
    """
    from amco_ray.files.disk import write_bytes

    origins = []
    for picture, task in pictures:
        printer.warn(task.get("warnings", ()))
        origin = task["images"][0]
        origins.append(origin)
        if origin["flagged"]:
            note(f"The safety checker flagged the image with seed {origin['seed']}")
            continue
        path = _unused_path(folder, f"image-{origin['seed']}", extension)
        write_bytes(path, picture)
        print(path, flush=True)
    if origins:
        note(_describe_task(task, origins))


def _unused_path(folder: Path, stem: str, extension: str) -> Path:
    """`stem.png` if there is no such file yet, or else `stem-2.png`, and so on."""
    path = folder / f"{stem}.{extension}"
    copy_numbers = itertools.count(2)
    while path.exists():
        path = folder / f"{stem}-{next(copy_numbers)}.{extension}"
    return path


def _describe_task(task: dict[str, Any], origins: list[dict[str, Any]]) -> str:
    text = f"{task['makespan_s']:.2f} s: {describe_shares(origin['node'] for origin in origins)}"
    helpers = {name for origin in origins for name in origin.get("helpers", ())}
    if helpers:
        text += f", with help from {', '.join(sorted(helpers))}"
    if task["emulated"]:
        text += " (emulated)"
    return text
