"""`amco repair`: have a running service repaint a folder of pictures."""

import json
import secrets
from pathlib import Path
from typing import Annotated

from typer import Argument, Exit, Option

from amco_ray.cli import drawing, options
from amco_ray.cli.output import WarningPrinter, describe_shares, note, progress


def repair(
    folder: Annotated[Path, Argument(help="The folder of pictures to repair.")],
    mask: Annotated[
        Path,
        Option(
            help="One mask for all the pictures, or a folder with a mask of the same name for each."
        ),
    ],
    out: Annotated[
        Path,
        Option(help="The folder for the results. A picture whose result is there is skipped."),
    ],
    prompt: Annotated[str, Option(help="What to draw in the masked part.")] = "",
    recursive: Annotated[
        bool,
        Option("--recursive", "-r", help="Repair sub-folders too, into the same tree under --out."),
    ] = False,
    soft_mask: Annotated[
        bool,
        Option(
            "--soft-mask",
            help="Blend old and new where a mask is grey. By default, each grey counts as black "
            "or white, whichever is nearer.",
        ),
    ] = False,
    seed: Annotated[
        int,
        Option(min=-1, help="The first picture's seed; each further picture adds 1. -1 is random."),
    ] = 0,
    steps: drawing.Steps = None,
    strength: Annotated[
        float | None,
        Option(
            help="How much the masked part changes, up to 1. A lower value keeps more of what is "
            "there. Default: 1."
        ),
    ] = None,
    guidance_scale: drawing.Guidance = None,
    negative_prompt: drawing.NegativePrompt = None,
    model: drawing.Model = None,
    loras: drawing.Loras = None,
    sampler: drawing.Sampler = None,
    scheduler: drawing.Scheduler = None,
    clip_skip: drawing.ClipSkip = None,
    vae: drawing.Vae = None,
    prompt_syntax: drawing.PromptSyntax = None,
    urls: options.Urls = None,
    ca_file: options.CaFile = None,
    verbose: options.Verbose = False,
) -> None:
    """Repaint the masked part of every picture in a folder.

    It needs a running service; see amco serve. Run it again to carry on after
    a stop. The exit status is 1 if any picture could not be repaired.
    """
    from amco_ray.client.folder_repair import FolderRepair
    from amco_ray.client.folders import list_items

    if seed == -1:
        seed = secrets.randbelow(2**31)
    items, listing_warnings = list_items(folder, mask, out, seed, recursive)
    printer = WarningPrinter()
    printer.warn(listing_warnings)
    pending = [item for item in items if not item.result.exists()]
    form_fields = options.given(
        prompt=prompt,
        steps=steps,
        strength=strength,
        guidance_scale=guidance_scale,
        negative_prompt=negative_prompt,
        soft_mask=soft_mask or None,
        model=model,
        loras=json.dumps(drawing.lora_fields(loras)) if loras else None,
        vae=vae,
        sampler=sampler,
        scheduler=scheduler,
        clip_skip=clip_skip,
        prompt_syntax=prompt_syntax,
    )

    folder_repair = FolderRepair(options.open_client(urls, ca_file), form_fields)
    repaired_by = []
    with progress("Repairing", len(pending)) as update:
        for item, node, problem, warnings in folder_repair.run(pending):
            printer.warn(warnings, about=item.name)
            if problem:
                note(f"{item.name!r}: {problem}")
            else:
                repaired_by.append(node)
            update()
    printer.show_repeat_counts()

    shares = f" ({describe_shares(repaired_by)})" if repaired_by else ""
    done_before = len(items) - len(pending)
    failed = len(pending) - len(repaired_by)
    print(f"{len(repaired_by)} repaired{shares}, {done_before} done before, {failed} failed")
    if failed:
        raise Exit(1)
