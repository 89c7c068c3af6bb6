"""The task log: a folder of small Parquet files, with a row for each task.

It holds sizes and times, and no prompts or pictures.
"""

from pathlib import Path
from typing import Any

import pyarrow as pa

from amco_ray.errors import UserError
from amco_ray.files.parquet import read_parquet, write_parquet

_WORKER = pa.struct(
    {
        "setup_s": pa.float64(),
        "per_image_s": pa.float64(),
        "max_batch": pa.int64(),
        "latency_s": pa.float64(),
        "backlog_s": pa.float64(),
    }
)
_SHARD = pa.struct({"worker": pa.int64(), "images": pa.int64()})
SCHEMA = pa.schema(
    {
        "id": pa.string(),
        "unix_s": pa.float64(),
        "station": pa.int64(),
        "images": pa.int64(),
        "pixels": pa.int64(),
        "steps": pa.float64(),
        "relative_cost": pa.float64(),
        "size_mbit": pa.float64(),
        "deadline_s": pa.float64(),
        "policy": pa.string(),
        "workers": pa.list_(_WORKER),  # null for a worker that was down
        "plan": pa.list_(_SHARD),
        "predicted_makespan_s": pa.float64(),
        "makespan_s": pa.float64(),
        "outcome": pa.string(),
        # Older files lack the rest.
        "model": pa.string(),
        "loras": pa.int64(),
        "user": pa.string(),  # a keyed hash
        "load_s": pa.float64(),
        "lora_load_s": pa.float64(),
        "loaded": pa.int64(),  # the most models that any worker had on its device
        "cached": pa.int64(),  # the most that any had in its cache
        "cached_load_s": pa.float64(),
    }
)


def write_log_part(path: Path, rows: list[dict[str, Any]]) -> None:
    write_parquet(path, pa.Table.from_pylist(rows, SCHEMA), "log")


def read_log(path: Path) -> pa.Table:
    """Read one file, or all in and below a folder, in order of time.

    A task that is in several files counts once.
    """
    parts = sorted(path.rglob("[!.]*.parquet")) if path.is_dir() else [path]
    if not parts:
        raise UserError(f"{path} is a folder with no log files (*.parquet) in it")
    tables = [SCHEMA.empty_table(), *(read_parquet(part, "log")[0] for part in parts)]
    log = pa.concat_tables(tables, promote_options="default")
    row_of_task = {task_id: row for row, task_id in enumerate(log["id"].to_pylist())}
    return log.take(list(row_of_task.values())).sort_by("unix_s")
