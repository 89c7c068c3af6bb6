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
    """Write the figures and tables, and return the tables' Markdown. `note` is in every title."""
    _write_convergence_figure(outcomes, out, note)
    for number, paper_figure in figures.FIGURES.items():
        _write_figure(number, paper_figure, outcomes, out, note)
    tables = "\n".join(
        [_makespan_table(outcomes), _failure_table(outcomes), _queue_rule_table(outcomes)]
    )
    write_bytes(out / "tables.md", tables.encode())
    return tables


def _write_figure(
    number: int, paper_figure: figures.PaperFigure, outcomes: Outcomes, out: Path, note: str
) -> None:
    title = f"Figure {number}: {paper_figure.subject} ({note})"
    figure, all_axes = plots.panels(title, len(paper_figure.panels))
    rows = []
    for letter, panel, axes in zip("abcd", paper_figure.panels, all_axes, strict=False):
        if panel.measure == "breakdown":
            _draw_breakdown(axes, panel, outcomes)
        else:
            _draw_lines(axes, panel, outcomes)
        fixed = ", ".join(f"{key} = {json.dumps(value)}" for key, value in panel.fixed)
        axes.set_title(f"({letter}) {fixed}".rstrip(), fontsize=9, loc="left")
        axes.set_xlabel(figures.AXIS_LABELS[panel.varies])
        rows += _rows_of_panel(letter, panel, outcomes)
    all_axes[0].legend(frameon=False, fontsize=8)
    plots.save(figure, out / f"figure{number}.png")
    write_parquet(out / f"figure{number}.parquet", pa.Table.from_pylist(rows), "summary")


def _rows_of_panel(letter: str, panel: Panel, outcomes: Outcomes) -> list[dict[str, Any]]:
    rows = []
    for method in panel.methods:
        for value in panel.values:
            row = {"panel": letter, "varies": panel.varies, "value": float(value), "method": method}
            row |= outcomes[panel.run(method, value)]
            del row["curve"]
            rows.append(row)
    return rows


def _write_convergence_figure(outcomes: Outcomes, out: Path, note: str) -> None:
    figure, (axes,) = plots.panels(f"Figure 4: Convergence ({note})", 1)
    curves = {
        method: outcomes[Run.of(method)]["curve"] for method in (*PAPER_METHODS, figures.FAST)
    }
    rows = []
    for method, curve in curves.items():
        style: dict[str, Any] = {
            "color": plots.colour(list(METHODS).index(method)),
            "label": method,
        }
        if curve:
            axes.plot(range(1, len(curve) + 1), curve, linewidth=0.9, **style)
        else:
            axes.axhline(outcomes[Run.of(method)]["mean_makespan_s"], linestyle="--", **style)
        rows += [
            {"method": method, "episode": number, "mean_makespan_s": value}
            for number, value in enumerate(curve, 1)
        ]
    axes.set(xlabel="Training episode", ylabel="Mean make-span (s)")
    axes.legend(frameon=False, fontsize=8, ncols=2)
    plots.save(figure, out / "figure4.png")
    write_parquet(out / "figure4.parquet", pa.Table.from_pylist(rows), "summary")


def _draw_lines(axes: Axes, panel: Panel, outcomes: Outcomes) -> None:
    shows_failures = panel.measure == "failure_rate"
    for method in panel.methods:
        values = np.array([outcomes[panel.run(method, x)][panel.measure] for x in panel.values])
        style = plots.line_style(list(METHODS).index(method))
        axes.plot(panel.values, values * (100 if shows_failures else 1), label=method, **style)
    axes.set_ylabel("Failures (%)" if shows_failures else "Mean make-span (s)")


def _draw_breakdown(axes: Axes, panel: Panel, outcomes: Outcomes) -> None:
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


def _makespan_table(outcomes: Outcomes) -> str:
    def cell(method: str, tasks: int, rule: str) -> str:
        first = Run.of(method, tasks_per_slot=tasks, wait_rule=rule)
        values = [
            outcome["mean_makespan_s"]
            for run, outcome in outcomes.items()
            if run._replace(seed=first.seed) == first
        ]
        spread = f" ± {np.ptp(values) / 2:.4f}" if len(values) > 1 else ""
        return f"{np.mean(values):.4f}{spread}"

    rows = []
    for tasks in figures.TABLE_TASKS:
        if published := figures.PUBLISHED_S.get(tasks):
            cells = (f"{mean_s:.4f}" for mean_s in published.values())
            rows.append([str(tasks), "published", *cells])
        for rule in figures.WAIT_RULES:
            cells = (cell(method, tasks, rule) for method in PAPER_METHODS)
            rows.append([str(tasks), f"ours, `{rule}`", *cells])
    title = "Mean make-span in seconds, ± half the range over training seeds:"
    return _markdown(title, ["Tasks per slot", "Source", *PAPER_METHODS], rows)


def _failure_table(outcomes: Outcomes) -> str:
    rows = [["published", *(f"{rate:.1%}" for rate in figures.PUBLISHED_FAILURES.values())]]
    for rule in figures.WAIT_RULES:
        runs = (
            Run.of(method, tasks_per_slot=figures.FAILURE_TASKS, wait_rule=rule)
            for method in PAPER_METHODS
        )
        rows.append([f"ours, `{rule}`", *(f"{outcomes[run]['failure_rate']:.1%}" for run in runs)])
    title = f"Failure rate at {figures.FAILURE_TASKS} tasks per slot:"
    return _markdown(title, ["Source", *PAPER_METHODS], rows)


def _queue_rule_table(outcomes: Outcomes) -> str:
    rows = []
    for tasks in figures.BEYOND_TASKS:
        for name, rules in figures.BEYOND_RULES.items():
            results = [
                outcomes[Run.of(method, tasks_per_slot=tasks, **rules)]
                for method in figures.BEYOND_METHODS
            ]
            cells = (
                f"{result['mean_makespan_s']:.4f}, {result['failure_rate']:.1%}"
                for result in results
            )
            bound_s = results[0]["lower_bound_s"]
            rows.append([str(tasks), name, *cells, f"{bound_s:.4f}" if bound_s else "none"])
    title = "Queue rules (down) and learning (across), as mean make-span in seconds and failures:"
    header = ["Tasks per slot", "Queue", *figures.BEYOND_METHODS, "Pooled bound"]
    return _markdown(title, header, rows)
