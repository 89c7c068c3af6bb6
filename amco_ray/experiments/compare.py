"""Comparing policies in the simulator, on the same tasks."""

from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np
from scipy import stats

from amco_ray.policy.catalogue import PolicySource
from amco_ray.sim.scenario import EventScenario, Scenario
from amco_ray.sim.simulate import lower_bound_s, run_episodes

Row = dict[str, Any]
"""One policy's results, by the names of a table's columns."""


def service_policies(scenario: EventScenario) -> tuple[str, ...]:
    """The shipped policy, and the rules of other services that apply."""
    if scenario.load_s.max:
        return "adqn-rank", "frugal", "earliest-finish", "shared-queue", "multiplexed"
    return "adqn-rank", "power-of-two", "shared-queue", "speed-share"


def find_policies(texts: Sequence[str]) -> dict[str, PolicySource]:
    """The named policies, by their labels. `NAME@SPLIT` gives a policy another splitter."""
    found: dict[str, PolicySource] = {}
    for text in texts:
        name, at_sign, split = text.rpartition("@")
        names_split = at_sign and not Path(text).exists()
        source = PolicySource.find(name, split) if names_split else PolicySource.find(text)
        source.load()  # so that a bad file is refused before any policy is run
        label = f"{source.name}@{split}" if names_split else source.name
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
    """Simulate each policy, and return a row for each.

    Confidence intervals are over episodes. Differences from the first policy are paired by episode.
    """
    runs = {
        label: run_episodes(scenario, source.load(), episodes, seed)
        for label, source in policies.items()
    }
    first = next(iter(runs.values()))
    first_s = first.summary()["mean_makespan_s"]
    bound_s = lower_bound_s(scenario, episodes, seed)
    rows = []
    for label, results in runs.items():
        summary = results.summary()
        by_episode = results.by_episode("makespan_s")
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
