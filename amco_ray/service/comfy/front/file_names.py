"""The names by which ComfyUI's clients and nodes know files. None is ever a path on our disk."""

import re
from collections.abc import Callable
from pathlib import PurePosixPath
from typing import Any, NamedTuple

from amco_ray.errors import UserError

FOLDERS = ("input", "output", "temp")
FOLDER_INPUTS = ("directory", "folder")
"""The names of inputs that take a whole folder within the input folder."""
_ENDINGS_3D = (
    ".glb",
    ".gltf",
    ".obj",
    ".fbx",
    ".stl",
    ".ply",
    ".splat",
    ".spz",
    ".ksplat",
    ".usdz",
)
_ANNOTATED = re.compile(r"(?P<path>.+) \[(?P<folder>input|output|temp)\]", re.DOTALL)
_DRIVE = re.compile(r"[A-Za-z]:")
_ENDING = re.compile(r"\.[A-Za-z0-9]{1,12}")
_STAGED = re.compile(r"amco-[0-9a-f]{32}(\.\w+)?")
_LONGEST_PATH = 1000


class FileRef(NamedTuple):
    """A file's place: one of ComfyUI's three folders, a path within that, and a name."""

    folder: str
    subfolder: str
    filename: str

    @classmethod
    def checked(cls, folder: object, subfolder: object, filename: object) -> "FileRef":
        """Make one from a caller's or a server's values.

        Raises UserError. `filename` may have a path before it, and its folder after it, as in
        "set/a.png [temp]".
        """
        if not (isinstance(filename, str) and filename and isinstance(subfolder, str | None)):
            raise UserError("a file needs a name")
        if annotated := _ANNOTATED.fullmatch(filename):
            filename, folder = annotated["path"], annotated["folder"]
        if folder not in FOLDERS:
            raise UserError("a file's type must be input, output or temp")
        texts = [text.replace("\\", "/") for text in (subfolder or "", filename)]
        path = "/".join(texts)
        if len(path) > _LONGEST_PATH or any(map(_is_unwritable, path)):
            raise UserError(f"a file's name must be text of at most {_LONGEST_PATH} characters")
        parts = [part for part in path.split("/") if part not in ("", ".")]
        is_absolute = any(text.startswith("/") or _DRIVE.match(text) for text in texts)
        if is_absolute or not parts or any(not part.strip(". ") for part in parts):
            raise UserError("a file's name cannot lead out of its folder")
        return cls(str(folder), "/".join(parts[:-1]), parts[-1])

    @classmethod
    def of_input(cls, value: str) -> "FileRef | None":
        """The file that a node such as LoadImage would read, or None if the name is invalid."""
        try:
            return cls.checked("input", "", value)
        except UserError:
            return None

    @property
    def path(self) -> str:
        return f"{self.subfolder}/{self.filename}" if self.subfolder else self.filename

    @property
    def ending(self) -> str:
        """The name's ending, with its dot. It is empty unless it is a few letters or digits."""
        ending = PurePosixPath(self.filename).suffix
        return ending if _ENDING.fullmatch(ending) else ""

    @property
    def stem(self) -> str:
        return self.filename.removesuffix(self.ending)

    @property
    def is_3d(self) -> bool:
        """Whether it is a 3D model.

        A node that shows one does not say whether it is in the output or the temp folder.
        """
        return self.ending.lower() in _ENDINGS_3D

    def as_json(self) -> dict[str, str]:
        """The form in which a node's output names a file, and in which /view is asked for it."""
        return {"filename": self.filename, "subfolder": self.subfolder, "type": self.folder}


def is_annotated(value: str) -> bool:
    """Whether it ends by naming its folder, as in "a.png [output]"."""
    return value.endswith("]") and bool(_ANNOTATED.fullmatch(value))


def staged_name(digest: str, ending: str) -> str:
    """The name under which a server gets an input file. It follows from the file's contents."""
    return f"amco-{digest[:32]}{ending}"


def is_staged_name(value: object) -> bool:
    return isinstance(value, str) and bool(_STAGED.fullmatch(value))


def with_files_replaced(output: Any, replace: Callable[[FileRef], FileRef]) -> Any:
    """A copy of nodes' outputs, in which each file has the name that `replace` gives it."""
    if isinstance(output, list):
        return [with_files_replaced(item, replace) for item in output]
    if not isinstance(output, dict):
        return output
    if ref := _file_of(output):
        others = {name: value for name, value in output.items() if name != "fullpath"}
        return others | replace(ref).as_json()
    changed = {name: with_files_replaced(value, replace) for name, value in output.items()}
    match output:
        case {"result": [str(path), *_]} if ref := _3d_file_at(path):
            changed["result"][0] = replace(ref).path
    return changed


def files_in(output: Any) -> list[FileRef]:
    """The files that nodes' outputs name, in their order and without repeats."""
    found: dict[FileRef, FileRef] = {}
    with_files_replaced(output, lambda ref: found.setdefault(ref, ref))
    return list(found)


def _file_of(entry: dict[str, Any]) -> FileRef | None:
    try:
        return FileRef.checked(entry.get("type"), entry.get("subfolder"), entry.get("filename"))
    except UserError:
        return None


def _3d_file_at(path: str) -> FileRef | None:
    ref = None if is_annotated(path) else _file_of({"type": "output", "filename": path})
    return ref if ref and ref.is_3d else None


def _is_unwritable(character: str) -> bool:
    return character < " " or character == "\x7f" or "\ud800" <= character <= "\udfff"
