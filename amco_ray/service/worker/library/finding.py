"""Finding and naming the weights in some folders, however people have arranged them."""

import contextlib
import os
import stat
from collections import deque
from collections.abc import Container, Iterable, Iterator
from pathlib import Path
from typing import NamedTuple

from amco_ray.service.worker.library.headers import GGUF_SUFFIX, SAFETENSORS_SUFFIXES
from amco_ray.service.worker.sendable import sendable_text

MODEL_FOLDER_FILE = "model_index.json"
_PEFT_WEIGHTS_FILE = "adapter_model.safetensors"
_PEFT_CONFIG_FILE = "adapter_config.json"
_PICKLE_SUFFIXES = (".ckpt", ".pt", ".pth")

FileStamp = tuple[tuple[str, int, int], ...]
"""The path, size and modification time of each file that a model or a LoRA is read from."""


class FileKind(NamedTuple):
    """What one kind of weights looks like on a disk."""

    suffixes: tuple[str, ...]
    folder_files: tuple[str, ...] = ()
    """A folder that has any of these is itself one of the kind. The first that it has is read."""
    owns_folder: bool = False
    """All else in such a folder is a part of it. If not, other weights may be there too."""


MODELS = FileKind(
    (*SAFETENSORS_SUFFIXES, *_PICKLE_SUFFIXES, GGUF_SUFFIX), (MODEL_FOLDER_FILE,), owns_folder=True
)
LORAS = FileKind((*SAFETENSORS_SUFFIXES, *_PICKLE_SUFFIXES), ("pytorch_lora_weights.safetensors",))
EMBEDDINGS = FileKind((*SAFETENSORS_SUFFIXES, *_PICKLE_SUFFIXES, ".bin"))
VAES = FileKind(
    EMBEDDINGS.suffixes,
    tuple(
        f"diffusion_pytorch_model.{ending}"
        for ending in ("safetensors", "fp16.safetensors", "bin", "fp16.bin")
    ),
)
TEXT_ENCODERS = FileKind(SAFETENSORS_SUFFIXES)


class Found(NamedTuple):
    """A weight file, or a folder that counts as one."""

    path: Path
    public_path: str
    """Within the folder that was searched. Clients learn no more of the node's disk than this."""
    is_folder: bool = False

    @property
    def stem(self) -> str:
        """A file's name without its suffix, or a folder's whole name."""
        return self.path.name if self.is_folder else self.path.stem

    def beside(self, suffix: str) -> Path:
        """The path of its neighbour with the same stem and this suffix."""
        return self.path.parent / (self.stem + suffix)


def find_weights(roots: Iterable[Path], kind: FileKind) -> dict[str, Found]:
    """All the weights of one kind under these folders, by name."""
    return with_names(walk(roots, kind))


def walk(roots: Iterable[Path], kind: FileKind, skip: Iterable[Path] = ()) -> Iterator[Found]:
    """Yield the weights of one kind, root by root, and in each the nearest to the top first.

    What lies within a folder that is itself a LoRA or a VAE comes after all else of its root. No
    folder in `skip` is entered.
    """
    visited = {os.path.realpath(folder) for folder in skip}
    for root in roots:
        to_visit = deque([(root, "")])
        to_visit_last: deque[tuple[Path, str]] = deque()
        while to_visit or to_visit_last:
            folder, prefix = (to_visit or to_visit_last).popleft()
            real_path = os.path.realpath(folder)
            if real_path in visited:  # links can lead in circles
                continue
            visited.add(real_path)
            for name, is_folder in visible_entries(folder):
                path = folder / name
                if not is_folder:
                    stands_for_folder = name in kind.folder_files and folder != root
                    if name.lower().endswith(kind.suffixes) and not stands_for_folder:
                        yield Found(path, sendable_text(prefix + name))
                elif is_one_of_kind(path, kind):
                    yield Found(path, sendable_text(prefix + name), is_folder=True)
                    if not kind.owns_folder:
                        to_visit_last.append((path, f"{prefix}{name}/"))
                else:
                    to_visit.append((path, f"{prefix}{name}/"))


