"""Numbers and times in a table's cells, however they are spelled. Ambiguity is an error."""

import re
import warnings
from collections.abc import Iterable
from datetime import UTC, datetime

import numpy as np
from dateutil import parser as dates

from amco_ray.files.tables import Table

_BLANKS = {"", "-", "na", "n/a", "#n/a", "nan", "nat", "none", "null", "\\n"}
_DRESSING = str.maketrans("\u2212", "-", " '\u2019\u00a0\u202f=\"")
_NUMBER = re.compile(r"[-+]?(?=[.,]?\d)[\d.,]+([eE][-+]?\d+)?")
_MAYBE_THOUSANDS = re.compile(r"[-+]?[1-9]\d{0,2}([.,])\d{3}")
_NUMERIC_DATE = re.compile(r"(\d{1,2})([-/.])(\d{1,2})\2\d{2,4}\b")
_EPOCH = datetime(1970, 1, 1, tzinfo=UTC)


def is_blank(cell: str) -> bool:
    return cell.lower() in _BLANKS


def is_number(cell: str) -> bool:
    return _NUMBER.fullmatch(cell.translate(_DRESSING)) is not None


def decimal_mark(table: Table, names: Iterable[str]) -> str:
    """The mark that these columns show to be the decimal one; empty if they do not."""
    for name in names:
        for cell in table.columns[name]:
            marks = re.findall(r"[.,]", cell)
            if marks and is_number(cell) and not _MAYBE_THOUSANDS.fullmatch(cell):
                repeated = marks.count(marks[-1]) > 1  # so it groups thousands
                return {".": ",", ",": "."}[marks[-1]] if repeated else marks[-1]
    return ""


def read_numbers(table: Table, name: str, mark: str) -> np.ndarray:
    """NaN where a cell is blank."""
    values = np.full(len(table.lines), np.nan)
    for row, cell in enumerate(table.columns[name]):
        if is_blank(cell):
            continue
        if not is_number(cell):
            raise table.problem(row, f"{name} is {cell!r}, which is not a number")
        plain = cell.translate(_DRESSING)
        if not mark and "," in plain and table.delimiter != ";":
            raise table.problem(row, f"{name} is {cell!r}; write decimals with a point")
        decimal = mark or ("," if "," in plain else ".")
        grouping = "." if decimal == "," else ","
        whole, _, fraction = plain.partition(decimal)
        if grouping in whole and re.fullmatch(rf"[-+]?\d{{1,3}}([{grouping}]\d{{3}})+", whole):
            whole = whole.replace(grouping, "")
        if grouping in whole + fraction or decimal in fraction:
            raise table.problem(
                row, f"{name} is {cell!r}, but {decimal!r} marks decimals elsewhere"
            )
        values[row] = float(f"{whole}.{fraction}" if fraction else whole)
    return values


def read_times(table: Table, name: str) -> np.ndarray:
    """Seconds since 1970; NaN where a cell is blank. Times with no zone count as UTC."""
    day_first = _day_comes_first(table, name)
    values = np.full(len(table.lines), np.nan)
    for row, cell in enumerate(table.columns[name]):
        if not is_blank(cell):
            try:
                values[row] = parse_time(cell, day_first)
            except ValueError:
                raise table.problem(row, f"{name} is {cell!r}, which is not a time") from None
    return values


def parse_time(text: str, day_first: bool = False) -> float:
    try:
        moment = datetime.fromisoformat(text)
    except ValueError:
        text = re.sub(r"[\u5e74\u6708]", "-", text).replace("\u65e5", " ").replace("\u202f", " ")
        try:
            with warnings.catch_warnings():
                warnings.simplefilter("error")  # of a time zone that would be ignored
                day_first = day_first and _NUMERIC_DATE.match(text) is not None
                moment = dates.parse(text, dayfirst=day_first, default=datetime(2000, 1, 1))
        except (OverflowError, Warning) as error:
            raise ValueError(text) from error
    return (moment.replace(tzinfo=moment.tzinfo or UTC) - _EPOCH).total_seconds()


def _day_comes_first(table: Table, name: str) -> bool:
    matches = [(row, _NUMERIC_DATE.match(cell)) for row, cell in enumerate(table.columns[name])]
    parts = [(row, int(m[1]), m[2], int(m[3])) for row, m in matches if m]
    day_rows = [row for row, first, mark, _ in parts if first > 12 or mark == "."]
    month_rows = [row for row, _, _, second in parts if second > 12]
    if day_rows and month_rows:
        row = max(day_rows[0], month_rows[0])
        raise table.problem(row, f"{name} mixes day-first and month-first dates")
    # All on one day, the order changes no gap between tasks.
    if not day_rows and not month_rows and len({part[1:] for part in parts}) > 1:
        row = next(row for row, first, _, second in parts if first != second)
        cell = table.columns[name][row]
        raise table.problem(row, f"{cell!r} may be day-first or month-first; write YYYY-MM-DD")
    return bool(day_rows)
