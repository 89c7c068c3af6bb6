"""Ray's control store on the head's disk, so that a new head carries on where the last stopped."""

import shutil
import sys
from importlib.metadata import version
from pathlib import Path

from amco_ray.errors import UserError
from amco_ray.files.state import lock_folder, private_folder


class HeadStore:
    """The folder that holds Ray's control store, locked for this process."""

    def __init__(self, state_dir: Path) -> None:
        # It holds pickles of our classes and of Ray's, which no other release could read.
        release = "ray-{}-amco-{}-python-{}.{}".format(
            version("ray"), version("amco-ray"), *sys.version_info
        )
        self._folder = state_dir / "head" / release
        try:
            private_folder(self._folder.parent)
            self._lock = lock_folder(self._folder.parent)
        except OSError as error:
            raise UserError(
                f"cannot keep the head's state in {state_dir}: {error.strerror}; give --state-dir"
            ) from None
        for outdated in set(self._folder.parent.glob("ray-*")) - {self._folder}:
            shutil.rmtree(outdated, ignore_errors=True)
        self._folder.mkdir(exist_ok=True)
        self.variables = {"RAY_gcs_storage": "rocksdb", "RAY_gcs_storage_path": str(self._folder)}
        """The environment variables that have Ray keep its store there."""

    @property
    def is_empty(self) -> bool:
        return not (self._folder / "session_name").exists()

    def set_aside(self) -> None:
        """Start with an empty store, and keep the old one for a person to look at."""
        aside = self._folder.with_name("damaged")
        shutil.rmtree(aside, ignore_errors=True)
        self._folder.rename(aside)
        self._folder.mkdir()
