"""Writing a file of any size into the job store."""

import asyncio
import hashlib
import os
from pathlib import Path
from types import TracebackType
from typing import Self

from amco_ray.files.state import sync_folder
from amco_ray.service.station.jobs.quota import NoRoom, RoomClaim


class NewFile:
    """A file that is written in pieces, each of which must find room. Its methods raise NoRoom.

    It is on the disk once its `async with` has ended. After an error, nothing is left of it.
    """

    def __init__(self, path: Path, room: RoomClaim) -> None:
        self.size_bytes = 0
        self._path = path
        self._room = room
        self._hash = hashlib.sha256()

    @property
    def digest(self) -> str:
        return self._hash.hexdigest()

    async def write(self, piece: bytes) -> None:
        self._room.grow(len(piece))
        self.size_bytes += len(piece)
        await asyncio.to_thread(self._write, piece)

    async def __aenter__(self) -> Self:
        try:
            self._file = open(os.open(self._path, os.O_WRONLY | os.O_CREAT, 0o600), "wb", 0)  # noqa: SIM115
        except OSError as error:
            raise _no_room(error) from None
        return self

    async def __aexit__(
        self, kind: type | None, error: BaseException | None, traceback: TracebackType | None
    ) -> None:
        is_whole = False
        try:
            if not error:
                await asyncio.to_thread(self._sync)
                is_whole = True
        finally:
            self._file.close()
            if not is_whole:
                self.discard()

    def discard(self) -> None:
        self._room.shrink(self.size_bytes)
        self.size_bytes = 0
        self._path.unlink(missing_ok=True)

    def _write(self, piece: bytes) -> None:
        self._hash.update(piece)
        unwritten = memoryview(piece)
        try:
            while unwritten:
                unwritten = unwritten[self._file.write(unwritten) :]
        except OSError as error:
            raise _no_room(error) from None

    def _sync(self) -> None:
        try:
            os.fsync(self._file.fileno())
            sync_folder(self._path.parent)
        except OSError as error:
            raise _no_room(error) from None


def _no_room(error: OSError) -> NoRoom:
    return NoRoom(f"a file cannot be stored: {error.strerror}")
