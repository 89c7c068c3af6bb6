"""Which folders hold each kind of a node's files, also in another program's `models` folder."""

import os
from collections.abc import Callable
from pathlib import Path
from typing import NamedTuple

from amco_ray.service.config import NodeConfig
from amco_ray.service.worker.library import finding
from amco_ray.service.worker.library.finding import Found
from amco_ray.service.worker.library.headers import SAFETENSORS_SUFFIXES

# The sub-folders of AUTOMATIC1111, Forge and ComfyUI, in lower case.
_MODELS = ("stable-diffusion", "checkpoints", "diffusion_models", "unet", "diffusers")
_LORAS = ("lora", "loras", "lycoris")
_VAES = ("vae",)
_EMBEDDINGS = ("embeddings",)
_TEXT_ENCODERS = ("text_encoder", "text_encoders", "clip")
_UNUSED = (
    "adetailer",
    "audio_encoders",
    "blip",
    "clip_vision",
    "codeformer",
    "configs",
    "controlnet",
    "controlnetpreprocessor",
    "deepbooru",
    "esrgan",
    "gfpgan",
    "gligen",
    "hypernetworks",
    "insightface",
    "ipadapter",
    "karlo",
    "ldsr",
    "model_patches",
    "photomaker",
    "realesrgan",
    "style_models",
    "svd",
    "swinir",
    "t2i_adapter",
    "upscale_models",
    "vae-approx",
    "vae-taesd",
    "vae_approx",
    "z123",
)
_NOT_MODELS = (*_LORAS, *_VAES, *_EMBEDDINGS, *_TEXT_ENCODERS, *_UNUSED)
# A folder with a model at its top is another program's only if it has this many of _NOT_MODELS.
_SUBFOLDERS_AS_PROOF = 3
_PROGRAM_FILES = ("webui.py", "launch.py", "folder_paths.py")
# What these programs keep beside `models`, in a data folder that is apart from their code.
_BESIDE_MODELS = (
    *_EMBEDDINGS,
    *("custom_nodes", "input", "output", "temp", "user"),
    *("cache", "config_states", "extensions", "log", "outputs", "tmp"),
)
_SAVED_BY_COMFYUI = ("output/checkpoints", "output/diffusion_models")


class Folders(NamedTuple):
    """The folders that a node searches for each kind of file.

    Models are named by their paths from `models_dir`. For the other kinds, the first folder has the
    pick of names.
    """

    models_dir: Path | None = None
    models: tuple[Path, ...] = ()
    loras: tuple[Path, ...] = ()
    vaes: tuple[Path, ...] = ()
    embeddings: tuple[Path, ...] = ()
    text_encoders: tuple[Path, ...] = ()
    program_folder: Path | None = None
    """The `models` folder of AUTOMATIC1111, Forge or ComfyUI, if the node was given one."""
    known: tuple[Path, ...] = ()
    """Its sub-folders that we know. Others are an extension's, or hold the user's own models."""


class NodeFiles(NamedTuple):
    """A node's files of each kind, by name."""

    models: dict[str, Found]
    loras: dict[str, Found]
    vaes: dict[str, Found]
    embeddings: dict[str, Found]


def folders_of(node: NodeConfig) -> Folders:
    """Find a node's folders. Each scan does, since a program may make another at any time."""
    found = Folders()
    if models_dir := node.models_dir:
        found = Folders(models_dir, models=(models_dir,))
        if program_folder := _program_folder_in(models_dir):
            found = _layout_of(program_folder, models_dir)

    def given(folder: Path | None) -> tuple[Path, ...]:
        return (folder,) if folder else ()

    return found._replace(
        loras=given(node.loras_dir) + found.loras,
        vaes=given(node.vaes_dir) + found.vaes,
        embeddings=given(node.embeddings_dir) + found.embeddings,
    )


def find_files(
    folders: Folders, is_model: Callable[[Found], bool] = lambda file: False
) -> NodeFiles:
    """List a node's files. `is_model` decides on those whose place and name leave it in doubt."""
    models = []
    vaes = list(finding.walk(folders.vaes, finding.VAES))
    for file in finding.walk(folders.models, finding.MODELS):
        named_as_vae = not file.is_folder and file.path.stem.lower().endswith(".vae")
        if named_as_vae and not is_model(file):
            vaes.append(file)
        else:
            models.append(file)
    if folders.program_folder:
        elsewhere = finding.walk([folders.program_folder], finding.MODELS, skip=folders.known)
        models += filter(is_model, elsewhere)
    if folders.models_dir:
        models = finding.as_seen_from(folders.models_dir, models)
    return NodeFiles(
        models=finding.with_names(models),
        loras=finding.find_weights(folders.loras, finding.LORAS),
        vaes=finding.with_names(vaes),
        embeddings=finding.find_weights(folders.embeddings, finding.EMBEDDINGS),
    )


class _Listing:
    """What is at the top of one folder."""

    def __init__(self, folder: Path) -> None:
        self.subfolders: list[Path] = []
        self.has_models = finding.is_one_of_kind(folder, finding.MODELS)
        """A pickle does not count: it is never loaded, and is often a detector or an upscaler."""
        for name, is_folder in finding.visible_entries(folder):
            if is_folder and not finding.is_one_of_kind(folder / name, finding.MODELS):
                self.subfolders.append(folder / name)
            elif is_folder or name.lower().endswith(SAFETENSORS_SUFFIXES):
                self.has_models = True

    def named(self, *names: str) -> tuple[Path, ...]:
        """The sub-folders of these names, in any case, and in the order of the names."""
        return tuple(
            folder for name in names for folder in self.subfolders if folder.name.lower() == name
        )


def _program_folder_in(models_dir: Path) -> Path | None:
    """The folder itself; or its `models`, if it is a program's top folder; or else None."""
    top = _Listing(models_dir)
    if _is_program_folder(top):
        return models_dir
    has_program = any(os.path.exists(models_dir / file) for file in _PROGRAM_FILES)
    has_nothing_else = len(top.named("models", *_BESIDE_MODELS)) == len(top.subfolders)
    if has_program or (has_nothing_else and not top.has_models):
        inner = (folder for folder in top.named("models") if _is_program_folder(_Listing(folder)))
        return next(inner, None)
    return None


def _is_program_folder(listing: _Listing) -> bool:
    if not listing.named(*_MODELS):
        return False
    if listing.has_models:
        return len(listing.named(*_NOT_MODELS)) >= _SUBFOLDERS_AS_PROOF
    is_bare_webui = listing.named("stable-diffusion") == tuple(listing.subfolders)
    return is_bare_webui or bool(listing.named(*_NOT_MODELS))


def _layout_of(program_folder: Path, models_dir: Path) -> Folders:
    listing = _Listing(program_folder)
    embeddings = listing.named(*_EMBEDDINGS)
    if listing.named("stable-diffusion"):
        # AUTOMATIC1111 keeps them beside `models`, which is often a link to another disk.
        for folder in (Path(os.path.abspath(program_folder)), program_folder.resolve()):
            embeddings += _Listing(folder.parent).named(*_EMBEDDINGS)
    saved = tuple(models_dir / path for path in _SAVED_BY_COMFYUI if program_folder != models_dir)
    return Folders(
        models_dir=models_dir,
        models=listing.named(*_MODELS) + saved,
        loras=listing.named(*_LORAS),
        vaes=listing.named(*_VAES),
        embeddings=tuple(dict.fromkeys(embeddings)),
        text_encoders=listing.named(*_TEXT_ENCODERS),
        program_folder=program_folder,
        known=listing.named(*_MODELS, *_NOT_MODELS),
    )
