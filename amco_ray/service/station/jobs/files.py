"""The files of the job store: a folder for each job, with its uploads and its pictures.

They are not in SQLite, since that needs free space even to delete, and a full disk has none.
"""

import contextlib
import shutil
from dataclasses import replace
from pathlib import Path

from amco_ray.files.state import private_folder, write_durably
from amco_ray.service.station.image_spec import ImageSpec, Upload

_UPLOAD_ROLES = ("images", "masks")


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

    def create(self, job_id: str, spec: ImageSpec) -> None:
        """A job's folder, with its uploads."""
        private_folder(self._folder / job_id)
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

    def remove_uploads(self, job_id: str) -> None:
        for role in _UPLOAD_ROLES:
            for path in (self._folder / job_id).glob(f"{role}-*"):
                path.unlink()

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
        """None if its job has just been removed."""
        if data := self._unwritten.get(job_id, {}).get(index):
            return data
        with contextlib.suppress(FileNotFoundError):
            return self._picture_path(job_id, index).read_bytes()
        return None

    def picture_bytes(self, job_id: str) -> int:
        """What all of a job's pictures take, in memory and on the disk."""
        on_disk = sum(path.stat().st_size for path in (self._folder / job_id).glob("picture-*"))
        return on_disk + sum(map(len, self._unwritten.get(job_id, {}).values()))

    def remove(self, job_id: str) -> None:
        self._unwritten.pop(job_id, None)
        shutil.rmtree(self._folder / job_id, ignore_errors=True)

    def _picture_path(self, job_id: str, index: int) -> Path:
        return self._folder / job_id / f"picture-{index}"


def without_upload_data(spec: ImageSpec) -> ImageSpec:
    return replace(
        spec,
        images=tuple(Upload(upload.name, b"") for upload in spec.images),
        masks=tuple(Upload(upload.name, b"") for upload in spec.masks),
    )
