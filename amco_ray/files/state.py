"""The state folder, whose files are private to their owner, and outlast a loss of power."""

import errno
import fcntl
import os
from pathlib import Path
from typing import BinaryIO

STATE_VARIABLE = "AMCO_STATE_DIR"


def state_folder() -> Path:
    """The folder that AMCO_STATE_DIR or systemd names, or else the user's usual one."""
    if named := os.environ.get(STATE_VARIABLE) or os.environ.get("STATE_DIRECTORY"):
        return Path(named).expanduser().absolute()
    return Path(os.environ.get("XDG_STATE_HOME") or Path.home() / ".local" / "state") / "amco-ray"


def private_folder(path: Path) -> None:
    """Make a folder that only its owner can open. Any missing parents are made so too."""
    for folder in reversed([path, *path.parents]):
        if not folder.is_dir():
            folder.mkdir(0o700, exist_ok=True)
            sync_folder(folder.parent)
    if path.stat().st_mode & 0o077:
        path.chmod(0o700)


def lock_folder(path: Path) -> BinaryIO:
    """Lock a folder until the returned file is closed or this process ends. Raises OSError."""
    file = open(os.open(path / "lock", os.O_WRONLY | os.O_CREAT, 0o600), "wb")  # noqa: SIM115
    try:
        fcntl.flock(file, fcntl.LOCK_EX | fcntl.LOCK_NB)
    except BlockingIOError:
        file.close()
        raise OSError(errno.EBUSY, "another process uses it") from None
    return file


def write_durably(path: Path, data: bytes) -> None:
    """Write a private file, whole or not at all. It is on the disk once this returns.

    Raises OSError.
    """
    partial = path.with_name(f".{path.name}.partial")
    try:
        with open(os.open(partial, os.O_WRONLY | os.O_CREAT | os.O_TRUNC, 0o600), "wb") as file:
            file.write(data)
            file.flush()
            os.fsync(file.fileno())
        partial.replace(path)
    finally:
        partial.unlink(missing_ok=True)
    sync_folder(path.parent)


def sync_folder(folder: Path) -> None:
    """Flush a folder's list of files to the disk, so that a new name outlasts a loss of power."""
    descriptor = os.open(folder, os.O_RDONLY)
    try:
        os.fsync(descriptor)
    finally:
        os.close(descriptor)
