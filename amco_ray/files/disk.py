"""Reading and writing whole files, with errors that name the file."""

import os
import tempfile
from pathlib import Path

from amco_ray.errors import UserError


def read_bytes(path: Path) -> bytes:
    try:
        return path.read_bytes()
    except OSError as error:
        raise UserError(f"cannot read {path}: {error.strerror}") from None


def make_folder(path: Path) -> None:
    """Make the folder, and prove that it takes files before any long work depends on that."""
    try:
        path.mkdir(parents=True, exist_ok=True)
        tempfile.TemporaryFile(dir=path).close()
    except OSError as error:
        raise UserError(f"cannot write in {path}: {error.strerror}") from None


def write_bytes(path: Path, data: bytes) -> None:
    """Write all or nothing, so that a crash never leaves half a file under its real name."""
    make_folder(path.parent)
    partial = path.with_name(f".{os.getpid()}-{path.name[-100:]}.partial")
    try:
        partial.write_bytes(data)
        partial.replace(path)
    except OSError as error:
        partial.unlink(missing_ok=True)
        raise UserError(f"cannot write {path}: {error.strerror}") from None