def as_seen_from(top: Path, files: Iterable[Found]) -> list[Found]:
    """Files from several folders under `top`, with the paths and order of one walk from there."""
    moved = [
        file._replace(public_path=sendable_text(file.path.relative_to(top).as_posix()))
        for file in files
    ]
    return sorted(moved, key=lambda file: (len(file.path.parts), file.path.parent.parts))


def is_one_of_kind(folder: Path, kind: FileKind) -> bool:
    return any(os.path.exists(folder / file) for file in kind.folder_files)


def weights_file_of(file: Found, kind: FileKind) -> Path:
    """The one file that a LoRA or a VAE is read from, even if it was found as a folder."""
    if not file.is_folder:
        return file.path
    paths = [file.path / name for name in kind.folder_files]
    return next(filter(os.path.exists, paths), paths[0])


def peft_config_of(path: Path) -> Path | None:
    """The file with a LoRA's alphas, if peft itself saved that LoRA."""
    if path.name != _PEFT_WEIGHTS_FILE:
        return None
    config = path.with_name(_PEFT_CONFIG_FILE)
    return config if os.path.exists(config) else None


def visible_entries(folder: Path) -> list[tuple[str, bool]]:
    """Each name, and whether it is a folder's.

    Pickles come last, so that a safetensors file of their stem gets the short name.
    """
    last_suffixes = (*_PICKLE_SUFFIXES, ".bin")
    with contextlib.suppress(OSError), os.scandir(folder) as entries:
        visible = [(entry.name, _is_folder(entry)) for entry in entries if entry.name[0] != "."]
        return sorted(visible, key=lambda entry: (entry[0].lower().endswith(last_suffixes), entry))
    return []


def _is_folder(entry: os.DirEntry[str]) -> bool:
    try:
        return entry.is_dir()
    except OSError:  # a link that leads to itself, or to where we may not look
        return False


def with_names(files: Iterable[Found]) -> dict[str, Found]:
    """Name each file by its stem. A LoRA that peft saved is named after its folder.

    Of several with one name, the first keeps it, and the others go by their paths.
    """
    named: dict[str, Found] = {}
    for file in sorted(files, key=_is_named_last):
        named.setdefault(_free_name(file, taken=named), file)
    return named


def _is_named_last(file: Found) -> bool:
    """Whether it is a GGUF file or peft's, which must not take a name that another could have.

    A GGUF file is never loaded, and peft's folder often lies beside the LoRA that was made from it.
    """
    return file.path.suffix.lower() == GGUF_SUFFIX or peft_config_of(file.path) is not None


def _free_name(file: Found, taken: Container[str]) -> str:
    """The shortest name for this file that is not taken."""
    depth = file.public_path.count("/") + 1
    # A file's name may hold bytes that are not UTF-8.
    path = os.fsencode("/".join(file.path.parts[-depth:])).decode(errors="replace")
    without_suffix = path if file.is_folder else path.rpartition(".")[0]
    if depth > 1 and peft_config_of(file.path):
        without_suffix = path.rpartition("/")[0]
    for name in (without_suffix.rpartition("/")[2], without_suffix, path):
        if name not in taken:
            return name
    return f"./{path}"


def stamp_of(path: Path) -> FileStamp:
    """A value that changes whenever the file does, or a file of a diffusers folder.

    It is empty if there is no such file.
    """
    try:
        status = os.stat(path)
    except OSError:
        return ()
    if not stat.S_ISDIR(status.st_mode):
        return ((str(path), status.st_size, status.st_mtime_ns),)
    stamps = []
    for file in sorted([*path.glob("*.*"), *path.glob("[!.]*/*")]):
        with contextlib.suppress(OSError):
            status = file.stat()
            stamps.append((str(file), status.st_size, status.st_mtime_ns))
    return tuple(stamps)
