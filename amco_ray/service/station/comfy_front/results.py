"""Copying a prompt's files back from its server, under names of our own."""

import asyncio
import itertools
import logging
import re
import secrets
import time
from pathlib import Path
from typing import Any, NamedTuple

from amco_ray.errors import Outcome, TaskError
from amco_ray.service.comfy.front.file_names import FileRef, files_in, with_files_replaced
from amco_ray.service.server_client import BadServerReply, ServerUnavailable
from amco_ray.service.station.comfy_front.front_server import FrontServer
from amco_ray.service.station.comfy_front.new_file import NewFile
from amco_ray.service.station.comfy_front.open_prompt import OpenPrompt
from amco_ray.service.station.jobs.files import OUTPUT_PREFIX
from amco_ray.service.station.jobs.prompt_job import OutputFile
from amco_ray.service.station.jobs.quota import NoRoom

logger = logging.getLogger("ray.serve")

_SERVERS_COUNTER = re.compile(r"_\d{5,}_?$")
_LONGEST_STEM = 180
_RETRY_PAUSES_S = (0.5, 2.0)
_MAX_LOST_FETCHES = 3  # for one prompt; each costs a run


class StoredFile(NamedTuple):
    """A result, and where it is on our disk."""

    file: OutputFile
    path: Path


ResultFiles = dict[FileRef, StoredFile]
"""All the results that can be viewed, by our names for them."""


class OutputCopier:
    """Copies the files of one run into its job's folder. Each can be viewed once it is there."""

    def __init__(
        self,
        prompt: OpenPrompt,
        server: FrontServer,
        folder: Path,
        viewable: ResultFiles,
        first_image: int,
    ) -> None:
        created = prompt.job.created
        self._prompt = prompt
        self._server = server
        self._folder = folder
        self._room = prompt.room
        self._viewable = viewable
        self._stamp = time.strftime("%Y%m%d-%H%M%S", time.localtime(created))
        self._stamp += f"-{int(created % 1 * 1000):03}"  # so that names sort as they were queued
        self._numbers = itertools.count(first_image + 1)
        self._names: dict[FileRef, FileRef] = {}  # ours, by the server's
        self._held: dict[FileRef, OutputFile] = {}

    async def copy(self, outputs: Any) -> Any:
        """Copy any new files, and return the outputs with our names for them. Raises TaskError."""
        for server_ref in files_in(outputs):
            if server_ref not in self._names:
                our_ref = self._new_name(server_ref)
                await self._copy_file(server_ref, our_ref)
                self._names[server_ref] = our_ref
        return with_files_replaced(outputs, self._names.__getitem__)

    def hand_over(self, outputs: Any) -> tuple[OutputFile, ...]:
        """Give the job the files of outputs that `copy` returned. They are no longer discarded."""
        files = (self._held.pop(ref, None) for ref in files_in(outputs))
        return tuple(file for file in files if file)

    def discard_the_rest(self) -> None:
        """Delete the copied files that were not handed over."""
        for file in self._held.values():
            self._viewable.pop(file.ref, None)
            self._room.shrink(file.size_bytes)
            (self._folder / file.stored_as).unlink(missing_ok=True)
        self._held.clear()

    def _new_name(self, server_ref: FileRef) -> FileRef:
        """A name that is never used again, so that a browser may cache its file.

        A server's name would not do, since every server counts from 1.
        """
        stem = _SERVERS_COUNTER.sub("", server_ref.stem)[:_LONGEST_STEM]
        unique = f"{self._stamp}_{next(self._numbers):02}_{secrets.token_hex(4)}"
        return server_ref._replace(filename=f"{stem}_{unique}{server_ref.ending}")

    async def _copy_file(self, server_ref: FileRef, our_ref: FileRef) -> None:
        """Copy one file, with a few tries. If its node never wrote it, ours is missing too."""
        path = self._folder / f"{OUTPUT_PREFIX}{secrets.token_hex(8)}"
        about = f"{server_ref.path}, on {self._server.name},"
        download = self._server.files.download
        for pause_s in (*_RETRY_PAUSES_S, None):
            try:
                async with NewFile(path, self._room) as copy:
                    exists = await download(server_ref, copy.write)
                    if server_ref.is_3d and not exists:
                        exists = await download(server_ref._replace(folder="temp"), copy.write)
                break
            except NoRoom as error:
                raise NoRoom(f"{about} was made and could not be kept: {error}") from None
            except (ServerUnavailable, BadServerReply) as error:
                if pause_s is None:
                    problem = f"{about} could not be fetched: {error}"
                    raise TaskError(self._outcome_of(error), problem) from None
                await asyncio.sleep(pause_s)
        if not exists:
            logger.warning(
                "job %s: a file is missing on %s", self._prompt.job.id, self._server.name
            )
            copy.discard()
            return
        self._held[our_ref] = OutputFile(our_ref, path.name, copy.size_bytes, copy.digest)
        self._viewable[our_ref] = StoredFile(self._held[our_ref], path)
        self._prompt.copied_files.add(our_ref)

    def _outcome_of(self, error: Exception) -> Outcome:
        """How a failed copy ends the task.

        A server that goes away is no fault of the prompt, which then runs again, up to
        `_MAX_LOST_FETCHES` times.
        """
        if not isinstance(error, ServerUnavailable):
            return "failed"
        self._prompt.lost_fetches += 1
        return "unavailable" if self._prompt.lost_fetches <= _MAX_LOST_FETCHES else "failed"
