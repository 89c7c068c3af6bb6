"""The files that callers have uploaded, and all that prompts take as input."""

import asyncio
import contextlib
import hashlib
import itertools
import logging
import os
import secrets
import shutil
import time
from collections.abc import AsyncIterator, Callable, Collection
from dataclasses import dataclass
from pathlib import Path, PurePosixPath

import msgspec

from amco_ray.files.state import private_folder, sync_folder, write_durably
from amco_ray.service.comfy.front.file_names import FileRef
from amco_ray.service.config import Limits
from amco_ray.service.station.comfy_front.new_file import NewFile
from amco_ray.service.station.jobs.prompt_job import OutputFile
from amco_ray.service.station.jobs.quota import NoRoom, RoomClaim

logger = logging.getLogger("ray.serve")

_NAME_BYTES = 2**14  # counted for each name, which bounds how many there are
_LASTING_SHARE = 0.25  # of the store, which uploads may keep beyond `limits.stored_s`
_GRACE_S = 60.0  # contents outlast their last use by this long, while a prompt is being taken in


class _NameRecord(msgspec.Struct):
    """The contents of one name's file. The file's modification time is the name's last use."""

    ref: FileRef
    digest: str


@dataclass
class _Stored:
    """A name or some contents, and when they were last used."""

    digest: str
    size_bytes: int
    used: float


