"""Several policies on the same tasks."""

from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np
import pyarrow as pa
from scipy import stats

from amco_ray.experiments import plots
from amco_ray.files.parquet import write_parquet
from amco_ray.policy.catalogue import PolicySource
from amco_ray.sim.scenario import Scenario
from amco_ray.sim.simulate import lower_bound_s, simulate

Row = dict[str, Any]


def find_policies(texts: Sequence[str]) -> dict[str, PolicySource]:
    """By label. `NAME@SPLIT` gives one policy a splitter of its own."""
    found: dict[str, PolicySource] = {}
    for text in texts:
        name, at, split = text.rpartition("@")
        own_split = at and not Path(text).exists()
        source = PolicySource.find(name, split) if own_split else PolicySource.find(text)
        source.load()
        label = f"{source.name}@{split}" if own_split else source.name
        found[text if label in found else label] = source
    return found


def interval(values: np.ndarray) -> float | None:
    """Half the width of the mean's 95% interval, by Student's t."""
    if len(values) < 2:
        return None
    return float(stats.t.ppf(0.975, len(values) - 1) * stats.sem(values))


def compare(
    scenario: Scenario, policies: dict[str, PolicySource], episodes: int, seed: int
) -> list[Row]:
    """A row for each policy. Intervals are over episodes; those of differences are paired."""
    runs = {
        label: simulate(scenario, source.load(), episodes=episodes, seed=seed)
        for label, source in policies.items()
    }
    first = next(iter(runs.values()))
    first_s, bound_s = first.summary()["mean_makespan_s"], lower_bound_s(scenario, episodes, seed)
    rows = []
    for label, results in runs.items():
        summary, by_episode = results.summary(), results.by_episode("makespan_s")
        rows.append(
            summary
            | {
                "policy": label,
                "mean_makespan_ci95_s": interval(by_episode),
                "failure_rate_ci95": interval(results.by_episode("failed")),
                "over_first": summary["mean_makespan_s"] / first_s - 1,
                "over_first_ci95": interval(
                    (by_episode - first.by_episode("makespan_s")) / first_s
                ),
                "lower_bound_s": bound_s,
            }
        )
    return rows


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
