"""`amco simulate`: run one policy in the simulator."""

from pathlib import Path
from typing import Annotated

from typer import Option

from amco_ray.cli import options
from amco_ray.cli.output import show_json, show_results
from amco_ray.cli.scenarios import open_scenario, scenario_settings
from amco_ray.errors import UserError


def simulate(
    scenario: options.ScenarioName = "paper",
    policy: Annotated[str, Option(help=f"The policy: {options.POLICY_HELP}.")] = "optimal",
    split: options.Split = None,
    trace: options.Trace = None,
    start: options.TraceStart = None,
    duration: options.TraceDuration = None,
    speedup: options.TraceSpeedup = None,
    episodes: Annotated[
        int, Option(min=1, help="How many times to run the scenario, with new tasks each time.")
    ] = 1,
    seed: options.Seed = 0,
    assignments: options.ScenarioAssignments = None,
    out: Annotated[
        Path | None, Option(help="Also write this Parquet file, with a row for each task.")
    ] = None,
    as_json: options.AsJson = False,
    verbose: options.Verbose = False,
) -> None:
    """Run one policy in the simulator, and print how long its tasks took."""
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
