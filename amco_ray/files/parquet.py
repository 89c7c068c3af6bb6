"""Parquet files that say what they hold, and in which format version."""

import json
from pathlib import Path
from typing import Any

import pyarrow as pa
import pyarrow.parquet as pq

from amco_ray.errors import UserError
from amco_ray.files.disk import read_bytes, write_bytes
from amco_ray.files.versions import VERSIONS, check_version


def write_parquet(path: Path, table: pa.Table, kind: str, **details: Any) -> None:
    """Write a table with a header of its `kind`, that kind's format version and any `details`."""
    header = json.dumps({"kind": kind, "format_version": VERSIONS[kind], **details})
    sink = pa.BufferOutputStream()
    pq.write_table(table.replace_schema_metadata({"amco": header}), sink, write_page_checksum=True)
    write_bytes(path, sink.getvalue().to_pybytes())


def read_parquet(path: Path, kind: str | None = None) -> tuple[pa.Table, dict[str, Any]]:
    """The table and its header. With no `kind`, anyone's Parquet file will do."""
    data = pa.BufferReader(read_bytes(path))
    try:
        table = pq.ParquetFile(data, page_checksum_verification=True).read()
        header = json.loads((table.schema.metadata or {}).get(b"amco", "{}"))
    except (pa.ArrowException, OSError, ValueError):
        raise UserError(f"{path} is damaged or is not a Parquet file") from None
    if kind and header.get("kind") != kind:
        raise UserError(f"{path} is not an amco-ray {kind} file")
    if header.get("kind") in VERSIONS:
        check_version(header["kind"], header.get("format_version"), path)
    return table, header
