"""simulate."""

from pathlib import Path
from typing import Annotated

from typer import Option

from amco_ray.cli import options as o
from amco_ray.cli.output import show_json, show_results
from amco_ray.cli.scenarios import open_scenario, scenario_settings
from amco_ray.errors import UserError


def simulate(
    scenario: o.ScenarioName = "paper",
    policy: Annotated[str, Option(help="A name, a policy file or module:Class.")] = "optimal",
    split: o.Split = None,
    trace: o.Trace = None,
    start: o.Start = None,
    duration: o.Duration = None,
    speedup: o.Speedup = None,
    episodes: Annotated[int, Option(min=1, help="How many to run.")] = 1,
    seed: o.Seed = 0,
    assignments: o.Assignments = None,
    out: Annotated[Path | None, Option(help="A Parquet file, with a row for each task.")] = None,
    as_json: o.AsJson = False,
    verbose: o.Verbose = False,
) -> None:
    """Run one policy in the simulator."""
    from amco_ray.sim import simulate as simulator

    settings = scenario_settings(assignments, trace, start, duration, speedup)
    loaded = open_scenario(scenario, settings)
    if out and out.suffix.lower() != ".parquet":
        raise UserError(f"--out writes Parquet, so its name must end in .parquet, unlike {out}")
    if out and loaded.trace and out.resolve() == loaded.trace.resolve():
        raise UserError(f"--out would overwrite the trace {out}")
    results = simulator.simulate(loaded, policy, split=split, episodes=episodes, seed=seed)
    summary = results.summary() | {"lower_bound_s": simulator.lower_bound_s(loaded, episodes, seed)}
    if out:
        results.save(out)
    if as_json:
        show_json(summary)
    else:
        show_results([summary])
