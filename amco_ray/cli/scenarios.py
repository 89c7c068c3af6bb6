"""From the scenario flags to a scenario."""

from pathlib import Path
from typing import TYPE_CHECKING, Any

from amco_ray.cli.options import given
from amco_ray.cli.output import note

if TYPE_CHECKING:
    from amco_ray.sim.scenario import Scenario


def scenario_settings(
    assignments: list[str] | None,
    trace: Path | None,
    start: str | None,
    duration: float | None,
    speedup: float | None,
) -> dict[str, Any]:
    """The keys that --set and the trace's flags change."""
    from amco_ray.files.settings import parse_assignments

    flags = given(trace=trace, trace_start=start, trace_duration_s=duration, trace_speedup=speedup)
    return parse_assignments(assignments or []) | flags


def open_scenario(name: str, settings: dict[str, Any]) -> "Scenario":
    """Load the scenario, and tell the user how its trace was read, if it has one."""
    from amco_ray.sim.scenario import load_scenario

    scenario = load_scenario(name, **settings)
    if scenario.traced:
        note(scenario.traced.describe())
    return scenario
