"""Tables as people have them: CSV in any dialect, JSON Lines and Parquet."""

import csv
import gzip
import io
import json
import re
import zlib
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from pathlib import Path

import pyarrow as pa

from amco_ray.errors import UserError
from amco_ray.files.disk import read_bytes
from amco_ray.files.names import plain_name
from amco_ray.files.parquet import read_parquet
from amco_ray.files.text import decode

_DELIMITERS = ",;\t|"
_MAX_TITLE_LINES = 30
_PARQUET_SIGNATURE = b"PAR1"
_GZIP_SIGNATURE = b"\x1f\x8b"
_WORKBOOK_SIGNATURES = (b"PK\x03\x04", b"\xd0\xcf\x11\xe0")  # ZIP, which .xlsx is, and .xls


@dataclass(frozen=True)
class Table:
    """A table's cells as trimmed text, under plain lower-case names. Empty rows are left out."""

    source: Path
    columns: dict[str, list[str]]
    lines: list[int]
    """Each row's line in the file, from 1."""
    delimiter: str = ""
    """A CSV's delimiter. It is empty for any other format."""
    row_word: str = "line"
    """What errors call a place in the file."""

    def problem(self, row: int, text: str) -> UserError:
        """An error that says where the row is in the file."""
        return UserError(f"{self.source}, {self.row_word} {self.lines[row]}: {text}")


def read_table(path: Path, is_header: Callable[[list[str]], bool], wanted: str) -> Table:
    """Read a table in any of the formats, which is told from its contents.

    `is_header` tells a CSV's header from any title rows above it. `wanted` says what it looks for,
    for the error if no row has that.
    """
    data = read_bytes(path)
    if data.startswith(_PARQUET_SIGNATURE):
        return _from_parquet(path)
    if data.startswith(_WORKBOOK_SIGNATURES):
        raise UserError(f"{path} is a workbook or an archive; save the sheet as CSV")
    if data.startswith(_GZIP_SIGNATURE):
        try:
            data = gzip.decompress(data)
        except (OSError, EOFError, zlib.error):
            raise UserError(f"{path} is a damaged gzip file") from None
    text = decode(data, path)
    if text.lstrip().startswith(("{", "[")):
        return _from_json(path, text)
    lines = text.split("\n")
    for number, line in enumerate(lines[:_MAX_TITLE_LINES]):
        delimiter = max(_DELIMITERS, key=line.count)
        names = [plain_name(name) for name in next(_csv_reader([line], delimiter), [])]
        if is_header(names):
            return _from_csv(path, names, delimiter, lines[number + 1 :], number + 1)
    raise UserError(f"{path} has no header row with {wanted}")


def _csv_reader(lines: list[str] | io.StringIO, delimiter: str) -> "csv.Reader":  # type: ignore[name-defined]
    return csv.reader(lines, delimiter=delimiter, skipinitialspace=delimiter != "\t")


def _from_csv(
    path: Path, names: list[str], delimiter: str, body: list[str], header_line: int
) -> Table:
    if repeated := next((name for name in names if name and names.count(name) > 1), None):
        raise UserError(f"{path}, line {header_line}: the column {repeated!r} is there twice")
    table = Table(path, {name: [] for name in names if name}, lines=[], delimiter=delimiter)
    reader = _csv_reader(io.StringIO("\n".join(body)), delimiter)
    try:
        for row in reader:
            cells = [cell.replace("\u200b", "").strip() for cell in row]
            if not any(cells) or cells[0].startswith("#") or _is_repeated_header(cells, names):
                continue
            table.lines.append(header_line + reader.line_num)
            if any(cells[len(names) :]):
                raise table.problem(
                    -1, f"{len(cells)} cells under {len(names)} names; is a {delimiter!r} unquoted?"
                )
            cells += [""] * (len(names) - len(cells))
            for name, cell in zip(names, cells, strict=False):
                if name:
                    table.columns[name].append(cell)
    except csv.Error as error:
        raise UserError(f"{path}, line {header_line + reader.line_num}: {error}") from None
    return table


def _is_repeated_header(cells: list[str], names: list[str]) -> bool:
    """Files that were joined repeat their header. A row that ends in a number is not compared."""
    return not cells[-1][:1].isdigit() and [plain_name(cell) for cell in cells] == names


def _json_records(path: Path, text: str) -> Iterator[tuple[int, object]]:
    """Yield each record with its line. They may also be pretty-printed, or sit in one array."""
    decoder = json.JSONDecoder()
    between_records = re.compile(r"[\s,\[\]]*")
    position = 0
    line = 1
    while (gap := between_records.match(text, position)) and (start := gap.end()) < len(text):
        line += text.count("\n", position, start)
        try:
            record, position = decoder.raw_decode(text, start)
        except json.JSONDecodeError as error:
            raise UserError(f"{path}, line {error.lineno}: bad JSON: {error.msg}") from None
        yield line, record
        line += text.count("\n", start, position)


def _from_json(path: Path, text: str) -> Table:
    lines = []
    records = []
    for line, record in _json_records(path, text):
        if not isinstance(record, dict):
            raise UserError(f"{path}, line {line}: expected a JSON object, not {record!r}")
        if record:
            lines.append(line)
            records.append({plain_name(key): value for key, value in record.items()})
    names = dict.fromkeys(name for record in records for name in record)
    columns = {name: [_cell_text(record.get(name)) for record in records] for name in names}
    return Table(path, columns, lines)


def _from_parquet(path: Path) -> Table:
    table, _ = read_parquet(path)
    columns = {}
    for name, column in zip(table.column_names, table.columns, strict=True):
        # Python's datetime cannot hold nanoseconds, but text can.
        cells = column.cast(pa.string()) if pa.types.is_timestamp(column.type) else column
        columns[plain_name(name)] = [_cell_text(cell) for cell in cells.to_pylist()]
    return Table(path, columns, list(range(1, table.num_rows + 1)), row_word="row")


def _cell_text(value: object) -> str:
    return "" if value is None else str(value).strip()
