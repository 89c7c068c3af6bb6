"""Reading a trace: a table of recorded requests, with a row for each task."""

from collections import Counter
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from amco_ray.errors import UserError
from amco_ray.files import cells
from amco_ray.files.tables import Table, read_table

# The names that each column may have, in our own traces and in public ones.
_TIME_NAMES = ("arrival_s", "timestamp", "gmt_create", "arrival", "time")
_STATUS_NAMES = ("status", "predict_status")
_LORA_NAMES = ("loras", "num_lora")  # a blank cell means that there are none
# If one of these columns is there, a row with a blank cell in it is skipped.
_NUMBER_COLUMNS = {
    "station": ("station",),
    "size_mbit": ("size_mbit",),
    "cycles_per_bit": ("cycles_per_bit",),
    "work_gflop": ("work_gflop",),
    "deadline_s": ("deadline_s",),
    "images": ("images", "num_images_per_prompt"),
    "steps": ("steps", "num_inference_steps"),
}
# These hold text, which may be blank.
_TEXT_COLUMNS = {"model": ("model", "checkpoint_model_version_id"), "user": ("user", "group_id")}

_WHOLE_NUMBER_COLUMNS = ("station", "images", "loras")
_SKIPPED_STATUSES = {"failed", "pending", "processing", "cancelled", "canceled", "error"}
_SPREADSHEET_DAYS = (30_000, 60_000)  # the years 1982 to 2064, as spreadsheets count days
_EARLIEST_UNIX_S = 1e8  # in 1973; a smaller time counts from the start of the trace


@dataclass(frozen=True)
class Trace:
    """The usable tasks of a trace file or of a service's log."""

    source: Path
    columns: dict[str, np.ndarray]
    """In the file's order. `arrival_s` is always there."""
    skipped: Counter[str]
    """How many rows were left out, by reason."""

    def __len__(self) -> int:
        return len(self.columns["arrival_s"])

    def describe(self) -> str:
        """One line that tells the user what was read, and what was skipped."""
        reasons = "; ".join(f"{count} {reason}" for reason, count in self.skipped.most_common())
        skipped = f", skipped {self.skipped.total()} rows ({reasons})" if reasons else ""
        columns = ", ".join(sorted(self.columns))
        return f"{self.source.name}: read {len(self)} tasks ({columns}){skipped}"


class _RowFilter:
    """The rows of a table that are still kept, and a count of the others by reason."""

    def __init__(self, rows: int) -> None:
        self.kept = np.ones(rows, bool)
        self.skipped = Counter[str]()

    def skip(self, mask: np.ndarray, reason: str) -> None:
        """Leave these rows out. Each row is counted only under its first reason."""
        if count := int((self.kept & mask).sum()):
            self.skipped[reason] += count
        self.kept[mask] = False


def read_trace(
    path: Path, nodes: int, start: str | None = None, duration_s: float | None = None
) -> Trace:
    """Read the usable rows from `start` on, which is a date and time or seconds into the trace."""
    wanted = f"a time column ({', '.join(_TIME_NAMES)})"
    table = read_table(path, lambda names: bool(set(names) & set(_TIME_NAMES)), wanted)
    time_name = _find_column(table, _TIME_NAMES)
    if not time_name:
        raise UserError(f"{path} lacks {wanted}")
    # A key is our name for a column, and a name is the file's.
    name_of = {
        key: name for key, names in _NUMBER_COLUMNS.items() if (name := _find_column(table, names))
    }
    decimal_mark = cells.decimal_mark(table, [*name_of.values(), time_name, *table.columns])
    times_s, has_dates = _read_times_s(table, time_name, decimal_mark)
    columns = {key: cells.read_numbers(table, name, decimal_mark) for key, name in name_of.items()}

    rows = _RowFilter(len(times_s))
    rows.skip(np.isnan(times_s), f"with no {time_name}")
    trace_start_s = float(times_s[rows.kept].min()) if has_dates and rows.kept.any() else 0.0
    window_start_s = _window_start_s(start, trace_start_s, has_dates, path)
    window_end_s = window_start_s + (duration_s or np.inf)
    rows.skip((times_s < window_start_s) | (times_s >= window_end_s), "outside the time window")
    _skip_unsuccessful(table, rows)
    for key, values in columns.items():
        rows.skip(np.isnan(values), f"with no {name_of[key]}")
        if key != "station":
            rows.skip(values == 0, f"with {name_of[key]} of 0")

    if lora_name := _find_column(table, _LORA_NAMES):
        name_of["loras"] = lora_name
        columns["loras"] = np.nan_to_num(cells.read_numbers(table, lora_name, decimal_mark))
    for key, values in columns.items():
        _check_numbers(table, name_of[key], key, values, rows.kept, nodes)
    columns |= _read_text_columns(table)
    arrival_s = times_s - window_start_s
    # As a float, a Unix time is exact only to about a microsecond.
    columns["arrival_s"] = np.round(arrival_s, 6) if has_dates else arrival_s

    trace = Trace(path, {key: values[rows.kept] for key, values in columns.items()}, rows.skipped)
    if not len(trace):
        raise UserError(f"no tasks to run; {trace.describe()}")
    return trace


