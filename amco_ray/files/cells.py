"""Numbers and times in a table's cells, however they are spelled. Ambiguity is an error."""

import re
import warnings
from collections.abc import Iterable
from datetime import UTC, datetime

import numpy as np
from dateutil import parser as dates

from amco_ray.files.tables import Table

_BLANKS = {"", "-", "na", "n/a", "#n/a", "nan", "nat", "none", "null", "\\n"}
# This makes a minus sign plain, and removes spaces, apostrophes and a spreadsheet's ="…".
_PLAIN_NUMBER = str.maketrans("\u2212", "-", " '\u2019\u00a0\u202f=\"")
_NUMBER = re.compile(r"[-+]?(?=[.,]?\d)[\d.,]+([eE][-+]?\d+)?")
# A number such as 1,234, whose mark could be of either kind.
_MAYBE_THOUSANDS = re.compile(r"[-+]?[1-9]\d{0,2}([.,])\d{3}")
_NUMERIC_DATE = re.compile(r"(\d{1,2})([-/.])(\d{1,2})\2\d{2,4}\b")
_OTHER_MARK = {".": ",", ",": "."}
_EPOCH = datetime(1970, 1, 1, tzinfo=UTC)


def is_blank(cell: str) -> bool:
    return cell.lower() in _BLANKS


def is_number(cell: str) -> bool:
    return _NUMBER.fullmatch(cell.translate(_PLAIN_NUMBER)) is not None


def decimal_mark(table: Table, names: Iterable[str]) -> str:
    """The decimal mark that these columns use. It is empty if no cell shows which it is."""
    for name in names:
        for cell in table.columns[name]:
            marks = re.findall(r"[.,]", cell)
            if marks and is_number(cell) and not _MAYBE_THOUSANDS.fullmatch(cell):
                last_mark = marks[-1]
                groups_thousands = marks.count(last_mark) > 1
                return _OTHER_MARK[last_mark] if groups_thousands else last_mark
    return ""


def read_numbers(table: Table, name: str, mark: str) -> np.ndarray:
    """A column's numbers, with NaN where a cell is blank. `mark` is from `decimal_mark`."""
    values = np.full(len(table.lines), np.nan)
    for row, cell in enumerate(table.columns[name]):
        if not is_blank(cell):
            values[row] = _read_number(table, name, row, mark)
    return values


def _read_number(table: Table, name: str, row: int, mark: str) -> float:
    cell = table.columns[name][row]
    if not is_number(cell):
        raise table.problem(row, f"{name} is {cell!r}, which is not a number")
    plain = cell.translate(_PLAIN_NUMBER)
    # Spreadsheets that write decimal commas put semicolons between their cells.
    if not mark and "," in plain and table.delimiter != ";":
        raise table.problem(row, f"{name} is {cell!r}; write decimals with a point")
    decimal = mark or ("," if "," in plain else ".")
    grouping = _OTHER_MARK[decimal]
    whole, _, fraction = plain.partition(decimal)
    if grouping in whole and re.fullmatch(rf"[-+]?\d{{1,3}}([{grouping}]\d{{3}})+", whole):
        whole = whole.replace(grouping, "")
    if grouping in whole + fraction or decimal in fraction:
        raise table.problem(row, f"{name} is {cell!r}, but {decimal!r} marks decimals elsewhere")
    return float(f"{whole}.{fraction}" if fraction else whole)


def read_times(table: Table, name: str) -> np.ndarray:
    """A column's times in seconds since 1970, with NaN where a cell is blank."""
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
    """A time in seconds since 1970. One with no zone counts as UTC. Raises ValueError."""
    try:
        moment = datetime.fromisoformat(text)
    except ValueError:
        # These are the Chinese and Japanese signs for year, month and day.
        text = re.sub(r"[\u5e74\u6708]", "-", text).replace("\u65e5", " ").replace("\u202f", " ")
        try:
            with warnings.catch_warnings():
                warnings.simplefilter("error")  # dateutil only warns of an unknown time zone
                day_first = day_first and _NUMERIC_DATE.match(text) is not None
                moment = dates.parse(text, dayfirst=day_first, default=datetime(2000, 1, 1))
        except (OverflowError, Warning) as error:
            raise ValueError(text) from error
    return (moment.replace(tzinfo=moment.tzinfo or UTC) - _EPOCH).total_seconds()


def _day_comes_first(table: Table, name: str) -> bool:
    """Whether the column's dates such as 03/04/2024 have the day first. Raises if it is unclear."""
    day_first_rows = []
    month_first_rows = []
    order_dependent_rows = []
    distinct_dates = set()
    for row, cell in enumerate(table.columns[name]):
        if not (date := _NUMERIC_DATE.match(cell)):
            continue
        first = int(date[1])
        separator = date[2]
        second = int(date[3])
        distinct_dates.add((first, separator, second))
        if first > 12 or separator == ".":
            day_first_rows.append(row)
        if second > 12:
            month_first_rows.append(row)
        if first != second:
            order_dependent_rows.append(row)

    if day_first_rows and month_first_rows:
        row = max(day_first_rows[0], month_first_rows[0])
        raise table.problem(row, f"{name} mixes day-first and month-first dates")
    is_order_known = day_first_rows or month_first_rows
    # If all the tasks are on one day, the order changes no gap between them.
    if not is_order_known and order_dependent_rows and len(distinct_dates) > 1:
        row = order_dependent_rows[0]
        cell = table.columns[name][row]
        raise table.problem(row, f"{cell!r} may be day-first or month-first; write YYYY-MM-DD")
    return bool(day_first_rows)
