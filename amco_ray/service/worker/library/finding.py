"""Finding and naming the weights in a folder, however people have arranged them."""

import contextlib
import math
import os
from collections import deque
from collections.abc import Container
from pathlib import Path

from safetensors import SafetensorError, safe_open

from amco_ray.errors import UserError

MODEL_FOLDER_FILE = "model_index.json"
LORA_FOLDER_FILE = "pytorch_lora_weights.safetensors"
_PICKLE_SUFFIXES = (".ckpt", ".pt", ".pth")

TensorShapes = dict[str, list[int]]
FileStamp = tuple[tuple[str, int, int], ...]
"""The path, size and modification time of each file of a model or a LoRA."""


def find_weights(root: Path | None, folder_file: str) -> dict[str, Path]:
    """All weight files under `root`, and all folders that have `folder_file`, by name.

    The name is a file's stem, or a folder's name. Of several with one name, the nearest to the top
    keeps it, and the others go by their paths.
    """
    found: dict[str, Path] = {}
    if root is None:
        return found
    to_visit = deque([root])
    visited = set()
    while to_visit:
        folder = to_visit.popleft()
        if folder.resolve() in visited:  # links can lead in circles
            continue
        visited.add(folder.resolve())
        for path in _visible_entries(folder):
            is_folder = path.is_dir()
            if is_folder and not os.path.exists(path / folder_file):
                to_visit.append(path)
            elif is_folder or path.suffix.lower() in (".safetensors", *_PICKLE_SUFFIXES):
                name = _free_name(path.relative_to(root), is_folder, taken=found)
                found.setdefault(name, path)
    return found


def _visible_entries(folder: Path) -> list[Path]:
    """Pickles come last, so that a safetensors file of the same stem gets the short name."""
    with contextlib.suppress(OSError):
        paths = (path for path in folder.iterdir() if not path.name.startswith("."))
        return sorted(paths, key=lambda path: (path.suffix.lower() in _PICKLE_SUFFIXES, path))
    return []


def _free_name(relative_path: Path, is_folder: bool, taken: Container[str]) -> str:
    """The shortest name for this path that is not taken."""
    without_suffix = relative_path if is_folder else relative_path.with_suffix("")
    for candidate in (without_suffix.name, without_suffix.as_posix(), relative_path.as_posix()):
        name = _decoded(candidate)
        if name not in taken:
            return name
    return _decoded(f"./{relative_path}")


def _decoded(file_name: str) -> str:
    """A file's name may hold bytes that are not UTF-8."""
    return os.fsencode(file_name).decode(errors="replace")


def stamp_of(*paths: Path) -> FileStamp:
    """A value that changes whenever one of the files does, or a file of a diffusers folder."""
    stamps = []
    for path in paths:
        files = sorted([*path.glob("*.*"), *path.glob("[!.]*/*")]) if path.is_dir() else [path]
        for file in files:
            with contextlib.suppress(OSError):
                status = file.stat()
                stamps.append((str(file), status.st_size, status.st_mtime_ns))
    return tuple(stamps)


def read_shapes(path: Path) -> TensorShapes:
    """Each tensor's shape, from the header alone, which also shows whether the file is whole."""
    if path.suffix.lower() != ".safetensors":
        raise UserError("it is not .safetensors, and other checkpoints can run code")
    try:
        with safe_open(path, "numpy") as file:
            return {name: file.get_slice(name).get_shape() for name in file.keys()}  # noqa: SIM118
    except (SafetensorError, OSError, UnicodeError) as error:
        raise UserError(f"{path.name} is damaged, or still being copied ({error})") from None


def count_parameters(shapes: TensorShapes) -> int:
    return sum(math.prod(shape) for shape in shapes.values())
