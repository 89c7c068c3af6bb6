"""compare."""

from pathlib import Path
from typing import Annotated, Any

from typer import Option

from amco_ray.cli import options as o
from amco_ray.cli.output import note, show_json, show_results
from amco_ray.cli.scenarios import open_scenario, scenario_settings
from amco_ray.errors import UserError


def compare(
    scenario: o.ScenarioName = "paper",
    policies: o.Policies = None,
    vary: Annotated[
        str | None, Option(metavar="KEY=A,B", help="Repeat for each value of one setting.")
    ] = None,
    trace: o.Trace = None,
    start: o.Start = None,
    duration: o.Duration = None,
    speedup: o.Speedup = None,
    episodes: Annotated[int, Option(min=1, help="For each policy.")] = 20,
    seed: o.Seed = 0,
    assignments: o.Assignments = None,
    out: Annotated[Path, Option(help="The folder for the plot and table.")] = Path("runs/compare"),
    as_json: o.AsJson = False,
    verbose: o.Verbose = False,
) -> None:
    """Run several policies on the same tasks, with 95% intervals and a plot."""
    from amco_ray.experiments import compare as comparison
    from amco_ray.experiments.comparison_plot import save_comparison
    from amco_ray.files.disk import make_folder

    settings = scenario_settings(assignments, trace, start, duration, speedup)
    variants: dict[str, dict[str, Any]] = {"": {}}
    if vary:
        key, values = _values_of(vary)
        variants = {f"{key}={value}": {key: value} for value in values}
    scenarios = {name: open_scenario(scenario, settings | own) for name, own in variants.items()}
    first = next(iter(scenarios.values()))
    others = (
        dict.fromkeys((*comparison.service_policies(first), "earliest-finish"))
        if first.engine == "event"
        else ("all", "rand-coedge")
    )
    found = comparison.find_policies(policies or ("optimal", *others))
    make_folder(out)
    rows = [
        row | {"setting": name}
        for name, loaded in scenarios.items()
        for row in comparison.compare(loaded, found, episodes, seed)
    ]
    title = f"{Path(scenario).name}: simulated, {episodes} episodes, 95% intervals"
    paths = save_comparison(rows, title, out, "compare")
    (show_json if as_json else show_results)(rows)
    note(f"Wrote {paths[0]} and {paths[1]}")


def _values_of(vary: str) -> tuple[str, list[Any]]:
    """Brackets are optional, since shells take them for a file pattern."""
    from amco_ray.files.settings import parse_yaml, plain_name

    key, _, text = vary.partition("=")
    values = parse_yaml(f"[{text}]", f"--vary {key}")
    if len(values) == 1 and isinstance(values[0], list):
        (values,) = values
    if not values:
        raise UserError(f"--vary takes a key and its values, such as load=0.3,0.8, not {vary!r}")
    return plain_name(key), values
