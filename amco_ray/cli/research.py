"""simulate, train, compare and reproduce."""

import time
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

from typer import Argument, Option

from amco_ray.cli import options as o
from amco_ray.cli.output import note, progress, show_json, show_results
from amco_ray.errors import UserError

if TYPE_CHECKING:
    from amco_ray.sim.scenario import Scenario

_TEST_EPISODES = 20
_TEST_EPISODES_OF_TWIN = 5


def open_scenario(name: str, settings: dict[str, Any]) -> "Scenario":
    from amco_ray.sim.scenario import load_scenario

    scenario = load_scenario(name, **settings)
    if scenario.traced:
        note(scenario.traced.describe())
    return scenario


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

    settings = o.scenario_settings(assignments, trace, start, duration, speedup)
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


def train(
    scenario: Annotated[str | None, Argument(help=f"{o.SCENARIO_HELP} Default: paper.")] = None,
    policy: Annotated[
        str | None,
        Option(
            help="adqn, adqn-rank, drl-coedge or sm-coedge. "
            "Default: adqn, or adqn-rank if the scenario has whole images."
        ),
    ] = None,
    recipe: Annotated[str | None, Option(help="fast (the default), paper or a YAML file.")] = None,
    out: Annotated[Path | None, Option(help="The run's folder. Default: runs/POLICY.")] = None,
    trace: o.Trace = None,
    start: o.Start = None,
    duration: o.Duration = None,
    speedup: o.Speedup = None,
    episodes: Annotated[int | None, Option(min=1, help="Default: the recipe's.")] = None,
    seed: Annotated[int | None, Option(min=0, max=2**31, help="Default: 0.")] = None,
    assignments: o.Assignments = None,
    resume: Annotated[
        bool, Option("--resume", help="Continue the run in --out, with its settings.")
    ] = False,
    address: o.Address = None,
    as_json: o.AsJson = False,
    verbose: o.Verbose = False,
) -> None:
    """Train a policy with RLlib. --set takes the keys of scenarios and of recipes."""
    from amco_ray.experiments.compare import compare, find_policies
    from amco_ray.sim.scenario import PRESET_OF_ENGINE
    from amco_ray.training import train as trainer
    from amco_ray.training.checkpoint import read_index
    from amco_ray.training.recipe import load_recipe, split_settings

    settings = o.scenario_settings(assignments, trace, start, duration, speedup)
    own, settings = split_settings(settings | o.given(episodes=episodes))
    if resume:
        out = out or Path("runs", policy or "adqn")
        stored = read_index(out)
        policy, seed = policy or stored["method"], stored["seed"] if seed is None else seed
        own = own if recipe else stored["recipe"] | own
        if not scenario:
            scenario = PRESET_OF_ENGINE[stored["scenario"]["engine"]]
            settings = stored["scenario"] | settings
    chosen, seed = load_recipe(recipe or "fast", **own), seed or 0
    loaded = open_scenario(scenario or "paper", settings)
    policy = policy or ("adqn" if loaded.engine == "slotted" else "adqn-rank")
    started = time.monotonic()
    with progress("Training", chosen.episodes) as update:
        file = trainer.train(
            loaded,
            policy,
            out=out or Path("runs", policy),
            recipe=chosen,
            seed=seed,
            resume=resume,
            address=address,
            on_progress=lambda p: update(p["episodes"], f"make-span {p['mean_makespan_s']:.4g} s"),
        )
    training_s = time.monotonic() - started
    count = _TEST_EPISODES if loaded.engine == "slotted" else _TEST_EPISODES_OF_TWIN
    best, everyone, trained = find_policies(["optimal", "all", str(file)]).values()
    rows = compare(loaded, {"optimal": best, "all": everyone, policy: trained}, count, seed)
    if as_json:
        baselines = {"optimal": rows[0], "all": rows[1]}
        show_json(rows[2] | {"file": str(file), "training_s": training_s} | baselines)
        return
    tested = "the tasks that it was trained on" if loaded.trace else f"{count} unseen episodes"
    print(f"Wrote {file} after {training_s:.0f} s. Simulated on {tested}:")
    show_results(rows)


def compare(
    scenario: o.ScenarioName = "paper",
    policies: o.Policies = None,
    vary: Annotated[
        str | None, Option(metavar="KEY=[A,B]", help="Repeat for each value of one setting.")
    ] = None,
    trace: o.Trace = None,
    start: o.Start = None,
    duration: o.Duration = None,
    speedup: o.Speedup = None,
    episodes: Annotated[int, Option(min=1, help="For each policy.")] = _TEST_EPISODES,
    seed: o.Seed = 0,
    assignments: o.Assignments = None,
    out: Annotated[Path, Option(help="The folder for the plot and table.")] = Path("runs/compare"),
    as_json: o.AsJson = False,
    verbose: o.Verbose = False,
) -> None:
    """Run several policies on the same tasks, with 95% intervals and a plot."""
    from amco_ray.experiments import compare as comparison
    from amco_ray.experiments.bench import DEFAULT_POLICIES
    from amco_ray.files.disk import make_folder
    from amco_ray.files.settings import parse_assignments

    settings = o.scenario_settings(assignments, trace, start, duration, speedup)
    variants: dict[str, dict[str, Any]] = {"": {}}
    if vary:
        ((key, values),) = parse_assignments([vary]).items()
        if not isinstance(values, list) or not values:
            raise UserError(f"--vary takes a list, such as {key}=[1,2]")
        variants = {f"{key}={value}": {key: value} for value in values}
    scenarios = {name: open_scenario(scenario, settings | own) for name, own in variants.items()}
    slotted = next(iter(scenarios.values())).engine == "slotted"
    usual = ("optimal", "all", "rand-coedge") if slotted else ("optimal", *DEFAULT_POLICIES)
    found = comparison.find_policies(policies or usual)
    make_folder(out)
    rows = [
        row | {"setting": name}
        for name, loaded in scenarios.items()
        for row in comparison.compare(loaded, found, episodes, seed)
    ]
    title = f"{Path(scenario).name}: simulated, {episodes} episodes, 95% intervals"
    paths = comparison.save_comparison(rows, title, out, "compare")
    (show_json if as_json else show_results)(rows)
    note(f"Wrote {paths[0]} and {paths[1]}")


def reproduce(
    quick: Annotated[
        bool, Option("--quick", help="A fifth of the training, and one seed.")
    ] = False,
    out: Annotated[Path, Option(help="Run it again to resume.")] = Path("runs/reproduce"),
    address: o.Address = None,
    verbose: o.Verbose = False,
) -> None:
    """Make the paper's Figures 4 to 8, and set our figures beside the published ones."""
    from amco_ray.experiments.reproduction import figures, report, runs

    effort = runs.QUICK if quick else runs.FULL
    wanted = figures.all_runs(effort.seeds)
    with progress("Runs", len(wanted)) as update:
        outcomes = runs.complete(wanted, effort, out / "runs", address, update)
    print(report.write_report(outcomes, out, "simulated, quick" if quick else "simulated"))
    note(f"Wrote the plots, their Parquet files and tables.md to {out}")
