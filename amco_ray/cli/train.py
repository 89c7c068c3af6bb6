"""train."""

import time
from pathlib import Path
from typing import Annotated

from typer import Argument, Option

from amco_ray.cli import options as o
from amco_ray.cli.output import progress, show_json, show_results
from amco_ray.cli.scenarios import open_scenario, scenario_settings
from amco_ray.core.seeds import MOST_SEED

_TEST_EPISODES = {"slotted": 20, "event": 5}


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
    seed: Annotated[int | None, Option(min=0, max=MOST_SEED, help="Default: 0.")] = None,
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
    from amco_ray.files.settings import as_choice
    from amco_ray.policy.catalogue import PolicySource
    from amco_ray.policy.file import METHODS
    from amco_ray.sim.scenario import PRESET_OF_ENGINE
    from amco_ray.training import train as trainer
    from amco_ray.training.checkpoint import read_index
    from amco_ray.training.course import usual_method
    from amco_ray.training.recipe import load_recipe, sort_settings

    policy = as_choice(policy, METHODS)
    settings = scenario_settings(assignments, trace, start, duration, speedup)
    own, settings = sort_settings(settings | o.given(episodes=episodes))
    index = None
    if resume and not scenario:
        out = out or Path("runs", policy or "adqn")
        index = read_index(out)
        stored = index["scenario"]
        scenario, settings = PRESET_OF_ENGINE[stored["engine"]], stored | settings
    loaded = open_scenario(scenario or "paper", settings)
    method = policy or usual_method(loaded)
    out = out or Path("runs", method)
    if resume:
        index = index or read_index(out)
        method, seed = policy or index["method"], index["seed"] if seed is None else seed
        own = own if recipe else index["recipe"] | own
    chosen, seed = load_recipe(recipe or "fast", **own), seed or 0
    started = time.monotonic()
    with progress("Training", chosen.episodes) as update:
        file = trainer.train(
            loaded,
            method,
            out=out,
            recipe=chosen,
            seed=seed,
            resume=resume,
            address=address,
            on_progress=lambda p: update(p["episodes"], f"make-span {p['mean_makespan_s']:.4g} s"),
        )
    training_s = time.monotonic() - started
    count = _TEST_EPISODES[loaded.engine]
    baselines = find_policies(["optimal", "all"])
    if loaded.engine == "event":  # what a service runs until it is given this one
        baselines["shipped"] = PolicySource("adqn-rank")
    *others, row = rows = compare(
        loaded, baselines | {method: PolicySource.find(file)}, count, seed
    )
    if as_json:
        beside = dict(zip(baselines, others, strict=True))
        show_json(row | {"file": str(file), "training_s": training_s} | beside)
        return
    tested = "the tasks that it was trained on" if loaded.trace else f"{count} unseen episodes"
    print(f"Wrote {file} after {training_s:.0f} s. Simulated on {tested}:")
    show_results(rows)
