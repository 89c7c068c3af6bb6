"""Carrying out the runs with Ray Tune. Each result is a file, and a rerun skips those it finds."""

import contextlib
import hashlib
import io
import json
import os
import sys
import tempfile
from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple

import pyarrow as pa

from amco_ray.errors import UserError
from amco_ray.experiments.reproduction.figures import FAST, METHODS, Run, learns
from amco_ray.files.disk import make_folder
from amco_ray.files.parquet import read_parquet, write_parquet
from amco_ray.policy.protocol import Policy
from amco_ray.runtime.session import ray_session
from amco_ray.runtime.verbosity import is_verbose
from amco_ray.sim.scenario import load_scenario
from amco_ray.sim.simulate import lower_bound_s, simulate
from amco_ray.training.course import Course
from amco_ray.training.recipe import Recipe, load_recipe
from amco_ray.training.train import running

Outcome = dict[str, Any]
"""The summary of a run's test episodes, with its lower bound and its training curve."""


class Effort(NamedTuple):
    """How much work goes into each run."""

    training: float
    """The share of the recipe's episodes that are trained."""
    test_episodes: int
    seeds: int

    def recipe(self, run: Run) -> Recipe:
        name = "fast" if run.method == FAST else "paper"
        recipe = load_recipe(name)
        explore_updates = None
        if recipe.explore_updates:
            explore_updates = max(1, round(recipe.explore_updates * self.training))
        episodes = max(1, round(recipe.episodes * self.training))
        split = METHODS[run.method][1]
        return load_recipe(name, episodes=episodes, explore_updates=explore_updates, split=split)


FULL = Effort(training=1.0, test_episodes=20, seeds=3)
QUICK = Effort(training=0.2, test_episodes=5, seeds=1)


def carry_out(run: Run, effort: Effort) -> Outcome:
    """Train the run's method if it learns, and then test it. Training needs a connected Ray."""
    scenario = load_scenario("paper", **json.loads(run.settings))
    name, split = METHODS[run.method]
    policy: Policy | str = name
    curve: list[float] = []
    if learns(run.method):
        with running(Course(scenario, name, effort.recipe(run), run.seed)) as algorithm:
            while algorithm.episodes < algorithm.course.recipe.episodes:
                algorithm.train()
            file = algorithm.policy_file()
            curve = [float(makespan_s) for makespan_s in algorithm.curve]
        policy = file.design.build(file.layers)
    summary = simulate(scenario, policy, split=split, episodes=effort.test_episodes).summary()
    bound_s = lower_bound_s(scenario, effort.test_episodes, seed=0)
    return summary | {"policy": name, "lower_bound_s": bound_s, "curve": curve}


def _outcome_path(folder: Path, run: Run, effort: Effort) -> Path:
    """The name is a digest of the run and its recipe, so other settings get other files."""
    name = hashlib.sha256(repr((run, effort, effort.recipe(run))).encode()).hexdigest()[:16]
    return folder / f"{name}.parquet"


def _trial(config: dict[str, Any]) -> dict[str, str]:
    outcome = carry_out(Run(*json.loads(config["run"])), Effort(*json.loads(config["effort"])))
    return {"outcome": json.dumps(outcome)}


def complete(
    runs: list[Run],
    effort: Effort,
    folder: Path,
    address: str | None,
    on_progress: Callable[[int], None],
) -> dict[Run, Outcome]:
    """Carry out the runs that have no file in `folder` yet, and return the outcomes of all.

    The files are written by this process, so a cluster needs no shared storage.
    """
    make_folder(folder)
    paths = {run: _outcome_path(folder, run, effort) for run in runs}

    def save(run: Run, outcome: Outcome) -> None:
        write_parquet(paths[run], pa.Table.from_pylist([outcome]), "summary", **run._asdict())
        on_progress(sum(path.exists() for path in paths.values()))

    for run in runs:
        if not learns(run.method) and not paths[run].exists():
            save(run, carry_out(run, effort))
    if missing := [run for run in runs if not paths[run].exists()]:
        with ray_session(address):
            _run_with_tune(missing, effort, save)
    return {run: read_parquet(path, "summary")[0].to_pylist()[0] for run, path in paths.items()}


def _run_with_tune(runs: list[Run], effort: Effort, save: Callable[[Run, Outcome], None]) -> None:
    os.environ.update(TUNE_DISABLE_SIGINT_HANDLER="1", TUNE_DISABLE_AUTO_CALLBACK_LOGGERS="1")
    from ray import tune

    class SaveOutcomes(tune.Callback):
        def on_trial_result(self, *args: Any, trial: Any, result: Any, **info: Any) -> None:
            save(Run(*json.loads(trial.config["run"])), json.loads(result["outcome"]))

        def __reduce__(self) -> Any:  # Tune pickles its callbacks, to no use here
            return tune.Callback, ()

    space = {
        "run": tune.grid_search([json.dumps(run) for run in runs]),
        "effort": json.dumps(effort),
    }
    chatter = sys.stderr if is_verbose() else io.StringIO()  # Tune prints even at verbose=0
    with tempfile.TemporaryDirectory() as storage, contextlib.redirect_stdout(chatter):
        grid = tune.Tuner(
            _trial,
            param_space=space,
            tune_config=tune.TuneConfig(
                reuse_actors=True, trial_dirname_creator=lambda trial: trial.trial_id
            ),
            run_config=tune.RunConfig(
                storage_path=storage,
                verbose=0,
                callbacks=[SaveOutcomes()],
                failure_config=tune.FailureConfig(max_failures=2),
            ),
        ).fit()
        if grid.errors:
            cause = str(grid.errors[0]).strip().splitlines()[-1]
            raise UserError(f"{len(grid.errors)} runs failed, and a rerun repeats them: {cause}")
