"""The files of the job store: a folder for each job, with its uploads and its pictures.

They are not in SQLite, since that needs free space even to delete, and a full disk has none.
"""

import contextlib
import shutil
from dataclasses import replace
from pathlib import Path

import msgspec

from amco_ray.files.state import private_folder, write_durably
from amco_ray.service.station.image_spec import ImageSpec, Upload
from amco_ray.service.station.jobs.job import Job
from amco_ray.service.station.jobs.prompt_job import PromptSpec

OUTPUT_PREFIX = "output-"
"""The start of the name of each file that a prompt has made."""
_UPLOAD_ROLES = ("images", "masks")
_PROMPT_ROW = "prompt.json"


class JobFiles:
    """Jobs' uploads and pictures. A picture stays in memory until it is written, if it ever is.

    The methods block, and raise OSError. One thread may write while others read.
    """

    def __init__(self, folder: Path) -> None:
        self._folder = folder
        self._unwritten: dict[str, dict[int, bytes]] = {}

    def free_bytes(self) -> int:
        return shutil.disk_usage(self._folder).free

    def job_ids(self) -> set[str]:
        return {path.name for path in self._folder.glob("job_*")}

    def create(self, job_id: str, spec: ImageSpec | PromptSpec) -> None:
        """Make a job's folder, and write its uploads or its graph there."""
        private_folder(self._folder / job_id)
        if isinstance(spec, PromptSpec):
            write_durably(self.prompt_row_path(job_id), spec.row)
            return
        for role in _UPLOAD_ROLES:
            for index, upload in enumerate(getattr(spec, role)):
                write_durably(self._folder / job_id / f"{role}-{index}", upload.data)

    def with_uploads(self, job_id: str, spec: ImageSpec) -> ImageSpec:
        def read(role: str) -> tuple[Upload, ...]:
            return tuple(
                Upload(upload.name, (self._folder / job_id / f"{role}-{index}").read_bytes())
                for index, upload in enumerate(getattr(spec, role))
            )

        return replace(spec, images=read("images"), masks=read("masks"))

    def folder_of(self, job_id: str) -> Path:
        return self._folder / job_id

    def prompt_row_path(self, job_id: str) -> Path:
        """The file with a prompt's graph. An ended prompt is in the history while this exists."""
        return self._folder / job_id / _PROMPT_ROW

    def prompt_row(self, job_id: str) -> bytes | None:
        with contextlib.suppress(FileNotFoundError):
            return self.prompt_row_path(job_id).read_bytes()
        return None

    def remove_leftovers(self, job: Job) -> None:
        """Remove an ended job's uploads, and any files that an interrupted try had copied."""
        kept = {file.stored_as for result in job.prompt_results for file in result.files}
        for prefix in (*(f"{role}-" for role in _UPLOAD_ROLES), OUTPUT_PREFIX):
            for path in (self._folder / job.id).glob(f"{prefix}*"):
                if path.name not in kept:
                    path.unlink(missing_ok=True)

    def hold_in_memory(self, job_id: str, index: int, data: bytes) -> None:
        self._unwritten.setdefault(job_id, {})[index] = data

    def write_pictures(self, job_id: str) -> None:
        """Move a job's pictures from memory to the disk."""
        pictures = self._unwritten.get(job_id, {})
        for index in list(pictures):
            write_durably(self._picture_path(job_id, index), pictures[index])
            del pictures[index]
        self._unwritten.pop(job_id, None)

    def picture(self, job_id: str, index: int) -> bytes | None:
        """A picture's file, or None if its job has just been removed."""
        if data := self._unwritten.get(job_id, {}).get(index):
            return data
        with contextlib.suppress(FileNotFoundError):
            return self._picture_path(job_id, index).read_bytes()
        return None

    def picture_bytes(self, job_id: str) -> int:
        """What all of a job's pictures take, in memory and on the disk."""
        on_disk = sum(path.stat().st_size for path in (self._folder / job_id).glob("picture-*"))
        return on_disk + sum(map(len, self._unwritten.get(job_id, {}).values()))

    def prompt_bytes(self, job: Job) -> int:
        """What a prompt's graph and its results take."""
        row = self.prompt_row_path(job.id)
        results = job.prompt_results
        size_bytes = sum(file.size_bytes for result in results for file in result.files)
        size_bytes += sum(len(result.outputs) + len(result.stop) for result in results)
        return size_bytes + (row.stat().st_size if row.exists() else 0)

    def remove(self, job_id: str) -> None:
        self._unwritten.pop(job_id, None)
        shutil.rmtree(self._folder / job_id, ignore_errors=True)

    def _picture_path(self, job_id: str, index: int) -> Path:
        return self._folder / job_id / f"picture-{index}"


def without_upload_data(spec: ImageSpec | PromptSpec) -> ImageSpec | PromptSpec:
    if isinstance(spec, PromptSpec):
        return msgspec.structs.replace(spec, row=b"")
    return replace(
        spec,
        images=tuple(Upload(upload.name, b"") for upload in spec.images),
        masks=tuple(Upload(upload.name, b"") for upload in spec.masks),
    )
