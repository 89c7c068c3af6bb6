"""Finding and naming the weights in a folder, as people keep them."""

import contextlib
import math
import os
from pathlib import Path

from safetensors import SafetensorError, safe_open

from amco_ray.errors import UserError

INDEX = "model_index.json"
LORA_FOLDER_FILE = "pytorch_lora_weights.safetensors"
_PICKLES = (".ckpt", ".pt", ".pth")
Shapes = dict[str, list[int]]


def find_weights(folder: Path | None, index: str) -> dict[str, Path]:
    """By name: each file's stem, or the name of each folder that has `index`.

    Of several with one name, the nearest to the top keeps it, and the others go by their paths.
    """
    found: dict[str, Path] = {}
    folders, seen = [folder] if folder else [], set()
    for current in folders:
        if current.resolve() in seen:  # links can lead in circles
            continue
        seen.add(current.resolve())
        for path in _entries(current):
            is_folder = path.is_dir()
            if is_folder and not os.path.exists(path / index):
                folders.append(path)
            elif is_folder or path.suffix.lower() in (".safetensors", *_PICKLES):
                assert folder
                within = path.relative_to(folder)
                bare = within if is_folder else within.with_suffix("")
                names = (_text(name) for name in (bare.name, bare.as_posix(), within.as_posix()))
                found.setdefault(next((n for n in names if n not in found), f"./{within}"), path)
    return found


def _entries(folder: Path) -> list[Path]:
    with contextlib.suppress(OSError):
        paths = (path for path in folder.iterdir() if not path.name.startswith("."))
        return sorted(paths, key=lambda path: (path.suffix.lower() in _PICKLES, path))
    return []


def _text(name: str) -> str:
    return os.fsencode(name).decode(errors="replace")


def stamp_of(*paths: Path) -> tuple[object, ...]:
    """Changes whenever one of the files does, or a file of a diffusers folder."""
    stamps = []
    for path in paths:
        for file in sorted([*path.glob("*.*"), *path.glob("[!.]*/*")]) if path.is_dir() else [path]:
            with contextlib.suppress(OSError):
                status = file.stat()
                stamps.append((str(file), status.st_size, status.st_mtime_ns))
    return tuple(stamps)


def read_shapes(path: Path) -> Shapes:
    """From the header alone, which also shows whether the file is whole."""
    if path.suffix.lower() != ".safetensors":
        raise UserError("it is not .safetensors, and other checkpoints can run code")
    try:
        with safe_open(path, "numpy") as file:
            return {name: file.get_slice(name).get_shape() for name in file.keys()}  # noqa: SIM118
    except (SafetensorError, OSError, UnicodeError) as error:
        raise UserError(f"{path.name} is damaged, or still being copied ({error})") from None


def count_weights(shapes: Shapes) -> int:
    return sum(map(math.prod, shapes.values()))
