"""One station's job store, as its event loop uses it."""

import asyncio
import contextlib
import logging
import time
import weakref
from collections.abc import Callable, Collection
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from typing import Any, NamedTuple, TypeVar

from amco_ray.errors import TaskError
from amco_ray.service.config import Limits
from amco_ray.service.notifier import wait_for
from amco_ray.service.station.image_spec import ImageSpec
from amco_ray.service.station.jobs.api import JobPicture, ListPosition
from amco_ray.service.station.jobs.database import JobDatabase, WaitingJob
from amco_ray.service.station.jobs.files import JobFiles
from amco_ray.service.station.jobs.job import Job, JobOptions, JobProgress, JobResult, JobStatus
from amco_ray.service.station.jobs.quota import JobQuota, RoomClaim
from amco_ray.service.station.jobs.writer import JobWriter

logger = logging.getLogger("ray.serve")
T = TypeVar("T")

_RETRY_WINDOW_S = 600  # for which a keyed request that is not stored can be found again
_UNREADABLE_RETRY_S = 0.5
# /v1/jobs gives a prompt's picture only up to this size. The ComfyUI port streams any file.
_LARGEST_PICTURE_BYTES = 2**26


class StoredPrompt(NamedTuple):
    """A prompt's job, as a station finds it when it starts."""

    job: Job
    row: bytes | None
    is_listed: bool
    """False once it has been deleted from the history."""


