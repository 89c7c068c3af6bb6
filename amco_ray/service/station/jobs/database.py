"""The SQL of the job store."""

import contextlib
import errno
import functools
import json
import sqlite3
import threading
from collections.abc import Collection, Iterator
from dataclasses import replace
from pathlib import Path
from typing import Any, Literal, NamedTuple

import msgspec

from amco_ray.core.cost import Shape
from amco_ray.files.versions import VERSIONS, check_version
from amco_ray.service.station.jobs.api import ListPosition
from amco_ray.service.station.jobs.job import Job, JobProgress, link_token
from amco_ray.service.station.jobs.version_1 import read_version_1
from amco_ray.service.station.results import ImageResult

Place = Literal["disk", "main"]
"""A schema's name. SQLite's `main` is the one in memory."""
DISK: Place = "disk"
MEMORY: Place = "main"

# `record` has a whole Job or ImageResult as JSON. The other columns repeat what is searched for.
# `arrival` numbers a job's results, from 0, in the order in which they were stored.
_TABLES = (
    """CREATE TABLE {place}.jobs (
        id TEXT PRIMARY KEY, status TEXT NOT NULL, stored INTEGER NOT NULL, created REAL NOT NULL,
        expires REAL NOT NULL, size_bytes INTEGER NOT NULL, key TEXT, user TEXT NOT NULL,
        shape TEXT NOT NULL, images INTEGER NOT NULL, record TEXT NOT NULL)""",
    "CREATE INDEX {place}.jobs_by_age ON jobs (created, id)",
    "CREATE INDEX {place}.jobs_by_expiry ON jobs (expires)",
    "CREATE INDEX {place}.jobs_by_key ON jobs (key)",
    "CREATE INDEX {place}.jobs_by_status ON jobs (status, user, shape, images, created, id)",
    """CREATE TABLE {place}.results (
        job TEXT NOT NULL, arrival INTEGER NOT NULL, picture INTEGER NOT NULL, link TEXT,
        record TEXT NOT NULL, PRIMARY KEY (job, arrival))""",
    "CREATE INDEX {place}.results_by_link ON results (link)",
)
# This selects only the columns of `jobs_by_status`, so a long queue is read from that index alone.
_UNFINISHED = "SELECT id, created, user, shape, images FROM {}.jobs WHERE status IN {}"
_UNFINISHED_STATUSES = ("queued", "running")
_NOT_IN_MEMORY = "id NOT IN (SELECT id FROM main.jobs)"
_VIEWS_OF_MEMORY = {
    "unfinished_jobs": _UNFINISHED.format(MEMORY, _UNFINISHED_STATUSES),
    "all_jobs": "SELECT * FROM main.jobs WHERE status != 'cancelled'",
    "all_results": "SELECT * FROM main.results",
}
_VIEWS_OF_DISK = {
    "unfinished_jobs": f"{_UNFINISHED.format(DISK, _UNFINISHED_STATUSES)} AND {_NOT_IN_MEMORY}",
    "all_jobs": f"SELECT * FROM disk.jobs WHERE {_NOT_IN_MEMORY}",
    "all_results": "SELECT * FROM disk.results",
}
# The wait for another program's lock on the file, such as a backup's. Reads wait for it too.
_BUSY_S = 0.25
_decode_shape = functools.lru_cache(1024)(msgspec.json.Decoder(Shape).decode)
_decode_job = msgspec.json.Decoder(Job).decode
_decode_result = msgspec.json.Decoder(ImageResult).decode


class WaitingJob(NamedTuple):
    """The fields of a waiting job that set its turn."""

    id: str
    created: float
    user: str
    shape: Shape
    images: int


