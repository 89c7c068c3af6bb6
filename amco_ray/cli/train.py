"""`amco train`: train a policy, and test it in the simulator."""

import time
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

from typer import Argument, Option

from amco_ray.cli import options
from amco_ray.cli.output import progress, show_json, show_results
from amco_ray.cli.scenarios import open_scenario, scenario_settings
from amco_ray.core.seeds import MAX_RUN_SEED

if TYPE_CHECKING:
    from amco_ray.sim.scenario import Scenario

_TEST_EPISODES = {"slotted": 20, "event": 5}  # by the scenario's engine


def train(
    scenario: Annotated[
        str | None, Argument(help=f"{options.SCENARIO_HELP} Default: paper.")
    ] = None,
    policy: Annotated[
        str | None,
        Option(
            help="The kind of policy to train: adqn, adqn-rank, drl-coedge or sm-coedge. "
            "Default: adqn, or adqn-rank if the scenario's tasks are whole images."
        ),
    ] = None,
    recipe: Annotated[
        str | None, Option(help="The training settings: fast, paper or a YAML file. Default: fast.")
    ] = None,
    out: Annotated[
        Path | None,
        Option(help="The folder for the policy and its checkpoint. Default: runs/POLICY."),
    ] = None,
    trace: options.Trace = None,
    start: options.TraceStart = None,
    duration: options.TraceDuration = None,
    speedup: options.TraceSpeedup = None,
    episodes: Annotated[
        int | None, Option(min=1, help="How many episodes to train for. Default: the recipe's.")
    ] = None,
    seed: Annotated[
        int | None, Option(min=0, max=MAX_RUN_SEED, help="The random seed. Default: 0.")
    ] = None,
    assignments: Annotated[
        list[str] | None,
        Option(
            "--set",
            metavar="KEY=VALUE",
            help="Change one key of the scenario or of the recipe, such as batch_size=64. "
            "Repeatable.",
        ),
    ] = None,
    resume: Annotated[
        bool, Option("--resume", help="Continue the run in --out, with the settings that it had.")
    ] = False,
    address: options.Address = None,
    as_json: options.AsJson = False,
    verbose: options.Verbose = False,
) -> None:
    """Train a scheduling policy with RLlib, and test it in the simulator."""
    from amco_ray.files.settings import as_choice
    from amco_ray.policy.file import METHODS
    from amco_ray.sim.scenario import PRESET_OF_ENGINE
    from amco_ray.training import train as trainer
    from amco_ray.training.checkpoint import read_index
    from amco_ray.training.course import usual_method
    from amco_ray.training.recipe import load_recipe, sort_settings

    policy = as_choice(policy, METHODS)
    settings = scenario_settings(assignments, trace, start, duration, speedup)
    recipe_settings, settings = sort_settings(settings | options.given(episodes=episodes))

    # A resumed run takes from its checkpoint all that the command line does not give.
    checkpoint = None
    if resume and not scenario:
        out = out or Path("runs", policy or "adqn")
        checkpoint = read_index(out)
        scenario = PRESET_OF_ENGINE[checkpoint["scenario"]["engine"]]
        settings = checkpoint["scenario"] | settings
    loaded = open_scenario(scenario or "paper", settings)
    method = policy or usual_method(loaded)
    out = out or Path("runs", method)
    if resume:
        checkpoint = checkpoint or read_index(out)
        method = policy or checkpoint["method"]
        if seed is None:
            seed = checkpoint["seed"]
        if not recipe:
            recipe_settings = checkpoint["recipe"] | recipe_settings
    loaded_recipe = load_recipe(recipe or "fast", **recipe_settings)
    seed = seed or 0

    started_at = time.monotonic()
    with progress("Training", loaded_recipe.episodes) as update:
        file = trainer.train(
            loaded,
            method,
            out=out,
            recipe=loaded_recipe,
            seed=seed,
            resume=resume,
            address=address,
            on_progress=lambda report: update(
                report["episodes"], f"make-span {report['mean_makespan_s']:.4g} s"
            ),
        )
    training_s = time.monotonic() - started_at
    _test_and_report(loaded, method, file, seed, training_s, as_json)


def _test_and_report(
    scenario: "Scenario", method: str, file: Path, seed: int, training_s: float, as_json: bool
) -> None:
    """Simulate the new policy beside a few others, and print the results."""
    from amco_ray.experiments.compare import compare, find_policies
    from amco_ray.policy.catalogue import PolicySource

    episodes = _TEST_EPISODES[scenario.engine]
    baselines = find_policies(["optimal", "all"])
    if scenario.engine == "event":  # what a service runs until it is given this one
        baselines["shipped"] = PolicySource("adqn-rank")
    rows = compare(scenario, baselines | {method: PolicySource.find(file)}, episodes, seed)
    if as_json:
        *baseline_rows, trained_row = rows
        rows_by_baseline = dict(zip(baselines, baseline_rows, strict=True))
        show_json(trained_row | {"file": str(file), "training_s": training_s} | rows_by_baseline)
        return
    tasks = "the tasks that it was trained on" if scenario.trace else f"{episodes} unseen episodes"
    print(f"Wrote {file} after {training_s:.0f} s. Simulated on {tasks}:")
    show_results(rows)
