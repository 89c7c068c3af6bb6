"""A live service's log as a scenario."""

from pathlib import Path
from typing import Any

import numpy as np

from amco_ray.files.parquet import read_parquet
from amco_ray.files.task_log import read_log


def is_log(path: Path) -> bool:
    if path.is_dir():
        return True
    return path.suffix == ".parquet" and read_parquet(path)[1].get("kind") == "log"


def settings_from_log(path: Path) -> dict[str, Any]:
    """The logged tasks at their own times, on workers as fast as they were measured to be."""
    rows = read_log(path).to_pylist()
    nodes = max(len(row["workers"]) for row in rows)
    seen = [
        [row["workers"][j] for row in rows if j < len(row["workers"]) and row["workers"][j]]
        for j in range(nodes)
    ]
    seen = [reports for reports in seen if reports]
    per_image_s = [float(np.median([each["per_image_s"] for each in reports])) for reports in seen]
    reports = [report for reports in seen for report in reports]
    load_s = _typical_s(rows, "load_s")
    return {
        "engine": "event",
        "trace": path,
        "load": None,
        "per_image_s": per_image_s,
        "setup_images": float(np.median([r["setup_s"] / r["per_image_s"] for r in reports])),
        "max_batch": min(report["max_batch"] for report in reports),
        "latency_s": float(np.median([report["latency_s"] for report in reports])),
        "image_mbit": float(np.median([row["size_mbit"] / row["images"] for row in rows])),
        "steps": 1,
        "load_s": load_s,
        "lora_load_s": _typical_s(rows, "lora_load_s"),
        "max_loaded": max(row["loaded"] or 1 for row in rows),
        "max_cached": max(row["cached"] or 0 for row in rows),
        "cached_load_s": min(_typical_s(rows, "cached_load_s"), load_s),
    }


def _typical_s(rows: list[dict[str, Any]], column: str) -> float:
    """The median of the times that were measured, or 0 if none was."""
    return float(np.median([row[column] for row in rows if row[column]] or [0]))


def columns_from_log(path: Path, nodes: int) -> dict[str, np.ndarray]:
    """A trace's columns. `steps` carries each task's cost, relative to the workers' own shape."""
    log = read_log(path)
    columns = {name: log[name].to_numpy() for name in ("images", "deadline_s")}
    times = log["unix_s"].to_numpy()
    return columns | {
        "arrival_s": times - times.min(),
        "station": log["station"].to_numpy() % nodes,
        "steps": log["relative_cost"].to_numpy(),
        "model": np.array(log["model"].fill_null("").to_pylist()),
        "user": np.array(log["user"].fill_null("").to_pylist()),
        "loras": log["loras"].fill_null(0).to_numpy(),
    }
