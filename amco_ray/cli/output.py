"""Results go to stdout; progress and notes go to stderr."""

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

_PLAIN_EVERY_S = 10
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
_INTERVALS = {
    "mean_makespan_s": ("mean_makespan_ci95_s", " ± {:.2g}"),
    "over_first": ("over_first_ci95", " ± {:.1%}"),
}


def note(text: str) -> None:
    print(text, file=sys.stderr, flush=True)


def printable(text: str) -> str:
    """With escapes for line breaks and the like, so that a file's name cannot steer a terminal."""
    return "".join(
        letter if _is_harmless(letter) else letter.encode("unicode_escape").decode()
        for letter in text
    )


def _is_harmless(letter: str) -> bool:
    return letter.isprintable() or unicodedata.category(letter) == "Zs"  # a wide or no-break space


class Warnings:
    """Prints each warning once, however many pictures it comes with."""

    def __init__(self) -> None:
        self._counts: Counter[str] = Counter()

    def __call__(self, warnings: Iterable[str], about: str = "") -> None:
        for warning in warnings:
            if warning not in self._counts:
                note(f"Warning{f' for {about!r}' if about else ''}: {warning}")
            self._counts[warning] += 1

    def count_repeats(self) -> None:
        for warning, count in self._counts.items():
            if count > 1:
                note(f"Warning for {count} pictures in all: {warning}")


def show_json(value: object) -> None:
    print(json.dumps(value, indent=2))


def show_table(header: Sequence[str], rows: Sequence[Sequence[str]]) -> None:
    """Plain and never wrapped, so that it survives a narrow terminal or a pipe."""
    rows = [[printable(cell) for cell in row] for row in rows]
    widths = [max(len(row[column]) for row in (header, *rows)) for column in range(len(header))]
    for row in (header, *rows):
        print(
            "  ".join(cell.ljust(width) for cell, width in zip(row, widths, strict=True)).rstrip()
        )
    sys.stdout.flush()


def show_results(rows: Sequence[dict[str, Any]]) -> None:
    def cell(row: dict[str, Any], key: str) -> str:
        interval_key, interval = _INTERVALS.get(key, ("", ""))
        text = "" if row.get(key) is None else _COLUMNS[key][1].format(row[key])
        return text + (interval.format(row[interval_key]) if row.get(interval_key) else "")

    keys = [key for key in _COLUMNS if any(row.get(key) not in (None, "") for row in rows)]
    show_table([_COLUMNS[key][0] for key in keys], [[cell(r, key) for key in keys] for r in rows])


@contextlib.contextmanager
def progress(what: str, total: int) -> Iterator[Callable[..., None]]:
    """Yields `update(done, detail)`; with no `done`, it counts one more.

    A terminal gets a bar, and anything else a line now and then.
    """
    console = Console(stderr=True)
    detail = TextColumn("{task.fields[detail]}")
    columns = (*Progress.get_default_columns(), MofNCompleteColumn(), detail)
    bar = Progress(*columns, console=console, disable=not console.is_terminal)
    task, printed_at = bar.add_task(what, total=total, detail=""), time.monotonic()

    def update(done: int | None = None, detail: str = "") -> None:
        nonlocal printed_at
        done = int(bar.tasks[0].completed + 1 if done is None else done)
        bar.start()
        bar.update(task, completed=done, detail=detail)
        if bar.disable and (done == total or time.monotonic() - printed_at > _PLAIN_EVERY_S):
            note(f"{what}: {done}/{total} {detail}".rstrip())
            printed_at = time.monotonic()

    try:
        yield update
    finally:
        if bar.live.is_started:
            bar.stop()
