"""generate, repair, status and swap."""

import itertools
import json
import secrets
from collections import Counter
from pathlib import Path
from typing import Annotated

from typer import Argument, Exit, Option

from amco_ray.cli import drawing as d
from amco_ray.cli import options as o
from amco_ray.cli.cluster_text import show_cluster
from amco_ray.cli.output import Warnings, note, progress, show_json
from amco_ray.errors import UserError


def generate(
    prompt: Annotated[str | None, Argument(help="What to draw. With --like, optional.")] = None,
    like: d.LikeFile = None,
    count: Annotated[int, Option("-n", "--n", help="How many images.")] = 1,
    size: Annotated[str | None, Option(help="WIDTHxHEIGHT. Default: the model's own.")] = None,
    seed: Annotated[
        int | None, Option(help="Image i uses seed + i. Default, or -1: random.")
    ] = None,
    steps: d.Steps = None,
    guidance_scale: d.Guidance = None,
    negative_prompt: d.Negative = None,
    model: d.Model = None,
    loras: d.Loras = None,
    sampler: d.Sampler = None,
    scheduler: d.Scheduler = None,
    clip_skip: d.ClipSkip = None,
    vae: d.Vae = None,
    prompt_syntax: d.PromptSyntax = None,
    hires_scale: d.HiresScale = None,
    hires_strength: d.HiresStrength = None,
    hires_steps: d.HiresSteps = None,
    hires_upscaler: d.HiresUpscaler = None,
    no_hires: d.NoHires = False,
    output_format: Annotated[str, Option("--format", help="png, jpeg or webp.")] = "png",
    out: Annotated[Path, Option(help="The folder to save in.")] = Path(),
    urls: o.Urls = None,
    ca_file: o.CaFile = None,
    verbose: o.Verbose = False,
) -> None:
    """Make images from a prompt, and print where each is saved."""
    from amco_ray.files.disk import make_folder, write_bytes

    if prompt is None and like is None:
        raise UserError("give a prompt, or --like FILE to take one from a picture")
    flags = o.given(prompt=prompt, n=count, size=size, seed=seed, steps=steps)
    flags |= o.given(guidance_scale=guidance_scale, negative_prompt=negative_prompt)
    flags |= o.given(model=model, loras=d.lora_fields(loras), sampler=sampler, scheduler=scheduler)
    flags |= o.given(clip_skip=clip_skip, vae=vae, prompt_syntax=prompt_syntax)
    flags["output_format"] = output_format = output_format.strip().lower()
    hires = o.given(scale=hires_scale, strength=hires_strength, steps=hires_steps)
    hires |= o.given(upscaler=hires_upscaler)
    if no_hires and hires:
        raise UserError("--no-hires turns hires fix off, and the --hires flags turn it on")
    fields, warnings = d.fields_like(like) if like else ({}, [])
    if no_hires:
        fields.pop("hires", None)
    body = d.overridden(fields, flags, hires)
    make_folder(out)
    origins, warn = [], Warnings()
    warn(warnings)
    for picture, task in o.client(urls, ca_file).generate(body):
        warn(task.get("warnings", ()))
        origins.append(origin := task["images"][0])
        if origin["flagged"]:
            note(f"The safety checker flagged the image with seed {origin['seed']}")
            continue
        tails = itertools.chain([""], (f"-{again}" for again in itertools.count(2)))
        paths = (out / f"image-{origin['seed']}{tail}.{output_format}" for tail in tails)
        write_bytes(path := next(path for path in paths if not path.exists()), picture)
        print(path, flush=True)
    if origins:
        shares = describe_shares([origin["node"] for origin in origins])
        if helpers := sorted({name for origin in origins for name in origin.get("helpers", ())}):
            shares += f", with help from {', '.join(helpers)}"
        note(f"{task['makespan_s']:.2f} s: {shares}{' (emulated)' if task['emulated'] else ''}")


