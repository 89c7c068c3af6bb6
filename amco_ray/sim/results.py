"""What a simulation gives: a row for each task."""

from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import pyarrow as pa

from amco_ray.files.parquet import read_parquet, write_parquet


@dataclass(frozen=True)
class Results:
    """The outcome of every task in one policy's episodes of a scenario."""

    columns: dict[str, np.ndarray]
    """One row for each task, in input order. A failed task's make-span is its deadline."""
    details: dict[str, Any]
    """The policy, its splitter, the seed and the scenario."""

    def summary(self) -> dict[str, Any]:
        """The means, percentiles and rates over all tasks."""
        columns = self.columns
        makespan_s = columns["makespan_s"]
        p50_s, p95_s, p99_s = np.percentile(makespan_s, (50, 95, 99)).tolist()
        return {
            "policy": self.details["policy"],
            "tasks": len(makespan_s),
            "mean_makespan_s": float(makespan_s.mean()),
            "p50_makespan_s": p50_s,
            "p95_makespan_s": p95_s,
            "p99_makespan_s": p99_s,
            "failure_rate": float(columns["failed"].mean()),
            "refusal_rate": float(columns["refused"].mean()),
            "mean_wait_s": float(columns["wait_s"].mean()),
            "mean_compute_s": float(columns["compute_s"].mean()),
            "mean_transfer_s": float(columns["transfer_s"].mean()),
            "mean_workers": float(columns["workers"].mean()),
        }

    def by_episode(self, column: str) -> np.ndarray:
        """The column's mean in each episode that had tasks."""
        counts = np.bincount(self.columns["episode"])
        sums = np.bincount(self.columns["episode"], self.columns[column])
        return sums[counts > 0] / counts[counts > 0]

    def save(self, path: str | Path) -> None:
        """Write a Parquet file, with the details in its header."""
        write_parquet(Path(path), pa.table(self.columns), "results", **self.details)

    @classmethod
    def load(cls, path: str | Path) -> "Results":
        """Read a file that `save` or `amco simulate --out` wrote."""
        table, header = read_parquet(Path(path), "results")
        columns = {name: table[name].to_numpy() for name in table.column_names}
        details = {
            key: value for key, value in header.items() if key not in ("kind", "format_version")
        }
        return cls(columns, details)