class JobDatabase:
    """The rows of one station's jobs and results, which are their only record.

    The same two tables are in a file and in memory, and reads see both. Memory has the jobs that
    must not be stored. Each change to a stored job goes there first too, and hides the job's row
    on the disk until it has been moved. Any thread may call the methods. They block, and raise
    OSError.
    """

    def __init__(self) -> None:
        self._db = sqlite3.connect(
            ":memory:", timeout=_BUSY_S, isolation_level=None, check_same_thread=False
        )
        self._db.execute("PRAGMA temp_store = MEMORY")
        self._lock = threading.RLock()
        self._create_tables(MEMORY)
        self._create_views(with_disk=False)

    def attach(self, path: Path) -> None:
        """Open the file, or make it. One in an older format is migrated, in one transaction."""
        with self._locked():
            path.touch(0o600)
            self._db.execute("ATTACH ? AS disk", [str(path)])
            self._prepare_disk(path)
            self._create_views(with_disk=True)

    def detach(self) -> None:
        """Undo `attach`, however far that got."""
        with self._lock, contextlib.suppress(sqlite3.Error):
            self._create_views(with_disk=False)
            self._db.execute("DETACH disk")

    def close(self) -> None:
        with self._locked():
            self._db.close()

    # Reading.

    def job(self, job_id: str) -> Job | None:
        return next(iter(self._jobs("id = ?", job_id)), None)

    def progress(self, job_id: str, skip_results: int) -> JobProgress | None:
        with self._locked():
            if not (job := self.job(job_id)):
                return None
            query = "SELECT record FROM all_results WHERE job = ? AND arrival >= ? ORDER BY arrival"
            rows = self._rows(query, job_id, skip_results)
        return JobProgress(job, [_decode_result(record) for (record,) in rows])

    def job_with_key(self, key: str) -> Job | None:
        """The job that has this key. A failed job does not count, so that a retry tries again."""
        return next(iter(self._jobs("key = ? AND status != 'failed'", key)), None)

    def job_with_picture(self, job_id: str, index: int) -> Job | None:
        found = self._rows("SELECT 1 FROM all_results WHERE job = ? AND picture = ?", job_id, index)
        return self.job(job_id) if found else None

    def linked_picture(self, token: str) -> tuple[str, int] | None:
        """The job's id and the picture's index that a link's token stands for."""
        rows = self._rows("SELECT job, picture FROM all_results WHERE link = ?", token)
        return rows[0] if rows else None

    def newest(self, limit: int, before: ListPosition | None) -> list[Job]:
        condition = "stored AND (created, id) < (?, ?) ORDER BY created DESC, id DESC LIMIT ?"
        return self._jobs(condition, *(before or (float("inf"), "")), limit)

    def expired(self, now: float) -> list[Job]:
        return self._jobs("expires <= ?", now)

    def stored_jobs(self) -> list[Job]:
        return self._jobs("stored")

    def oldest_waiting_of_each_kind(self, excluding: Collection[str]) -> list[WaitingJob]:
        """Of the unfinished jobs with other ids than these, the oldest of each kind.

        Jobs of one user, shape and size take their turns by age, so only these can be next.
        """
        rows = self._rows(
            """SELECT id, MIN(created), user, shape, images FROM unfinished_jobs
            WHERE id NOT IN (SELECT value FROM json_each(?))
            GROUP BY user, shape, images""",
            json.dumps(list(excluding)),
        )
        return [
            WaitingJob(job_id, created, user, _decode_shape(shape), images)
            for job_id, created, user, shape, images in rows
        ]

    # Writing.

    def put(self, place: Place, job: Job, result: ImageResult | None = None) -> None:
        """Write a job's row, and with it that of its newest result."""
        with self._transaction():
            self._put_job(place, job)
            if result:
                self._put_result(place, job, job.pictures_done - 1, result)

    def delete(self, place: Place, job_id: str) -> None:
        with self._transaction():
            self._delete(place, job_id)

    def move_to_disk(self, job_id: str) -> None:
        """Bring the disk up to date with what memory has of a job, which may be its deletion."""
        with self._transaction():
            if self.job(job_id):
                for table, column in (("jobs", "id"), ("results", "job")):
                    rows = f"SELECT * FROM main.{table} WHERE {column} = ?"
                    self._db.execute(f"INSERT OR REPLACE INTO disk.{table} {rows}", [job_id])
            else:
                self._delete(DISK, job_id)
            self._delete(MEMORY, job_id)

    def _put_job(self, place: Place, job: Job) -> None:
        row = (
            job.id,
            job.status,
            job.options.on_disk,
            job.created,
            job.expires,
            job.size_bytes,
            job.options.idempotency_hash,
            job.spec.user,
            _as_json(job.shape),
            job.spec.count,
            _as_json(job),
        )
        self._db.execute(f"INSERT OR REPLACE INTO {place}.jobs VALUES ({_marks(row)})", row)

    def _put_result(self, place: Place, job: Job, arrival: int, result: ImageResult) -> None:
        link = link_token(job.id, result.index) if job.options.as_links else None
        row = (job.id, arrival, result.index, link, _as_json(replace(result, data=b"")))
        self._db.execute(f"INSERT INTO {place}.results VALUES ({_marks(row)})", row)

    def _delete(self, place: Place, job_id: str) -> None:
        self._db.execute(f"DELETE FROM {place}.jobs WHERE id = ?", [job_id])
        self._db.execute(f"DELETE FROM {place}.results WHERE job = ?", [job_id])

    # The schema.

    def _prepare_disk(self, path: Path) -> None:
        ((version,),) = self._rows("PRAGMA disk.user_version")
        if version:
            check_version("job store", version, path)
        # So that a prompt that is deleted is gone, and a commit outlasts a loss of power.
        self._db.execute("PRAGMA disk.secure_delete = ON")
        self._db.execute("PRAGMA disk.synchronous = EXTRA")
        if version == VERSIONS["job store"]:
            return
        if not version:
            self._db.execute("PRAGMA disk.auto_vacuum = FULL")
        with self._transaction():
            old_rows = []  # version 2 lacks only prompts, and its rows stay as they are
            if version == 1:
                old_rows = self._rows("SELECT job FROM disk.jobs")
                self._db.execute("DROP TABLE disk.jobs")
            if version < 2:
                self._create_tables(DISK)
            for (text,) in old_rows:
                job, results = read_version_1(text)
                self._put_job(DISK, job)
                for arrival, result in enumerate(results):
                    self._put_result(DISK, job, arrival, result)
            self._db.execute(f"PRAGMA disk.user_version = {VERSIONS['job store']}")

    def _create_tables(self, place: Place) -> None:
        for statement in _TABLES:
            self._db.execute(statement.format(place=place))

    def _create_views(self, with_disk: bool) -> None:
        for name, query in _VIEWS_OF_MEMORY.items():
            if with_disk:
                query += f" UNION ALL {_VIEWS_OF_DISK[name]}"
            self._db.execute(f"DROP VIEW IF EXISTS temp.{name}")
            self._db.execute(f"CREATE TEMP VIEW {name} AS {query}")

    def _jobs(self, condition: str, *values: Any) -> list[Job]:
        # SQLite merges the two tables by their indices only if it selects what it sorts by.
        rows = self._rows(f"SELECT record, created, id FROM all_jobs WHERE {condition}", *values)
        return [_decode_job(record) for record, _, _ in rows]

    def _rows(self, query: str, *values: Any) -> list[Any]:
        with self._locked():
            return self._db.execute(query, values).fetchall()

    @contextlib.contextmanager
    def _transaction(self) -> Iterator[None]:
        with self._locked(), self._db:
            self._db.execute("BEGIN")
            yield

    @contextlib.contextmanager
    def _locked(self) -> Iterator[None]:
        try:
            with self._lock:
                yield
        except sqlite3.Error as error:
            busy = getattr(error, "sqlite_errorname", "").startswith("SQLITE_BUSY")
            raise OSError(errno.EBUSY if busy else 0, str(error)) from None


def _as_json(value: object) -> str:
    return msgspec.json.encode(value).decode()


def _marks(row: tuple[Any, ...]) -> str:
    return ", ".join("?" * len(row))
