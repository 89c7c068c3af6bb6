"""What a run gives: a row for each task."""

from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import pyarrow as pa

from amco_ray.files.parquet import read_parquet, write_parquet


@dataclass(frozen=True)
class Results:
    columns: dict[str, np.ndarray]
    """One row for each task, in input order. A failed task's make-span is its deadline."""
    details: dict[str, Any]
    """The policy, the scenario and the seed."""

    def summary(self) -> dict[str, Any]:
        makespan_s = self.columns["makespan_s"]
        p50_s, p95_s, p99_s = np.percentile(makespan_s, (50, 95, 99)).tolist()
        parts = ("wait_s", "compute_s", "transfer_s", "workers")
        return {
            "policy": self.details["policy"],
            "tasks": len(makespan_s),
            "mean_makespan_s": float(makespan_s.mean()),
            "p50_makespan_s": p50_s,
            "p95_makespan_s": p95_s,
            "p99_makespan_s": p99_s,
            "failure_rate": float(self.columns["failed"].mean()),
            "refusal_rate": float(self.columns["refused"].mean()),
            **{f"mean_{part}": float(self.columns[part].mean()) for part in parts},
        }

    def by_episode(self, column: str) -> np.ndarray:
        """The column's mean in each episode that had tasks."""
        counts = np.bincount(self.columns["episode"])
        sums = np.bincount(self.columns["episode"], self.columns[column])
        return sums[counts > 0] / counts[counts > 0]

    def save(self, path: str | Path) -> None:
        write_parquet(Path(path), pa.table(self.columns), "results", **self.details)

    @classmethod
    def load(cls, path: str | Path) -> "Results":
        table, header = read_parquet(Path(path), "results")
        details = {k: v for k, v in header.items() if k not in ("kind", "format_version")}
        return cls({name: table[name].to_numpy() for name in table.column_names}, details)
