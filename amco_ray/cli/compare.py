"""`amco compare`: run several policies on the same simulated tasks."""

from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

from typer import Option

from amco_ray.cli import options
from amco_ray.cli.output import note, show_json, show_results
from amco_ray.cli.scenarios import open_scenario, scenario_settings
from amco_ray.errors import UserError

if TYPE_CHECKING:
    from amco_ray.sim.scenario import Scenario


def compare(
    scenario: options.ScenarioName = "paper",
    policies: options.Policies = None,
    vary: Annotated[
        str | None,
        Option(
            metavar="KEY=A,B",
            help="Repeat the comparison for each value of one key, such as load=0.3,0.8 for "
            "testbed.",
        ),
    ] = None,
    trace: options.Trace = None,
    start: options.TraceStart = None,
    duration: options.TraceDuration = None,
    speedup: options.TraceSpeedup = None,
    episodes: Annotated[
        int, Option(min=1, help="How many times to run the scenario with each policy.")
    ] = 20,
    seed: options.Seed = 0,
    assignments: options.ScenarioAssignments = None,
    out: Annotated[Path, Option(help="The folder for the plot and table.")] = Path("runs/compare"),
    as_json: options.AsJson = False,
    verbose: options.Verbose = False,
) -> None:
    """Simulate several policies on the same tasks, and compare them in a table and a plot."""
    from amco_ray.experiments import compare as comparison
    from amco_ray.experiments.comparison_plot import save_comparison
    from amco_ray.files.disk import make_folder

    settings = scenario_settings(assignments, trace, start, duration, speedup)
    variants: dict[str, dict[str, Any]] = {"": {}}
    if vary:
        key, values = _parse_vary(vary)
        variants = {f"{key}={value}": {key: value} for value in values}
    scenarios = {
        name: open_scenario(scenario, settings | varied) for name, varied in variants.items()
    }
    first_scenario = next(iter(scenarios.values()))
    sources = comparison.find_policies(policies or _default_policies(first_scenario))
    make_folder(out)
    rows = [
        row | {"setting": name}
        for name, loaded in scenarios.items()
        for row in comparison.compare(loaded, sources, episodes, seed)
    ]
    title = f"{Path(scenario).name}: simulated, {episodes} episodes, 95% intervals"
    paths = save_comparison(rows, title, out, "compare")
    if as_json:
        show_json(rows)
    else:
        show_results(rows)
    note(f"Wrote {paths[0]} and {paths[1]}")


def _default_policies(scenario: "Scenario") -> list[str]:
    from amco_ray.experiments.compare import service_policies

    if scenario.engine != "event":
        return ["optimal", "all", "rand-coedge"]
    names = ["optimal", *service_policies(scenario)]
    if "earliest-finish" not in names:
        names.append("earliest-finish")
    return names


def _parse_vary(vary: str) -> tuple[str, list[Any]]:
    """The key and values of KEY=A,B or KEY=[A,B].

    The brackets are optional, since shells take them for a file pattern.
    """
    from amco_ray.files.settings import parse_yaml, plain_name

    key, _, text = vary.partition("=")
    values = parse_yaml(f"[{text}]", f"--vary {key}")
    if len(values) == 1 and isinstance(values[0], list):
        (values,) = values
    if not values:
        raise UserError(f"--vary takes a key and its values, such as load=0.3,0.8, not {vary!r}")
    return plain_name(key), values
