"""Reading each file once, though scans come every few seconds."""

from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple, TypeVar

from amco_ray.errors import UserError
from amco_ray.service.worker.library.finding import FileStamp, stamp_of

T = TypeVar("T")


class _Entry(NamedTuple):
    """What a reader made of a file, or why it could not."""

    stamp: FileStamp
    result: Any
    problem: str = ""


class FileCache:
    """What was read from files, kept for as long as they stay unchanged and each scan asks."""

    def __init__(self) -> None:
        self._stamps: dict[Path, FileStamp] = {}
        self._entries: dict[tuple[object, Path], _Entry] = {}
        self._earlier_entries: dict[tuple[object, Path], _Entry] = {}

    def start_scan(self) -> None:
        self._stamps = {}
        self._earlier_entries = self._entries
        self._entries = {}

    def forget(self, path: Path) -> None:
        """Have this scan look at the file again."""
        self._stamps.pop(path, None)
        self._entries = {key: entry for key, entry in self._entries.items() if key[1] != path}

    def stamp(self, path: Path) -> FileStamp:
        """The file's stamp, as it was when this scan first looked."""
        stamp = self._stamps.get(path)
        if stamp is None:
            stamp = stamp_of(path)
            self._stamps[path] = stamp
        return stamp

    def read(self, reader: Callable[[Path], T], path: Path) -> T:
        """The reader's result. Raises UserError, which is remembered too."""
        key = (reader, path)
        entry = self._entries.get(key)
        if entry is None:
            stamp = self.stamp(path)
            entry = self._earlier_entries.get(key)
            if entry is None or entry.stamp != stamp:
                entry = _read_entry(reader, path, stamp)
            self._entries[key] = entry
        if entry.problem:
            raise UserError(entry.problem)
        result: T = entry.result
        return result


def _read_entry(reader: Callable[[Path], Any], path: Path, stamp: FileStamp) -> _Entry:
    try:
        return _Entry(stamp, reader(path))
    except UserError as error:
        return _Entry(stamp, None, str(error))
    except (OSError, LookupError, TypeError) as error:
        return _Entry(stamp, None, f"its configs are damaged: {error!r}")