def _find_column(table: Table, names: tuple[str, ...]) -> str | None:
    """The table's column with the first of these names that it has. Underscores do not matter."""
    column_of = {column.replace("_", ""): column for column in table.columns}
    for name in names:
        if column := column_of.get(name.replace("_", "")):
            return column
    return None


def _read_times_s(table: Table, name: str, decimal_mark: str) -> tuple[np.ndarray, bool]:
    """The column's times in seconds, and whether they are dates, which count from 1970."""
    first_cell = next((cell for cell in table.columns[name] if not cells.is_blank(cell)), "")
    if not cells.is_number(first_cell):
        return cells.read_times(table, name), True
    times = cells.read_numbers(table, name, decimal_mark)
    bad_rows = np.flatnonzero((times < 0) | np.isinf(times))
    if len(bad_rows):
        row = bad_rows[0]
        raise table.problem(row, f"{name} is {times[row]:g}, but must be 0 or more")
    earliest_row = int(np.nanargmin(times))
    earliest = times[earliest_row]
    if name != "arrival_s" and _SPREADSHEET_DAYS[0] < earliest < _SPREADSHEET_DAYS[1]:
        raise table.problem(
            earliest_row,
            f"{name} is {earliest:g}, which may be a spreadsheet's day count; format the "
            "column as a date, or name it arrival_s if it is in seconds",
        )
    if earliest < _EARLIEST_UNIX_S:
        return times, False
    while times[earliest_row] > 1000 * _EARLIEST_UNIX_S:  # milli-, micro- or nanoseconds
        times /= 1000
    return times, True


def _window_start_s(start: str | None, trace_start_s: float, has_dates: bool, path: Path) -> float:
    """The time on the trace's own clock that the user's `start` stands for."""
    if start is None:
        return trace_start_s
    try:
        return trace_start_s + float(start)
    except ValueError:
        if not has_dates:
            raise UserError(f"{path} has no dates, so its start is given in seconds") from None
    try:
        return cells.parse_time(start)
    except ValueError:
        raise UserError(f"the start {start!r} is neither seconds nor a date and time") from None


def _skip_unsuccessful(table: Table, rows: _RowFilter) -> None:
    if status_name := _find_column(table, _STATUS_NAMES):
        statuses = np.array([cell.lower() for cell in table.columns[status_name]])
        for status in sorted(_SKIPPED_STATUSES):
            rows.skip(statuses == status, f"with status {status}")


def _read_text_columns(table: Table) -> dict[str, np.ndarray]:
    columns = {}
    for key, names in _TEXT_COLUMNS.items():
        if name := _find_column(table, names):
            texts = ["" if cells.is_blank(cell) else cell for cell in table.columns[name]]
            columns[key] = np.array(texts)
    return columns


def _check_numbers(
    table: Table, name: str, key: str, values: np.ndarray, kept: np.ndarray, nodes: int
) -> None:
    """Raise an error that names the line, if a kept row has a value that this column cannot."""

    def refuse(is_bad: np.ndarray, requirement: str) -> None:
        bad_rows = np.flatnonzero(is_bad & kept)
        if len(bad_rows):
            row = bad_rows[0]
            raise table.problem(row, f"{name} is {values[row]:g}, but {requirement}")

    refuse((values < 0) | np.isinf(values), "must be finite and not negative")
    if key in _WHOLE_NUMBER_COLUMNS:
        refuse(values != np.floor(values), "must be a whole number")
    if key == "station":
        refuse(values >= nodes, f"the scenario's stations are 0 to {nodes - 1}")
