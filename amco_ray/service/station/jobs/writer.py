"""Every change to the job store, in an order that a crash or a full disk cannot spoil."""

import contextlib
import errno
import logging
import math
import random
from dataclasses import replace
from pathlib import Path
from typing import BinaryIO

import msgspec

from amco_ray.errors import TaskError, UserError
from amco_ray.files.state import lock_folder, private_folder
from amco_ray.service.station.jobs.database import DISK, MEMORY, JobDatabase
from amco_ray.service.station.jobs.files import JobFiles, without_upload_data
from amco_ray.service.station.jobs.job import Job, JobResult
from amco_ray.service.station.jobs.prompt_job import PromptResult
from amco_ray.service.station.jobs.quota import RECORD_BYTES, JobQuota, NoRoom
from amco_ray.service.station.results import ImageResult

logger = logging.getLogger("ray.serve")

_DATABASE_FILE = "jobs.sqlite"


class JobWriter:
    """The writer of jobs' files and rows. Failed writes are kept in memory and retried.

    A row on the disk never names a file that is not there. The methods block, and only one thread
    may call them.
    """

    def __init__(
        self, folder: Path, database: JobDatabase, files: JobFiles, quota: JobQuota
    ) -> None:
        self._folder = folder
        self._database = database
        self._files = files
        self._quota = quota
        self._folder_lock: BinaryIO | None = None  # held once the SQLite file is open
        self._unflushed: set[str] = set()  # the stored jobs whose latest change is in memory

    def open_disk(self, create: bool) -> bool:
        """Open the SQLite file, and recover from any crash.

        True if this call did. Raises TaskError.

        Without `create`, a service that has never stored a job writes nothing.
        """
        if self._folder_lock:
            return False
        try:
            if not (create or (self._folder / _DATABASE_FILE).exists()):
                return False
            private_folder(self._folder)
            with contextlib.ExitStack() as on_failure:
                lock = on_failure.enter_context(lock_folder(self._folder))
                on_failure.callback(self._database.detach)
                self._database.attach(self._folder / _DATABASE_FILE)
                jobs = self._database.stored_jobs()
                on_failure.pop_all()
        except OSError as error:
            raise _refusal("the job store cannot be opened", error) from None
        except UserError as error:
            raise NoRoom(f"the job store cannot be opened: {error}") from None
        except (ValueError, KeyError, TypeError, msgspec.DecodeError) as error:
            raise NoRoom(f"the job store cannot be opened: it is damaged ({error!r})") from None
        self._folder_lock = lock
        self._recover(jobs)
        return True

    def close(self) -> None:
        self._database.close()
        if self._folder_lock:
            self._folder_lock.close()

    def free_disk_bytes(self) -> float:
        """The disk's free room, or infinity if that is unknown. Any thread may call this."""
        with contextlib.suppress(OSError):
            return self._files.free_bytes()
        return math.inf

    def add(self, job: Job) -> Job:
        """Keep a new job, and return it without its uploads' data. Raises TaskError.

        A job that is to be stored is on the disk when this returns.
        """
        self._quota.check_quota(job, self.free_disk_bytes())
        kept = replace(job, spec=without_upload_data(job.spec))
        try:
            if job.options.on_disk:
                self._files.create(job.id, job.spec)
            self._database.put(DISK if job.options.on_disk else MEMORY, kept)
        except OSError as error:
            self._files.remove(job.id)
            raise _refusal("the job cannot be stored", error) from None
        self._quota.count_change(None, kept)
        return kept

    def update(self, job: Job, result: JobResult | None) -> Job | None:
        """Write an unfinished job's next state, and return it. None if it has ended or gone."""
        old = self._database.job(job.id)
        if not (old and old.unfinished):
            return None
        pictures_done = old.pictures_done
        prompt_results = old.prompt_results
        if isinstance(result, PromptResult):
            pictures_done += len(result.images)
            prompt_results += (result,)
            result = None
        elif result:
            pictures_done += 1
            self._files.hold_in_memory(job.id, result.index, result.data)
        job = replace(job, pictures_done=pictures_done, prompt_results=prompt_results)
        if not job.unfinished:
            job = replace(job, size_bytes=self._size_of_finished(job))
        self._write_through_memory(old, job, result)
        return job

    def forget_prompt(self, job_id: str, expires: float) -> None:
        """Remove the graph of a prompt that has ended, and let the rest expire early."""
        if old := self._database.job(job_id):
            self._files.prompt_row_path(job_id).unlink(missing_ok=True)
            job = replace(old, expires=min(old.expires, expires))
            self._write_through_memory(old, replace(job, size_bytes=self._size_of_finished(job)))

    def remove(self, job_id: str) -> Job | None:
        """Remove a job and its files. Returns it, if there was such a job."""
        if job := self._database.job(job_id):
            self._files.remove(job_id)  # first, since that makes room on a full disk
            self._quota.count_change(job, None)
            if job.options.on_disk:
                # This row hides the one on the disk, until the disk has taken the deletion.
                self._database.put(MEMORY, replace(job, status="cancelled"))
                self._flush_to_disk(job_id)
            else:
                self._database.delete(MEMORY, job_id)
        return job

    def retry_failed_writes(self) -> None:
        """Try the disk again, in a random order, so that a job which always fails holds up none."""
        for job_id in random.sample(list(self._unflushed), len(self._unflushed)):
            self._flush_to_disk(job_id)
            if job_id in self._unflushed:  # the others would fail too, and perhaps slowly
                return

    def _write_through_memory(self, old: Job, job: Job, result: ImageResult | None = None) -> None:
        """Write a change to memory, which cannot fail, and from there to the disk."""
        self._database.put(MEMORY, job, result)
        self._quota.count_change(old, job)
        if job.options.on_disk:
            self._flush_to_disk(job.id)

    def _flush_to_disk(self, job_id: str) -> None:
        try:
            self._files.write_pictures(job_id)
            self._database.move_to_disk(job_id)
            if (job := self._database.job(job_id)) and not job.unfinished:
                self._files.remove_leftovers(job)
            self._unflushed.discard(job_id)
        except OSError as error:
            if job_id not in self._unflushed:
                logger.error("a job stays in memory, since the disk says: %s", error.strerror)
            self._unflushed.add(job_id)

    def _size_of_finished(self, job: Job) -> int:
        with contextlib.suppress(OSError):
            if job.is_prompt:
                return RECORD_BYTES + self._files.prompt_bytes(job)
            return RECORD_BYTES + self._files.picture_bytes(job.id)
        return job.size_bytes

    def _recover(self, jobs: list[Job]) -> None:
        """Clear away what a crash left half done, and count what is really on the disk."""
        folders = self._files.job_ids()
        for job_id in folders - {job.id for job in jobs}:  # it was never accepted
            self._files.remove(job_id)
        for job in jobs:
            self._quota.count_change(None, job)
            if job.id not in folders:  # its removal had begun
                self.remove(job.id)
            elif not job.unfinished:
                with contextlib.suppress(OSError):
                    self._files.remove_leftovers(job)
                if (size_bytes := self._size_of_finished(job)) != job.size_bytes:
                    self._write_through_memory(job, replace(job, size_bytes=size_bytes))


def _refusal(problem: str, error: OSError) -> TaskError:
    """The error for a caller, who is told to ask again after a lock but not after a full disk."""
    message = f"{problem}: {error.strerror}"
    return TaskError("unavailable", message) if error.errno == errno.EBUSY else NoRoom(message)