class JobStore:
    """The store that saves one station's jobs and their pictures, and finds them again.

    Changes run one at a time on a thread of their own, so a read waits for no picture or upload to
    be written, but only for a commit.
    """

    def __init__(
        self, folder: Path, limits: Limits, on_job_end: Callable[[JobStatus], None]
    ) -> None:
        """`on_job_end` is called once for each job that succeeds or fails."""
        self.quota = JobQuota(limits)
        self.uploads_folder = folder / "uploads"
        self.on_prompt_change: Callable[[Job, bool], None] = lambda job, is_removed: None
        """Called once a prompt's job has been added, updated or removed."""
        self._limits = limits
        self._on_job_end = on_job_end
        self._database = JobDatabase()
        self._files = JobFiles(folder)
        self._writer = JobWriter(folder, self._database, self._files, self.quota)
        self._writing = ThreadPoolExecutor(1, "job-writes")
        self._reading = ThreadPoolExecutor(1, "job-reads")
        self._tried_to_open = asyncio.Event()
        self._open_problem = ""  # why a store that is on the disk cannot be opened
        self._next_change = weakref.WeakValueDictionary[str, asyncio.Event]()

    def fullness(self) -> float:
        return self.quota.fullness(self._writer.free_disk_bytes())

    def expiry_from_now(self, options: JobOptions) -> float:
        return time.time() + (self._limits.stored_s if options.on_disk else _RETRY_WINDOW_S)

    def folder_of(self, job_id: str) -> Path:
        return self._files.folder_of(job_id)

    def claim_room(self, reserved_bytes: int = 0) -> RoomClaim:
        return RoomClaim(self.quota, self._writer.free_disk_bytes, reserved_bytes)

    # Changes.

    async def open(self, create: bool) -> bool:
        """Open the SQLite file, or with `create` make it.

        True if this call did. Raises TaskError.
        """
        try:
            opened = await self._write(self._writer.open_disk, create)
        except TaskError as error:
            if not create:
                self._open_problem = str(error)
            raise
        finally:
            self._tried_to_open.set()
        self._open_problem = ""
        return opened

    async def close(self) -> None:
        await self._write(self._writer.close)
        self._writing.shutdown(wait=False)
        self._reading.shutdown(wait=False)

    def check_quota(self, job: Job) -> None:
        """Raises NoRoom if the job will not fit, so that no work is begun for it."""
        self.quota.check_quota(job, self._writer.free_disk_bytes())

    async def add(self, job: Job) -> Job:
        """Keep a new job, and return it without its uploads' data. Raises TaskError."""
        job = await self._write(self._writer.add, job)
        self._announce_change(job.id, job)
        return job

    async def update(self, job: Job, result: JobResult | None = None) -> bool:
        """Write a job's next state. Returns False, and changes nothing, if it has ended or gone.

        That check needs the job's row. So while the disk cannot be read, as under another program's
        lock, this waits: an accepted job must not fail for it.
        """
        has_logged = False
        while True:
            try:
                return await asyncio.shield(self._update_and_announce(job, result))
            except TaskError as error:
                if not has_logged:
                    logger.error("a job waits, since %s", error)
                    has_logged = True
                await asyncio.sleep(_UNREADABLE_RETRY_S)

    async def remove(self, job_id: str) -> None:
        await asyncio.shield(self._remove_and_announce(job_id))

    async def forget_prompt(self, job_id: str, expires: float) -> None:
        await self._write(self._writer.forget_prompt, job_id, expires)

    async def retry_failed_writes(self) -> None:
        await self._write(self._writer.retry_failed_writes)

    # Questions.

    async def get(
        self, job_id: str, skip_results: int = 0, wait_s: float = 0
    ) -> JobProgress | None:
        """The job, with all but its first `skip_results` results.

        If that leaves none, it waits up to `wait_s` for the job to change.
        """
        changed = self._next_change.setdefault(job_id, asyncio.Event())
        progress = await self._read(self._database.progress, job_id, skip_results)
        nothing_new = progress and progress.job.unfinished and not progress.results
        if wait_s and nothing_new and await wait_for(changed, wait_s):
            progress = await self._read(self._database.progress, job_id, skip_results)
        if not progress:
            self._check_open()
        return progress

    async def picture(self, job_id: str, index: int) -> JobPicture | None:
        if not (job := await self._read(self._database.job_with_picture, job_id, index)):
            self._check_open()
            return await self._read(self._picture_of_prompt, job_id, index)
        assert isinstance(job.spec, ImageSpec)
        data = await asyncio.to_thread(self._files.picture, job_id, index)
        return JobPicture(data, job.spec.output_format) if data else None

    async def picture_by_link(self, token: str) -> JobPicture | None:
        if not (found := await self._read(self._database.linked_picture, token)):
            self._check_open()
            return None
        return await self.picture(*found)

    async def spec_with_uploads(self, job: Job) -> ImageSpec:
        assert isinstance(job.spec, ImageSpec)
        return await asyncio.to_thread(self._files.with_uploads, job.id, job.spec)

    async def prompt_row(self, job_id: str) -> bytes | None:
        return await self._read(self._files.prompt_row, job_id)

    async def stored_prompts(self, max_rows: int, max_bytes: int) -> list[StoredPrompt]:
        """All prompts, oldest first. Of those that have ended, only the newest have their rows."""
        return await self._read(self._stored_prompts, max_rows, max_bytes)

    async def job_with_key(self, key: str) -> Job | None:
        return await self._read(self._database.job_with_key, key)

    async def newest(self, limit: int, before: ListPosition | None) -> list[Job]:
        jobs = await self._read(self._database.newest, limit, before)
        self._check_open()
        return jobs

    async def oldest_waiting_of_each_kind(self, excluding: Collection[str]) -> list[WaitingJob]:
        return await self._read(self._database.oldest_waiting_of_each_kind, excluding)

    async def expired(self) -> list[Job]:
        return await self._read(self._database.expired, time.time())

    def _stored_prompts(self, max_rows: int, max_bytes: int) -> list[StoredPrompt]:
        jobs = [job for job in self._database.stored_jobs() if job.is_prompt]
        prompts = []
        for job in sorted(jobs, key=lambda job: job.ended or job.created, reverse=True):
            is_wanted = job.unfinished or (max_rows > 0 and max_bytes > 0)
            row = self._files.prompt_row(job.id) if is_wanted else None
            if row and not job.unfinished:
                max_rows -= 1
                max_bytes -= len(row)
            prompts.append(StoredPrompt(job, row, self._files.prompt_row_path(job.id).exists()))
        return prompts[::-1]

    def _picture_of_prompt(self, job_id: str, index: int) -> JobPicture | None:
        job = self._database.job(job_id)
        pictures = job.prompt_pictures if job else []
        if not 0 <= index < len(pictures):
            return None
        file = pictures[index]
        if file.picture_format and file.size_bytes <= _LARGEST_PICTURE_BYTES:
            with contextlib.suppress(FileNotFoundError):
                data = (self.folder_of(job_id) / file.stored_as).read_bytes()
                return JobPicture(data, file.picture_format)
        return None

    def _check_open(self) -> None:
        """Raises TaskError if the SQLite file cannot be opened, since the job may be in it."""
        if self._open_problem:
            raise TaskError("unavailable", self._open_problem)

    # A write goes on if its caller is cancelled, and must be announced even then. So the callers
    # of these two shield them.

    async def _update_and_announce(self, job: Job, result: JobResult | None) -> bool:
        updated = await self._write(self._writer.update, job, result)
        self._announce_change(job.id, updated)
        if updated and not updated.unfinished:
            self._on_job_end(updated.status)
        return updated is not None

    async def _remove_and_announce(self, job_id: str) -> None:
        removed = await self._write(self._writer.remove, job_id)
        self._announce_change(job_id, removed, is_removed=True)

    def _announce_change(self, job_id: str, job: Job | None, is_removed: bool = False) -> None:
        if job and job.is_prompt:
            self.on_prompt_change(job, is_removed)
        if changed := self._next_change.pop(job_id, None):
            changed.set()

    async def _write(self, function: Callable[..., T], *arguments: Any) -> T:
        return await _on_thread(self._writing, function, arguments)

    async def _read(self, function: Callable[..., T], *arguments: Any) -> T:
        await self._tried_to_open.wait()
        return await _on_thread(self._reading, function, arguments)


async def _on_thread(
    thread: ThreadPoolExecutor, function: Callable[..., T], arguments: tuple[Any, ...]
) -> T:
    try:
        return await asyncio.wrap_future(thread.submit(function, *arguments))
    except OSError as error:
        raise TaskError("unavailable", f"the job store cannot be used: {error.strerror}") from None
