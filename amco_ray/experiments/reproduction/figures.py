"""What each of the paper's figures varies, and the runs that it needs."""

import json
from typing import Any, NamedTuple

FAST = "AMCoEdge, fast recipe"
# The paper's name for each method, with the policy and splitter behind it.
METHODS = {
    "RandCoEdge": ("rand-coedge", "cwa"),
    "DRLCoEdge": ("drl-coedge", "cwa"),
    "SMCoEdge": ("sm-coedge", "cwa"),
    "AMCoEdge": ("adqn", "cwa"),
    "Optimal": ("optimal", "exact"),
    "AMCoEdge-H": ("adqn", "hecwa"),
    FAST: ("adqn", "cwa"),
}
PAPER_METHODS = ("RandCoEdge", "DRLCoEdge", "SMCoEdge", "AMCoEdge", "Optimal")
# The values that the `paper` preset has already. A run that names one is the same run without it.
_PRESET_VALUES = {
    "tasks_per_slot": 50,
    "arrival_probability": 0.3,
    "top_ghz": 50,
    "deadline_s": 1.0,
    "wait_rule": "selected",
}
AXIS_LABELS = {
    "tasks_per_slot": "Tasks per slot",
    "arrival_probability": "Arrival probability",
    "top_ghz": "Fastest worker (GHz; the slowest has 10)",
    "deadline_s": "Deadline (s)",
}
# Xu et al. (2025): mean make-span in seconds, and failure rate, by tasks per slot.
PUBLISHED_S = {
    10: dict(zip(PAPER_METHODS, (0.0848, 0.0721, 0.0634, 0.0514, 0.0492), strict=True)),
    100: dict(zip(PAPER_METHODS, (0.5358, 0.4882, 0.4615, 0.4361, 0.4125), strict=True)),
}
PUBLISHED_FAILURES = dict(zip(PAPER_METHODS, (0.0949, 0.0759, 0.0662, 0.0482, 0.0356), strict=True))
TABLE_TASKS = (10, 50, 100)
FAILURE_TASKS = 130
WAIT_RULES = ("selected", "used")


class Run(NamedTuple):
    """One method in one scenario: trained from one seed if it learns, and then tested."""

    method: str
    settings: str
    """The scenario's changes from the preset, as JSON."""
    seed: int = 0

    @classmethod
    def of(cls, method: str, seed: int = 0, **settings: Any) -> "Run":
        changes = {
            key: value for key, value in settings.items() if _PRESET_VALUES.get(key) != value
        }
        if "top_ghz" in changes:
            changes["capacity_ghz"] = {"min": 10, "max": changes.pop("top_ghz")}
        return cls(method, json.dumps(changes, sort_keys=True), seed if learns(method) else 0)


def learns(method: str) -> bool:
    return method not in ("RandCoEdge", "Optimal")


class Panel(NamedTuple):
    """One plot within a figure: a measure for each method, as one setting varies."""

    varies: str
    values: tuple[float, ...]
    measure: str
    """A key of a run's summary, or `breakdown`."""
    methods: tuple[str, ...] = PAPER_METHODS
    fixed: tuple[tuple[str, Any], ...] = ()
    """Other settings that differ from the preset's, as pairs of key and value."""

    def run(self, method: str, value: float) -> Run:
        return Run.of(method, **dict(self.fixed), **{self.varies: value})  # type: ignore[arg-type]


class PaperFigure(NamedTuple):
    """One of the paper's figures."""

    subject: str
    panels: list[Panel]


_MAKESPAN = "mean_makespan_s"
_FAILURES = "failure_rate"
_AMCOEDGE = ("AMCoEdge",)
_BOTH_SPLITTERS = ("AMCoEdge", "AMCoEdge-H")
_LARGE_TASKS = (("size_mbit", (20, 50)),)
_TEN_LARGE_TASKS = (*_LARGE_TASKS, ("tasks_per_slot", 10))
FIGURES = {
    5: PaperFigure(
        "Make-span",
        [
            Panel("tasks_per_slot", (10, 30, 50, 80, 100), _MAKESPAN),
            Panel("arrival_probability", (0.1, 0.3, 0.5, 0.7, 0.8, 0.9, 1.0), _MAKESPAN),
            Panel("top_ghz", (20, 30, 50, 70, 80), _MAKESPAN),
            Panel("deadline_s", (0.1, 0.2, 0.4, 0.6, 1.0), _MAKESPAN),
        ],
    ),
    6: PaperFigure(
        "Failure rate",
        [
            Panel("tasks_per_slot", (80, 100, 120, 130), _FAILURES),
            Panel("arrival_probability", (0.5, 0.7, 0.8, 0.9, 1.0), _FAILURES),
            Panel("top_ghz", (20, 30, 50, 70), _FAILURES),
            Panel("deadline_s", (0.5, 0.6, 1.0), _FAILURES),
        ],
    ),
    7: PaperFigure(
        "AMCoEdge's wait, compute and transfer",
        [
            Panel("tasks_per_slot", (2, 50, 100, 150, 200), "breakdown", _AMCOEDGE),
            Panel("tasks_per_slot", (2, 5, 10, 20, 50), "breakdown", _AMCOEDGE, _LARGE_TASKS),
            Panel("top_ghz", (20, 50, 100, 200), "breakdown", _AMCOEDGE),
            Panel("top_ghz", (20, 50, 100, 200), "breakdown", _AMCOEDGE, _TEN_LARGE_TASKS),
        ],
    ),
    8: PaperFigure(
        "CWA against HECWA",
        [
            Panel("top_ghz", (30, 50, 70, 90), _MAKESPAN, _BOTH_SPLITTERS),
            Panel("top_ghz", (30, 50, 70, 90), _FAILURES, _BOTH_SPLITTERS),
        ],
    ),
}
# Queue rules that the paper lacks, each under a learned and an unlearned policy.
BEYOND_METHODS = ("Optimal", FAST)
BEYOND_TASKS = (50, 150)
BEYOND_RULES: dict[str, dict[str, Any]] = {
    "as in the paper": {},
    "smallest first": {"order": "smallest-first"},
    "admission": {"admission": True},
    "both": {"order": "smallest-first", "admission": True},
}


def all_runs(seeds: int) -> list[Run]:
    """Every run that the report needs. Only the table of make-spans uses more than one seed."""
    runs = [
        Run.of(method, seed, tasks_per_slot=tasks, wait_rule=rule)
        for method in PAPER_METHODS
        for tasks in TABLE_TASKS
        for rule in WAIT_RULES
        for seed in range(seeds)
    ]
    runs += [
        Run.of(method, tasks_per_slot=FAILURE_TASKS, wait_rule=rule)
        for method in PAPER_METHODS
        for rule in WAIT_RULES
    ]
    runs += [
        Run.of(method, tasks_per_slot=tasks, **rules)
        for method in BEYOND_METHODS
        for tasks in BEYOND_TASKS
        for rules in BEYOND_RULES.values()
    ]
    for figure in FIGURES.values():
        for panel in figure.panels:
            runs += [panel.run(method, value) for method in panel.methods for value in panel.values]
    return list(dict.fromkeys(runs))