class UploadStore:
    """Keeps contents under their hashes, and has a small file for each name that leads to some.

    So a name is never a path on our disk, and a prompt that waits keeps the contents that it was
    queued with, whatever is uploaded over their name.
    """

    def __init__(self, folder: Path, room: RoomClaim, limits: Limits) -> None:
        self._folder = folder
        self._room = room
        self._limits = limits
        self._names: dict[FileRef, _Stored] = {}
        self._contents: dict[str, _Stored] = {}
        self._changing = asyncio.Lock()

    async def load(self) -> None:
        """Raises OSError."""
        self._names, self._contents = await asyncio.to_thread(self._read_folder)
        self._room.count(self._size_bytes())

    def path_of(self, digest: str) -> Path:
        return self._folder / f"contents-{digest}"

    def names_in(self, folder: str) -> list[FileRef]:
        return [ref for ref in self._names if ref.folder == folder]

    def names_by_subfolder(self, folder: str) -> dict[str, list[FileRef]]:
        """The files under each subfolder, including those in the subfolders within it."""
        names: dict[str, list[FileRef]] = {}
        for ref in self.names_in(folder):
            for parent in PurePosixPath(ref.path).parents[:-1]:
                names.setdefault(str(parent), []).append(ref)
        return names

    def find(self, ref: FileRef) -> str | None:
        """The digest of a file's contents, or None if there is no such name."""
        return name.digest if (name := self._names.get(ref)) else None

    def use(self, ref: FileRef) -> str | None:
        """The same as `find`, for a prompt that takes the file. Its lifetime begins again."""
        if not (name := self._names.get(ref)):
            return None
        name.used = time.time()
        self._contents[name.digest].used = name.used
        with contextlib.suppress(OSError):
            os.utime(self._record_path(ref))
        return name.digest

    async def add(
        self,
        ref: FileRef,
        pieces: AsyncIterator[bytes],
        overwrite: bool,
        is_taken: Callable[[FileRef], bool],
    ) -> FileRef:
        """Store an upload, and return its name.

        Raises NoRoom. The name is a new one if other contents have the one that was asked for.
        """
        incoming = self._folder / f"incoming-{secrets.token_hex(8)}"
        async with NewFile(incoming, self._room) as file:
            async for piece in pieces:
                await file.write(piece)
        async with self._changing:
            try:
                self._keep_contents(incoming, file)
                ref = self._free_name(ref, file.digest, overwrite, is_taken)
                await self._write_name(ref, file.digest)
            except OSError as error:
                raise NoRoom(f"the file cannot be stored: {error.strerror}") from None
        return ref

    async def adopt(self, result: OutputFile, path: Path) -> bool:
        """Keep a job's result as a prompt's input, so that it outlasts that job.

        Returns False if the result has just expired. Raises NoRoom.
        """
        async with self._changing:
            if result.digest not in self._contents:
                self._room.grow(result.size_bytes)
                try:
                    await asyncio.to_thread(self._link_or_copy, path, result.digest)
                except OSError as error:
                    self._room.shrink(result.size_bytes)
                    if not path.exists():
                        return False
                    raise NoRoom(f"an input cannot be stored: {error.strerror}") from None
            self._contents[result.digest] = _Stored(result.digest, result.size_bytes, time.time())
        return True

    async def tidy(self, needed: Callable[[], Collection[str]]) -> None:
        """Remove what has expired. `needed` gives the digests that unfinished prompts have."""
        async with self._changing:
            paths = [*self._drop_old_names(), *self._drop_unused_contents(needed())]
            if paths:
                await asyncio.to_thread(_remove_all, paths)

    def _keep_contents(self, incoming: Path, file: NewFile) -> None:
        size_bytes = file.size_bytes
        try:
            if file.digest not in self._contents:
                incoming.replace(self.path_of(file.digest))
                self._room.count(size_bytes)
        finally:
            file.discard()
        self._contents[file.digest] = _Stored(file.digest, size_bytes, time.time())

    def _free_name(
        self, ref: FileRef, digest: str, overwrite: bool, is_taken: Callable[[FileRef], bool]
    ) -> FileRef:
        """As in ComfyUI, "a.png" is followed by "a (1).png"."""
        copies = (
            ref._replace(filename=f"{ref.stem} ({n}){ref.ending}") for n in itertools.count(1)
        )
        return next(
            candidate
            for candidate in itertools.chain([ref], copies)
            if not is_taken(candidate) and (overwrite or self.find(candidate) in (None, digest))
        )

    async def _write_name(self, ref: FileRef, digest: str) -> None:
        record = msgspec.json.encode(_NameRecord(ref, digest))
        name_bytes = 0 if ref in self._names else _NAME_BYTES
        self._room.grow(name_bytes)
        try:
            await asyncio.to_thread(write_durably, self._record_path(ref), record)
        except BaseException:
            self._room.shrink(name_bytes)
            raise
        self._names[ref] = _Stored(digest, _NAME_BYTES, time.time())

    def _drop_old_names(self) -> list[Path]:
        """Drop expired names, oldest first, and return their files.

        People come back to their inputs after weeks. So only temporary files go at once, and the
        others stay while all uploads take no more than `_LASTING_SHARE` of the store.
        """
        surplus_bytes = self._size_bytes() - _LASTING_SHARE * self._limits.stored_mb * 2**20
        expired_before = time.time() - self._limits.stored_s
        paths = []
        for ref, name in sorted(self._names.items(), key=lambda item: item[1].used):
            if name.used < expired_before and (surplus_bytes > 0 or ref.folder == "temp"):
                del self._names[ref]
                self._room.shrink(name.size_bytes)
                surplus_bytes -= name.size_bytes + self._contents[name.digest].size_bytes
                paths.append(self._record_path(ref))
        return paths

    def _drop_unused_contents(self, needed: Collection[str]) -> list[Path]:
        kept = {*needed, *(name.digest for name in self._names.values())}
        unused_before = time.time() - _GRACE_S
        paths = []
        for digest, contents in list(self._contents.items()):
            if digest not in kept and contents.used < unused_before:
                del self._contents[digest]
                self._room.shrink(contents.size_bytes)
                paths.append(self.path_of(digest))
        return paths

    def _size_bytes(self) -> int:
        return sum(
            stored.size_bytes for stored in (*self._names.values(), *self._contents.values())
        )

    def _record_path(self, ref: FileRef) -> Path:
        return self._folder / f"name-{hashlib.sha256(msgspec.json.encode(ref)).hexdigest()}"

    def _link_or_copy(self, source: Path, digest: str) -> None:
        try:
            os.link(source, self.path_of(digest))
        except OSError:  # not every file system has links
            partial = self._folder / f"incoming-{digest}"
            try:
                shutil.copy(source, partial)
                partial.replace(self.path_of(digest))
            finally:
                partial.unlink(missing_ok=True)
        sync_folder(self._folder)

    def _read_folder(self) -> tuple[dict[FileRef, _Stored], dict[str, _Stored]]:
        private_folder(self._folder)
        _remove_all(list(self._folder.glob("incoming-*")))
        contents = {}
        for path in self._folder.glob("contents-*"):
            digest = path.name.removeprefix("contents-")
            status = path.stat()
            contents[digest] = _Stored(digest, status.st_size, status.st_mtime)
        names = {}
        for path in self._folder.glob("name-*"):
            try:
                record = msgspec.json.decode(path.read_bytes(), type=_NameRecord)
            except msgspec.DecodeError as error:
                logger.error("%s is damaged, and is left as it is: %s", path, error)
                continue
            if record.digest in contents:
                names[record.ref] = _Stored(record.digest, _NAME_BYTES, path.stat().st_mtime)
        return names, contents


def _remove_all(paths: Collection[Path]) -> None:
    for path in paths:
        with contextlib.suppress(OSError):
            path.unlink()
