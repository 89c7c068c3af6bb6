"""What the commands print. Results go to stdout; progress and notes go to stderr."""

import contextlib
import json
import sys
import time
import unicodedata
from collections import Counter
from collections.abc import Callable, Iterable, Iterator, Sequence
from typing import Any

from rich.console import Console
from rich.progress import MofNCompleteColumn, Progress, TextColumn

_PROGRESS_LINE_EVERY_S = 10  # where stderr is no terminal, and so gets no bar
# A heading and a format for each key that a row of results can have, in the order shown.
_COLUMNS = {
    "setting": ("setting", "{}"),
    "policy": ("policy", "{}"),
    "tasks": ("tasks", "{}"),
    "mean_makespan_s": ("mean make-span (s)", "{:#.4g}"),
    "over_first": ("vs first", "{:+.1%}"),
    "p95_makespan_s": ("p95 (s)", "{:#.4g}"),
    "p99_makespan_s": ("p99 (s)", "{:#.4g}"),
    "failure_rate": ("failed", "{:.1%}"),
    "mean_workers": ("workers", "{:.2f}"),
    "twin_mean_makespan_s": ("twin's mean (s)", "{:#.4g}"),
    "lower_bound_s": ("pooled bound (s)", "{:#.4g}"),
}
# For the columns that have a confidence interval, its key in the row and its format.
_INTERVALS = {
    "mean_makespan_s": ("mean_makespan_ci95_s", " ± {:.2g}"),
    "over_first": ("over_first_ci95", " ± {:.1%}"),
}


def note(text: str) -> None:
    print(text, file=sys.stderr, flush=True)


def printable(text: str) -> str:
    """The text with its control characters escaped, so that no name can steer a terminal."""
    return "".join(
        letter if _is_harmless(letter) else letter.encode("unicode_escape").decode()
        for letter in text
    )


def _is_harmless(letter: str) -> bool:
    return letter.isprintable() or unicodedata.category(letter) == "Zs"  # a wide or no-break space


class WarningPrinter:
    """Prints each warning once, however many pictures it comes with."""

    def __init__(self) -> None:
        self._counts: Counter[str] = Counter()

    def warn(self, warnings: Iterable[str], about: str = "") -> None:
        """Print those that are new. `about` names the picture that they came with."""
        heading = f"Warning for {about!r}" if about else "Warning"
        for warning in warnings:
            if warning not in self._counts:
                note(f"{heading}: {warning}")
            self._counts[warning] += 1

    def show_repeat_counts(self) -> None:
        for warning, count in self._counts.items():
            if count > 1:
                note(f"Warning for {count} pictures in all: {warning}")


def describe_shares(nodes: Iterable[str]) -> str:
    """Such as "3 by fast, 1 by slow", given the node that drew each picture."""
    return ", ".join(f"{count} by {node}" for node, count in sorted(Counter(nodes).items()))


def show_json(value: object) -> None:
    print(json.dumps(value, indent=2))


def show_table(header: Sequence[str], rows: Sequence[Sequence[str]]) -> None:
    """Print plain columns that never wrap, so that they survive a narrow terminal or a pipe."""
    rows = [[printable(cell) for cell in row] for row in rows]
    widths = [max(len(row[column]) for row in (header, *rows)) for column in range(len(header))]
    for row in (header, *rows):
        print(
            "  ".join(cell.ljust(width) for cell, width in zip(row, widths, strict=True)).rstrip()
        )
    sys.stdout.flush()


def show_results(rows: Sequence[dict[str, Any]]) -> None:
    """Print a table of policies' results, without the columns that no row fills."""
    keys = [key for key in _COLUMNS if any(row.get(key) not in (None, "") for row in rows)]
    header = [_COLUMNS[key][0] for key in keys]
    show_table(header, [[_result_cell(row, key) for key in keys] for row in rows])


def _result_cell(row: dict[str, Any], key: str) -> str:
    if row.get(key) is None:
        return ""
    _, value_format = _COLUMNS[key]
    text = value_format.format(row[key])
    if key in _INTERVALS:
        interval_key, interval_format = _INTERVALS[key]
        if row.get(interval_key):
            text += interval_format.format(row[interval_key])
    return text


@contextlib.contextmanager
def progress(title: str, total: int) -> Iterator[Callable[..., None]]:
    """Show progress: as a bar on a terminal, and anywhere else as a line now and then.

    It yields `update(done, detail)`. A call with no `done` counts one more.
    """
    console = Console(stderr=True)
    detail_column = TextColumn("{task.fields[detail]}")
    columns = (*Progress.get_default_columns(), MofNCompleteColumn(), detail_column)
    bar = Progress(*columns, console=console, disable=not console.is_terminal)
    task = bar.add_task(title, total=total, detail="")
    printed_at = time.monotonic()

    def update(done: int | None = None, detail: str = "") -> None:
        nonlocal printed_at
        done = int(bar.tasks[0].completed + 1 if done is None else done)
        bar.start()
        bar.update(task, completed=done, detail=detail)
        line_is_due = done == total or time.monotonic() - printed_at > _PROGRESS_LINE_EVERY_S
        if bar.disable and line_is_due:
            note(f"{title}: {done}/{total} {detail}".rstrip())
            printed_at = time.monotonic()

    try:
        yield update
    finally:
        if bar.live.is_started:
            bar.stop()
