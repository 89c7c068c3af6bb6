"""Reading tasks from a trace."""

from collections import Counter
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from amco_ray.errors import UserError
from amco_ray.files import cells
from amco_ray.files.tables import Table, read_table

# Each column that is read, with the names that it has in public traces.
_TIME_NAMES = ("arrival_s", "timestamp", "gmt_create", "arrival", "time")
_STATUS_NAMES = ("status", "predict_status")
_COLUMNS = {
    "station": ("station",),
    "size_mbit": ("size_mbit",),
    "cycles_per_bit": ("cycles_per_bit",),
    "work_gflop": ("work_gflop",),
    "deadline_s": ("deadline_s",),
    "images": ("images", "num_images_per_prompt"),
    "steps": ("steps", "num_inference_steps"),
}
# A task is whole without these.
_LABELS = {"model": ("model", "checkpoint_model_version_id"), "user": ("user", "group_id")}
_LORA_NAMES = ("loras", "num_lora")
_WHOLE = ("station", "images", "loras")
_UNSUCCESSFUL = {"failed", "pending", "processing", "cancelled", "canceled", "error"}
_SPREADSHEET_DAYS = (30_000, 60_000)  # 1982 to 2064
_EARLIEST_UNIX_S = 1e8


@dataclass(frozen=True)
class Trace:
    source: Path
    columns: dict[str, np.ndarray]
    """In the file's order. `arrival_s` is always there."""
    skipped: Counter[str]
    """How many rows were left out, by reason."""

    def __len__(self) -> int:
        return len(self.columns["arrival_s"])

    def describe(self) -> str:
        reasons = "; ".join(f"{count} {reason}" for reason, count in self.skipped.most_common())
        skipped = f", skipped {self.skipped.total()} rows ({reasons})" if reasons else ""
        columns = ", ".join(sorted(self.columns))
        return f"{self.source.name}: read {len(self)} tasks ({columns}){skipped}"


def read_trace(
    path: Path, nodes: int, start: str | None = None, duration_s: float | None = None
) -> Trace:
    """The usable rows from `start`, which is a date and time or seconds into the trace."""
    wanted = f"a time column ({', '.join(_TIME_NAMES)})"
    table = read_table(path, lambda names: bool(set(names) & set(_TIME_NAMES)), wanted)
    if not (time_name := _find(table, _TIME_NAMES)):
        raise UserError(f"{path} lacks {wanted}")
    found = {key: name for key, names in _COLUMNS.items() if (name := _find(table, names))}
    mark = cells.decimal_mark(table, [*found.values(), time_name, *table.columns])
    times, dated = _read_arrivals(table, time_name, mark)
    columns = {key: cells.read_numbers(table, name, mark) for key, name in found.items()}

    keep, skipped = np.ones(len(times), bool), Counter[str]()

    def skip(rows: np.ndarray, reason: str) -> None:
        if count := int((keep & rows).sum()):
            skipped[reason] += count
        keep[rows] = False

    skip(np.isnan(times), f"with no {time_name}")
    first = float(times[keep].min()) if dated and keep.any() else 0.0
    origin = first if start is None else _window_start(start, first, dated, path)
    skip((times < origin) | (times >= origin + (duration_s or np.inf)), "outside the time window")
    if status_name := _find(table, _STATUS_NAMES):
        statuses = np.array([cell.lower() for cell in table.columns[status_name]])
        for status in sorted(_UNSUCCESSFUL):
            skip(statuses == status, f"with status {status}")
    for key, values in columns.items():
        skip(np.isnan(values), f"with no {found[key]}")
        if key != "station":
            skip(values == 0, f"with {found[key]} of 0")
    if lora_name := _find(table, _LORA_NAMES):
        found["loras"] = lora_name
        columns["loras"] = np.nan_to_num(cells.read_numbers(table, lora_name, mark))
    for key, values in columns.items():
        _check(table, found[key], key, values, keep, nodes)
    for key, names in _LABELS.items():
        if name := _find(table, names):
            columns[key] = np.array(["" if cells.is_blank(c) else c for c in table.columns[name]])
    columns["arrival_s"] = np.round(times - origin, 6) if dated else times - origin
    trace = Trace(path, {key: values[keep] for key, values in columns.items()}, skipped)
    if not len(trace):
        raise UserError(f"no tasks to run; {trace.describe()}")
    return trace


def _find(table: Table, names: tuple[str, ...]) -> str | None:
    spellings = {name.replace("_", ""): name for name in table.columns}
    bare = (name.replace("_", "") for name in names)
    return next((spellings[name] for name in bare if name in spellings), None)


def _read_arrivals(table: Table, name: str, mark: str) -> tuple[np.ndarray, bool]:
    """The times in seconds, and whether they count from 1970."""
    first = next((cell for cell in table.columns[name] if not cells.is_blank(cell)), "")
    if not cells.is_number(first):
        return cells.read_times(table, name), True
    times = cells.read_numbers(table, name, mark)
    if len(bad := np.flatnonzero((times < 0) | np.isinf(times))):
        raise table.problem(bad[0], f"{name} is {times[bad[0]]:g}, but must be 0 or more")
    row = int(np.nanargmin(times))
    if name != "arrival_s" and _SPREADSHEET_DAYS[0] < times[row] < _SPREADSHEET_DAYS[1]:
        raise table.problem(
            row,
            f"{name} is {times[row]:g}, which may be a spreadsheet's day count; format the "
            "column as a date, or name it arrival_s if it is in seconds",
        )
    if times[row] < _EARLIEST_UNIX_S:
        return times, False
    while times[row] > 1000 * _EARLIEST_UNIX_S:  # milli-, micro- or nanoseconds
        times /= 1000
    return times, True


def _window_start(start: str, first: float, dated: bool, path: Path) -> float:
    try:
        return first + float(start)
    except ValueError:
        if not dated:
            raise UserError(f"{path} has no dates, so its start is given in seconds") from None
    try:
        return cells.parse_time(start)
    except ValueError:
        raise UserError(f"the start {start!r} is neither seconds nor a date and time") from None


def _check(
    table: Table, name: str, key: str, values: np.ndarray, keep: np.ndarray, nodes: int
) -> None:
    rules = [((values < 0) | np.isinf(values), "must be finite and not negative")]
    if key in _WHOLE:
        rules.append((values != np.floor(values), "must be a whole number"))
    if key == "station":
        rules.append((values >= nodes, f"the scenario's stations are 0 to {nodes - 1}"))
    for broken, rule in rules:
        if len(rows := np.flatnonzero(broken & keep)):
            raise table.problem(rows[0], f"{name} is {values[rows[0]]:g}, but {rule}")
