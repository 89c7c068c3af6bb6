"""Turning a live service's task log into a scenario and its trace."""

from collections.abc import Iterable
from pathlib import Path
from typing import Any

import numpy as np

from amco_ray.files.parquet import read_parquet
from amco_ray.files.task_log import read_log

_Row = dict[str, Any]


def is_log(path: Path) -> bool:
    """Whether the path is a log file, or a folder, which is always taken to hold log files."""
    if path.is_dir():
        return True
    if path.suffix != ".parquet":
        return False
    _, header = read_parquet(path)
    return header.get("kind") == "log"


def settings_from_log(path: Path) -> dict[str, Any]:
    """The keys of a scenario that replays the log.

    The tasks arrive at their logged times, on workers as fast as they were measured to be.
    """
    rows = read_log(path).to_pylist()
    reports_by_worker = _reports_by_worker(rows)
    all_reports = [report for reports in reports_by_worker for report in reports]
    per_image_s = [
        _median(report["per_image_s"] for report in reports) for reports in reports_by_worker
    ]
    load_s = _median_measured_s(rows, "load_s")
    return {
        "engine": "event",
        "trace": path,
        "load": None,
        "per_image_s": per_image_s,
        "setup_images": _median(
            report["setup_s"] / report["per_image_s"] for report in all_reports
        ),
        "max_batch": min(report["max_batch"] for report in all_reports),
        "latency_s": _median(report["latency_s"] for report in all_reports),
        "image_mbit": _median(row["size_mbit"] / row["images"] for row in rows),
        "steps": 1,  # so that a task's `steps` can be its relative cost
        "load_s": load_s,
        "lora_load_s": _median_measured_s(rows, "lora_load_s"),
        "max_loaded": max(row["loaded"] or 1 for row in rows),
        "max_cached": max(row["cached"] or 0 for row in rows),
        "cached_load_s": min(_median_measured_s(rows, "cached_load_s"), load_s),
    }


def columns_from_log(path: Path, nodes: int) -> dict[str, np.ndarray]:
    """The log as a trace's columns.

    `steps` holds each task's cost, relative to the shape at which the workers were timed.
    """
    log = read_log(path)
    unix_s = log["unix_s"].to_numpy()
    return {
        "images": log["images"].to_numpy(),
        "deadline_s": log["deadline_s"].to_numpy(),
        "arrival_s": unix_s - unix_s.min(),
        "station": log["station"].to_numpy() % nodes,
        "steps": log["relative_cost"].to_numpy(),
        "model": np.array(log["model"].fill_null("").to_pylist()),
        "user": np.array(log["user"].fill_null("").to_pylist()),
        "loras": log["loras"].fill_null(0).to_numpy(),
    }


def _reports_by_worker(rows: list[_Row]) -> list[list[_Row]]:
    """What the rows say of each worker while it was up. One that was never up is left out."""
    reports_by_worker: dict[int, list[_Row]] = {}
    for row in rows:
        for worker, report in enumerate(row["workers"]):
            if report:
                reports_by_worker.setdefault(worker, []).append(report)
    return [reports_by_worker[worker] for worker in sorted(reports_by_worker)]


def _median_measured_s(rows: list[_Row], column: str) -> float:
    """The median of the times that were measured, or 0 if none was."""
    measured_s = [row[column] for row in rows if row[column]]
    return _median(measured_s) if measured_s else 0.0


def _median(values: Iterable[float]) -> float:
    return float(np.median(list(values)))