def describe_shares(nodes: list[str]) -> str:
    return ", ".join(f"{count} by {node}" for node, count in sorted(Counter(nodes).items()))


def repair(
    folder: Annotated[Path, Argument(help="The pictures.")],
    mask: Annotated[Path, Option(help="One mask for all, or a folder of masks named like them.")],
    out: Annotated[Path, Option(help="The folder for results. Those it has are skipped.")],
    prompt: Annotated[str, Option(help="What belongs in the masked part.")] = "",
    recursive: Annotated[
        bool, Option("--recursive", "-r", help="Take in sub-folders, and mirror them in --out.")
    ] = False,
    soft_mask: Annotated[
        bool, Option("--soft-mask", help="Blend the masks' greys, and do not cut at half.")
    ] = False,
    seed: Annotated[int, Option(min=-1, help="Picture i uses seed + i. -1 is random.")] = 0,
    steps: d.Steps = None,
    strength: Annotated[float | None, Option(help="Below 1 keeps some of what is there.")] = None,
    guidance_scale: d.Guidance = None,
    negative_prompt: d.Negative = None,
    model: d.Model = None,
    loras: d.Loras = None,
    sampler: d.Sampler = None,
    scheduler: d.Scheduler = None,
    clip_skip: d.ClipSkip = None,
    vae: d.Vae = None,
    prompt_syntax: d.PromptSyntax = None,
    urls: o.Urls = None,
    ca_file: o.CaFile = None,
    verbose: o.Verbose = False,
) -> None:
    """Repaint the masked part of every picture in a folder. Exits with 1 if any could not be."""
    from amco_ray.client.folder_repair import FolderRepair
    from amco_ray.client.folders import list_items

    seed = secrets.randbelow(2**31) if seed == -1 else seed
    items, passed_over = list_items(folder, mask, out, seed, recursive)
    warn = Warnings()
    warn(passed_over)
    wanted = [item for item in items if not item.result.exists()]
    fields = o.given(prompt=prompt, steps=steps, strength=strength, guidance_scale=guidance_scale)
    fields |= o.given(negative_prompt=negative_prompt, soft_mask=soft_mask or None)
    fields |= o.given(model=model, loras=loras and json.dumps(d.lora_fields(loras)), vae=vae)
    fields |= o.given(sampler=sampler, scheduler=scheduler, clip_skip=clip_skip)
    fields |= o.given(prompt_syntax=prompt_syntax)
    folder_repair = FolderRepair(o.client(urls, ca_file), fields)
    nodes = []
    with progress("Repairing", len(wanted)) as update:
        for item, node, problem, warnings in folder_repair.run(wanted):
            warn(warnings, item.name)
            if problem:
                note(f"{item.name!r}: {problem}")
            else:
                nodes.append(node)
            update()
    warn.count_repeats()
    shares = f" ({describe_shares(nodes)})" if nodes else ""
    failed = len(wanted) - len(nodes)
    print(f"{len(nodes)} repaired{shares}, {len(items) - len(wanted)} done before, {failed} failed")
    if failed:
        raise Exit(1)


def status(
    urls: o.Urls = None,
    ca_file: o.CaFile = None,
    as_json: o.AsJson = False,
    verbose: o.Verbose = False,
) -> None:
    """Show a service's nodes, their measured speeds and backlogs, and where each model is."""
    cluster = o.client(urls, ca_file).cluster()
    (show_json if as_json else show_cluster)(cluster)


def swap(
    policy: Annotated[str, Argument(help="A built-in name or a policy file.")],
    split: o.Split = None,
    urls: o.Urls = None,
    ca_file: o.CaFile = None,
    verbose: o.Verbose = False,
) -> None:
    """Change a running service's policy. No request is dropped, and a bad file changes nothing."""
    from amco_ray.policy.catalogue import PolicySource

    reply = o.client(urls, ca_file).swap(PolicySource.find(policy, split))
    print(f"Now serving {reply['policy']} with the {reply['split']} splitter")
