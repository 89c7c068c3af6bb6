"""The state folder: what must outlast a crash or a loss of power, for its owner's eyes alone."""

import errno
import fcntl
import os
from pathlib import Path
from typing import BinaryIO

STATE_VARIABLE = "AMCO_STATE_DIR"


def state_folder() -> Path:
    """systemd names one for a unit that asks for it."""
    if named := os.environ.get(STATE_VARIABLE) or os.environ.get("STATE_DIRECTORY"):
        return Path(named).expanduser().absolute()
    return Path(os.environ.get("XDG_STATE_HOME") or Path.home() / ".local" / "state") / "amco-ray"


def private_folder(path: Path) -> None:
    """Those above it that are missing are made private too."""
    for each in reversed([path, *path.parents]):
        if not each.is_dir():
            each.mkdir(0o700, exist_ok=True)
            sync_folder(each.parent)
    if path.stat().st_mode & 0o077:
        path.chmod(0o700)


def lock_folder(path: Path) -> BinaryIO:
    """Ours alone until the file is closed, or this process ends. Raises OSError."""
    file = open(os.open(path / "lock", os.O_WRONLY | os.O_CREAT, 0o600), "wb")  # noqa: SIM115
    try:
        fcntl.flock(file, fcntl.LOCK_EX | fcntl.LOCK_NB)
    except BlockingIOError:
        file.close()
        raise OSError(errno.EBUSY, "another process uses it") from None
    return file


def write_durably(path: Path, data: bytes) -> None:
    """All or nothing, and on the disk once this returns. Raises OSError."""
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
    descriptor = os.open(folder, os.O_RDONLY)
    try:
        os.fsync(descriptor)
    finally:
        os.close(descriptor)
