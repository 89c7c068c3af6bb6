"""The runs' results as plots, Parquet files and tables."""

import json
from pathlib import Path
from typing import Any

import numpy as np
import pyarrow as pa
from matplotlib.axes import Axes

from amco_ray.experiments import plots
from amco_ray.experiments.reproduction import figures
from amco_ray.experiments.reproduction.figures import METHODS, PAPER_METHODS, Panel, Run
from amco_ray.experiments.reproduction.runs import Outcome
from amco_ray.files.disk import write_bytes
from amco_ray.files.parquet import write_parquet

Outcomes = dict[Run, Outcome]
_PARTS = ("wait", "compute", "transfer")


def write_report(outcomes: Outcomes, out: Path, note: str) -> str:
    """Returns the tables, in Markdown. `note` goes into every title."""
    _convergence(outcomes, out, note)
    for number, (subject, *_) in figures.FIGURES.items():
        panels = figures.panels_of(number)
        figure, axes = plots.panels(f"Figure {number}: {subject} ({note})", len(panels))
        rows = []
        for letter, panel, each in zip("abcd", panels, axes, strict=False):
            (_breakdown if panel.measure == "breakdown" else _lines)(each, panel, outcomes)
            fixed = "".join(f", {key} = {json.dumps(value)}" for key, value in panel.fixed)
            each.set_title(f"({letter}){fixed.replace(',', '', 1)}", fontsize=9, loc="left")
            each.set_xlabel(figures.AXIS_LABELS[panel.varies])
            rows += [
                {"panel": letter, "varies": panel.varies, "value": float(value), "method": method}
                | {k: v for k, v in outcomes[panel.run(method, value)].items() if k != "curve"}
                for method in panel.methods
                for value in panel.values
            ]
        axes[0].legend(frameon=False, fontsize=8)
        plots.save(figure, out / f"figure{number}.png")
        write_parquet(out / f"figure{number}.parquet", pa.Table.from_pylist(rows), "summary")
    tables = "\n".join(table(outcomes) for table in (_makespans, _failures, _beyond))
    write_bytes(out / "tables.md", tables.encode())
    return tables


def _convergence(outcomes: Outcomes, out: Path, note: str) -> None:
    figure, (axes,) = plots.panels(f"Figure 4: Convergence ({note})", 1)
    curves = {
        method: outcomes[Run.of(method)]["curve"] for method in (*PAPER_METHODS, figures.FAST)
    }
    rows = []
    for method, curve in curves.items():
        look: dict[str, Any] = {"color": plots.colour(list(METHODS).index(method)), "label": method}
        if curve:
            axes.plot(range(1, len(curve) + 1), curve, linewidth=0.9, **look)
        else:
            axes.axhline(outcomes[Run.of(method)]["mean_makespan_s"], linestyle="--", **look)
        rows += [
            {"method": method, "episode": number, "mean_makespan_s": value}
            for number, value in enumerate(curve, 1)
        ]
    axes.set(xlabel="Training episode", ylabel="Mean make-span (s)")
    axes.legend(frameon=False, fontsize=8, ncols=2)
    plots.save(figure, out / "figure4.png")
    write_parquet(out / "figure4.parquet", pa.Table.from_pylist(rows), "summary")


def _lines(axes: Axes, panel: Panel, outcomes: Outcomes) -> None:
    failures = panel.measure == "failure_rate"
    for method in panel.methods:
        values = np.array([outcomes[panel.run(method, x)][panel.measure] for x in panel.values])
        style = plots.line_style(list(METHODS).index(method))
        axes.plot(panel.values, values * (100 if failures else 1), label=method, **style)
    axes.set_ylabel("Failures (%)" if failures else "Mean make-span (s)")


def _breakdown(axes: Axes, panel: Panel, outcomes: Outcomes) -> None:
    below = np.zeros(len(panel.values))
    for index, part in enumerate(_PARTS):
        runs = (panel.run(panel.methods[0], value) for value in panel.values)
        heights = [outcomes[run][f"mean_{part}_s"] for run in runs]
        labels = [f"{value:g}" for value in panel.values]
        axes.bar(labels, heights, 0.6, bottom=below, label=part, color=plots.colour(index))
        below += heights
    axes.set_ylabel("Mean make-span (s)")


def _markdown(title: str, header: list[str], rows: list[list[str]]) -> str:
    widths = [max(len(row[column]) for row in (header, *rows)) for column in range(len(header))]
    lines = (
        "| " + " | ".join(cell.ljust(width) for cell, width in zip(row, widths, strict=True)) + " |"
        for row in (header, ["-" * width for width in widths], *rows)
    )
    return f"{title}\n\n" + "\n".join(lines) + "\n"


def _makespans(outcomes: Outcomes) -> str:
    def cell(method: str, tasks: int, rule: str) -> str:
        first = Run.of(method, tasks_per_slot=tasks, wait_rule=rule)
        values = [each["mean_makespan_s"] for run, each in outcomes.items() if run[:2] == first[:2]]
        spread = f" ± {np.ptp(values) / 2:.4f}" if len(values) > 1 else ""
        return f"{np.mean(values):.4f}{spread}"

    rows = []
    for tasks in figures.TABLE_TASKS:
        if published := figures.PUBLISHED_S.get(tasks):
            rows.append([str(tasks), "published", *(f"{each:.4f}" for each in published.values())])
        for rule in figures.WAIT_RULES:
            cells = (cell(method, tasks, rule) for method in PAPER_METHODS)
            rows.append([str(tasks), f"ours, `{rule}`", *cells])
    title = "Mean make-span in seconds, ± half the range over training seeds:"
    return _markdown(title, ["Tasks per slot", "Source", *PAPER_METHODS], rows)


def _failures(outcomes: Outcomes) -> str:
    rows = [["published", *(f"{rate:.1%}" for rate in figures.PUBLISHED_FAILURES.values())]]
    for rule in figures.WAIT_RULES:
        runs = (
            Run.of(m, tasks_per_slot=figures.FAILURE_TASKS, wait_rule=rule) for m in PAPER_METHODS
        )
        rows.append([f"ours, `{rule}`", *(f"{outcomes[run]['failure_rate']:.1%}" for run in runs)])
    title = f"Failure rate at {figures.FAILURE_TASKS} tasks per slot:"
    return _markdown(title, ["Source", *PAPER_METHODS], rows)


def _beyond(outcomes: Outcomes) -> str:
    rows = []
    for tasks in figures.BEYOND_TASKS:
        for name, rules in figures.BEYOND_RULES.items():
            own = [
                outcomes[Run.of(m, tasks_per_slot=tasks, **rules)] for m in figures.BEYOND_METHODS
            ]
            cells = (f"{each['mean_makespan_s']:.4f}, {each['failure_rate']:.1%}" for each in own)
            bound_s = own[0]["lower_bound_s"]
            rows.append([str(tasks), name, *cells, f"{bound_s:.4f}" if bound_s else "none"])
    title = "Queue rules (down) and learning (across), as mean make-span in seconds and failures:"
    header = ["Tasks per slot", "Queue", *figures.BEYOND_METHODS, "Pooled bound"]
    return _markdown(title, header, rows)
