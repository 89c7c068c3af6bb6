"""Checkpoints, from which a run can be resumed. They hold pickles, so open only your own.

RLlib writes each into a folder. Beside it, an index names that folder, and has the run's settings
and a checksum of each pickle.
"""

import hashlib
import json
import shutil
from pathlib import Path
from typing import Any

from amco_ray.errors import UserError
from amco_ray.files.disk import read_bytes, write_bytes
from amco_ray.files.versions import VERSIONS, check_version
from amco_ray.sim.scenario import build_scenario
from amco_ray.training.course import Course

_INDEX_NAME = "checkpoint.json"
_INDEX_FIELD_TYPES = {
    "folder": str,
    "method": str,
    "seed": int,
    "scenario": dict,
    "recipe": dict,
    "checksums": dict,
}
# A resumed run must have the same settings as its checkpoint, apart from these.
_FREE_TO_CHANGE = ("episodes", "env_runners", "learners")


def exists(out: Path) -> bool:
    return (out / _INDEX_NAME).exists()


def _checksums(folder: Path) -> dict[str, str]:
    return {
        path.relative_to(folder).as_posix(): hashlib.sha256(read_bytes(path)).hexdigest()[:12]
        for path in sorted(folder.rglob("*.pkl"))
    }


def save(algorithm: Any, out: Path) -> None:
    """Save an `ADQN`'s state in the run's folder, and delete its older checkpoints.

    The index is rewritten only once the new folder is whole, so a killed run can still be resumed.
    """
    folder = out / f"checkpoint-{algorithm.episodes:06d}"
    algorithm.save_to_path(folder.resolve())
    index = {
        "format_version": VERSIONS["checkpoint"],
        "folder": folder.name,
        "method": algorithm.course.method,
        **algorithm.course.describe(),
        "checksums": _checksums(folder),
    }
    write_bytes(out / _INDEX_NAME, json.dumps(index, indent=2).encode())
    for older in set(out.glob("checkpoint-" + "[0-9]" * 6)) - {folder}:
        shutil.rmtree(older)


def read_index(out: Path) -> dict[str, Any]:
    """The index in a run's folder. Raises UserError if it is missing, damaged or too new."""
    if not exists(out):
        raise UserError(f"nothing to resume: {out} has no {_INDEX_NAME}")
    path = out / _INDEX_NAME
    try:
        index = json.loads(read_bytes(path))
        version = index["format_version"]
    except (json.JSONDecodeError, UnicodeError, KeyError, TypeError):
        raise UserError(f"{path} is damaged") from None
    check_version("checkpoint", version, path)
    if not all(isinstance(index.get(key), kind) for key, kind in _INDEX_FIELD_TYPES.items()):
        raise UserError(f"{path} is damaged")
    return index


def resumable_folder(out: Path, course: Course) -> Path:
    """The checkpoint's folder. Raises UserError unless it is whole, and is of this course."""
    index = read_index(out)
    _check_same_course(index, course, out)
    folder = out / index["folder"]
    _check_unchanged(folder, index["checksums"])
    return folder.resolve()


def _check_same_course(index: dict[str, Any], course: Course, out: Path) -> None:
    # Building the scenario again gives its default to any key that is newer than the checkpoint.
    scenario = build_scenario(index["scenario"], out / _INDEX_NAME).model_dump(mode="json")
    saved = {"policy": index["method"], "seed": index["seed"], **scenario, **index["recipe"]}
    description = course.describe()
    asked = {
        "policy": course.method,
        "seed": course.seed,
        **description["scenario"],
        **description["recipe"],
    }
    for key, value in saved.items():
        if key not in _FREE_TO_CHANGE and asked.get(key) != value:
            raise UserError(f"cannot resume {out}: it has {key} = {value}, not {asked.get(key)}")


def _check_unchanged(folder: Path, saved_checksums: dict[str, str]) -> None:
    """RLlib would take altered weights as they are, and would start a missing network afresh."""
    checksums = _checksums(folder)
    for name, saved_checksum in saved_checksums.items():
        if checksums.get(name) != saved_checksum:
            fault = "has changed" if name in checksums else "is missing"
            raise UserError(f"the checkpoint {folder} is damaged: {name} {fault}")
