"""The rows of a comparison, saved as a plot and a table."""

from pathlib import Path

import numpy as np
import pyarrow as pa

from amco_ray.experiments import plots
from amco_ray.experiments.compare import Row
from amco_ray.files.parquet import write_parquet


def save_comparison(rows: list[Row], title: str, out: Path, name: str) -> list[Path]:
    """Bars for each policy, in a group for each value of the rows' `setting`."""
    labels = list(dict.fromkeys(row["policy"] for row in rows))
    settings = list(dict.fromkeys(row.get("setting", "") for row in rows))
    figure, axes = plots.panels(title, 3, columns=3)
    shown = (
        ("Mean make-span (s)", "mean_makespan_s", "mean_makespan_ci95_s", 1),
        ("p95 make-span (s)", "p95_makespan_s", "", 1),
        ("Failures (%)", "failure_rate", "failure_rate_ci95", 100),
    )
    width = 0.8 / len(labels)
    for panel, (heading, key, error_key, scale) in zip(axes, shown, strict=True):
        for index, label in enumerate(labels):
            own = [row for row in rows if row["policy"] == label]
            at = np.arange(len(own)) + (index - (len(labels) - 1) / 2) * width
            errors = [scale * (row.get(error_key) or 0) for row in own]
            heights = [scale * row[key] for row in own]
            look = {"color": plots.colour(index), "label": label}
            bars = panel.bar(at, heights, width * 0.92, yerr=errors, **look)
            if len(rows) <= 12:
                panel.bar_label(bars, fmt="%.3g", fontsize=8)
        panel.set_xticks(range(len(settings)), settings)
        panel.set_title(heading, fontsize=10)
        panel.set_ylim(0, None if any(row[key] for row in rows) else 1)
        panel.grid(False, axis="x")
    handles = axes[0].get_legend_handles_labels()
    figure.legend(*handles, loc="outside lower center", ncols=len(labels), frameon=False)
    plots.save(figure, out / f"{name}.png")
    write_parquet(out / f"{name}.parquet", pa.Table.from_pylist(rows), "summary", title=title)
    return [out / f"{name}.png", out / f"{name}.parquet"]
