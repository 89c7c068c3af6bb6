"""Checkpoints for resuming. They hold RLlib's pickles, so open only your own."""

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

_INDEX = "checkpoint.json"
_FIELDS = {
    "folder": str,
    "method": str,
    "seed": int,
    "scenario": dict,
    "recipe": dict,
    "checksums": dict,
}
_FREE_TO_CHANGE = ("episodes", "env_runners", "learners")


def exists(out: Path) -> bool:
    return (out / _INDEX).exists()


def _checksums(folder: Path) -> dict[str, str]:
    return {
        path.relative_to(folder).as_posix(): hashlib.sha256(read_bytes(path)).hexdigest()[:12]
        for path in sorted(folder.rglob("*.pkl"))
    }


def save(algorithm: Any, out: Path) -> None:
    """The index moves to the new folder only once that is whole, so a kill loses nothing."""
    folder = out / f"checkpoint-{algorithm.episodes:06d}"
    algorithm.save_to_path(folder.resolve())
    index = {
        "format_version": VERSIONS["checkpoint"],
        "folder": folder.name,
        "method": algorithm.course.method,
        **algorithm.course.describe(),
        "checksums": _checksums(folder),
    }
    write_bytes(out / _INDEX, json.dumps(index, indent=2).encode())
    for older in set(out.glob("checkpoint-" + "[0-9]" * 6)) - {folder}:
        shutil.rmtree(older)


def read_index(out: Path) -> dict[str, Any]:
    if not exists(out):
        raise UserError(f"nothing to resume: {out} has no {_INDEX}")
    try:
        index = json.loads(read_bytes(out / _INDEX))
        version = index["format_version"]
    except (json.JSONDecodeError, UnicodeError, KeyError, TypeError):
        raise UserError(f"{out / _INDEX} is damaged") from None
    check_version("checkpoint", version, out / _INDEX)
    if not all(isinstance(index.get(key), kind) for key, kind in _FIELDS.items()):
        raise UserError(f"{out / _INDEX} is damaged")
    return index


def resumable_folder(out: Path, course: Course) -> Path:
    """The checkpoint to restore, once it is known to be whole and of this course."""
    index, asked = read_index(out), course.describe()
    # A key that is newer than the checkpoint had its default.
    scenario = build_scenario(index["scenario"], out / _INDEX).model_dump(mode="json")
    was = {"policy": index["method"], "seed": index["seed"], **scenario, **index["recipe"]}
    now = {"policy": course.method, "seed": course.seed, **asked["scenario"], **asked["recipe"]}
    for key, value in was.items():
        if key not in _FREE_TO_CHANGE and now.get(key) != value:
            raise UserError(f"cannot resume {out}: it has {key} = {value}, not {now.get(key)}")
    # RLlib would take altered weights as they are, and start a missing network afresh.
    found = _checksums(folder := out / index["folder"])
    for name, checksum in index["checksums"].items():
        if found.get(name) != checksum:
            fault = "has changed" if name in found else "is missing"
            raise UserError(f"the checkpoint {folder} is damaged: {name} {fault}")
    return folder.resolve()
