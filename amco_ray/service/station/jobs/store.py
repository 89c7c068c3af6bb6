"""Jobs on the disk: a row each in SQLite, and a folder each for their pictures.

Pictures are files, since SQLite needs free space even to delete, and a full disk has none.
"""

import contextlib
import json
import shutil
import sqlite3
from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path
from typing import Any

from amco_ray.files.state import lock_folder, private_folder, write_durably
from amco_ray.files.versions import VERSIONS, check_version
from amco_ray.service.messages import Lora
from amco_ray.service.station.delivery import Finished
from amco_ray.service.station.image_spec import ImageSpec, Upload
from amco_ray.service.station.jobs.job import Job, JobOptions

FILE_NAME = "jobs.sqlite"
_UPLOADS = ("images", "masks")


class Store:
    """Its methods block, and raise OSError. One thread at a time may call them."""

    def __init__(self, folder: Path) -> None:
        self.folder, path = folder, folder / FILE_NAME
        private_folder(folder)
        with contextlib.ExitStack() as self._opened, _as_os_error():
            self._opened.enter_context(lock_folder(folder))
            path.touch(0o600)
            self._db = sqlite3.connect(path, isolation_level=None, check_same_thread=False)
            self._opened.callback(self._db.close)
            if found := self._db.execute("PRAGMA user_version").fetchone()[0]:
                check_version("job store", found, path)
            # So that a prompt that is deleted is gone, and a commit outlasts a loss of power.
            self._db.executescript("PRAGMA secure_delete = ON; PRAGMA synchronous = EXTRA;")
            if not found:
                self._db.executescript(
                    "PRAGMA auto_vacuum = FULL; BEGIN;"
                    "CREATE TABLE jobs (id TEXT PRIMARY KEY, job TEXT NOT NULL);"
                    f"PRAGMA user_version = {VERSIONS['job store']}; COMMIT;"
                )
            kept = self._opened.pop_all()
        self.close = kept.close

    def load(self) -> list[Job]:
        """Whatever a crash left half made is cleared away."""
        with _as_os_error():
            rows = self._db.execute("SELECT job FROM jobs ORDER BY rowid").fetchall()
        jobs = [_unpack(json.loads(text)) for (text,) in rows]
        for folder in set(self.folder.glob("job_*")) - {self.folder / job.id for job in jobs}:
            shutil.rmtree(folder)
        for job in jobs:
            if not (self.folder / job.id).is_dir():  # its removal had begun
                self.remove(job.id)
        return [job for job in jobs if (self.folder / job.id).is_dir()]

    def add(self, job: Job) -> ImageSpec:
        """Returns its brief without the uploads' data."""
        try:
            private_folder(folder := self.folder / job.id)
            for role in _UPLOADS:
                for index, upload in enumerate(getattr(job.spec, role)):
                    write_durably(folder / f"{role}-{index}", upload.data)
            self.save(job.id, row := pack(job))
        except OSError:
            shutil.rmtree(self.folder / job.id, ignore_errors=True)
            raise
        return _unpack(json.loads(row)).spec

    def save(self, job_id: str, row: str) -> None:
        with _as_os_error():
            self._db.execute(
                "INSERT INTO jobs VALUES (?, ?) ON CONFLICT (id) DO UPDATE SET job = excluded.job",
                (job_id, row),
            )

    def with_uploads(self, job: Job) -> ImageSpec:
        folder = self.folder / job.id
        uploads: dict[str, Any] = {
            role: tuple(
                Upload(upload.name, (folder / f"{role}-{index}").read_bytes())
                for index, upload in enumerate(getattr(job.spec, role))
            )
            for role in _UPLOADS
        }
        return replace(job.spec, **uploads)

    def add_picture(self, job_id: str, index: int, data: bytes) -> None:
        write_durably(self.folder / job_id / f"picture-{index}", data)

    def picture(self, job_id: str, index: int) -> bytes:
        return (self.folder / job_id / f"picture-{index}").read_bytes()

    def drop_uploads(self, job_id: str) -> int:
        """Returns the size of what is left."""
        for role in _UPLOADS:
            for path in (self.folder / job_id).glob(f"{role}-*"):
                path.unlink()
        return sum(path.stat().st_size for path in (self.folder / job_id).iterdir())

    def remove(self, job_id: str) -> None:
        shutil.rmtree(self.folder / job_id, ignore_errors=True)
        with _as_os_error():
            self._db.execute("DELETE FROM jobs WHERE id = ?", (job_id,))

    def free_bytes(self) -> int:
        return shutil.disk_usage(self.folder).free


def pack(job: Job) -> str:
    """With only those pictures that are on the disk."""
    names = {role: [each.name for each in getattr(job.spec, role)] for role in _UPLOADS}
    saved = [each._asdict() | {"data": None} for each in job.pictures.values() if not each.data]
    whole = job.status != "succeeded" or len(saved) == len(job.pictures)
    parts = {"brief": vars(job.spec) | names, "terms": job.terms._asdict(), "pictures": saved}
    plain = {name: value for name, value in vars(job).items() if name != "spec"}
    return json.dumps(plain | parts | ({} if whole else {"status": "running"}))


def _unpack(row: dict[str, Any]) -> Job:
    spec: dict[str, Any] = {
        k: tuple(v) if isinstance(v, list) else v for k, v in row.pop("brief").items()
    }
    spec |= {role: tuple(Upload(name, b"") for name in spec[role]) for role in _UPLOADS}
    spec["loras"] = tuple(Lora(*each) for each in spec["loras"])
    pictures = [Finished(**each | {"data": b""}) for each in row["pictures"]]
    parts: dict[str, Any] = {
        "spec": ImageSpec(**spec),
        "terms": JobOptions(**row["terms"]),
        "pictures": {each.position: each for each in pictures},
    }
    return Job(**row | parts)


@contextlib.contextmanager
def _as_os_error() -> Iterator[None]:
    try:
        yield
    except sqlite3.Error as error:
        raise OSError(0, str(error)) from None
