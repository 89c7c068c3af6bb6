"""The rows of a comparison, saved as a plot and a table."""

from pathlib import Path
from typing import NamedTuple

import numpy as np
import pyarrow as pa
from matplotlib.axes import Axes

from amco_ray.experiments import plots
from amco_ray.experiments.compare import Row
from amco_ray.files.parquet import write_parquet

_GROUP_WIDTH = 0.8  # of the distance between two groups of bars
_MAX_LABELLED_BARS = 12


class _Measure(NamedTuple):
    """What one panel of the plot shows."""

    heading: str
    key: str
    error_key: str = ""
    scale: float = 1


_MEASURES = (
    _Measure("Mean make-span (s)", "mean_makespan_s", error_key="mean_makespan_ci95_s"),
    _Measure("p95 make-span (s)", "p95_makespan_s"),
    _Measure("Failures (%)", "failure_rate", error_key="failure_rate_ci95", scale=100),
)


def save_comparison(rows: list[Row], title: str, out: Path, name: str) -> list[Path]:
    """Write the rows as a bar plot and as Parquet, and return the two files' paths."""
    figure, all_axes = plots.panels(title, len(_MEASURES), columns=len(_MEASURES))
    for axes, measure in zip(all_axes, _MEASURES, strict=True):
        _draw_bars(axes, rows, measure)
    handles, labels = all_axes[0].get_legend_handles_labels()
    figure.legend(handles, labels, loc="outside lower center", ncols=len(labels), frameon=False)
    plot_path = out / f"{name}.png"
    table_path = out / f"{name}.parquet"
    plots.save(figure, plot_path)
    write_parquet(table_path, pa.Table.from_pylist(rows), "summary", title=title)
    return [plot_path, table_path]


def _draw_bars(axes: Axes, rows: list[Row], measure: _Measure) -> None:
    """Draw a bar for each policy, in a group for each value of the rows' `setting`."""
    policies = list(dict.fromkeys(row["policy"] for row in rows))
    settings = list(dict.fromkeys(row.get("setting", "") for row in rows))
    spacing = _GROUP_WIDTH / len(policies)
    for index, policy in enumerate(policies):
        policy_rows = [row for row in rows if row["policy"] == policy]
        bars = axes.bar(
            np.arange(len(policy_rows)) + (index - (len(policies) - 1) / 2) * spacing,
            [measure.scale * row[measure.key] for row in policy_rows],
            width=spacing * 0.92,
            yerr=[measure.scale * (row.get(measure.error_key) or 0) for row in policy_rows],
            color=plots.colour(index),
            label=policy,
        )
        if len(rows) <= _MAX_LABELLED_BARS:
            axes.bar_label(bars, fmt="%.3g", fontsize=8)
    axes.set_xticks(range(len(settings)), settings)
    axes.set_title(measure.heading, fontsize=10)
    axes.set_ylim(0, None if any(row[measure.key] for row in rows) else 1)
    axes.grid(False, axis="x")
