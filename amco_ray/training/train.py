"""A training run from start to policy file."""

import contextlib
import time
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import TYPE_CHECKING

from amco_ray.core.seeds import plain_seed
from amco_ray.errors import UserError
from amco_ray.files.disk import make_folder, write_bytes
from amco_ray.files.settings import as_choice
from amco_ray.policy.candidates import RULES
from amco_ray.policy.catalogue import POLICY_FILE_NAME
from amco_ray.policy.file import METHODS
from amco_ray.runtime.imports import quick_imports
from amco_ray.runtime.session import ray_session
from amco_ray.runtime.verbosity import quiet_stderr
from amco_ray.sim.scenario import Scenario, load_scenario
from amco_ray.training import checkpoint
from amco_ray.training.course import Course, usual_method
from amco_ray.training.recipe import Recipe, load_recipe
from amco_ray.training.tensorboard import tensorboard_log

if TYPE_CHECKING:
    from amco_ray.training.algorithm import ADQN

_CHECKPOINT_EVERY_S = 10.0
_QUICK_SAVE_S = 0.5  # a large replay buffer takes longer, and is saved less often in proportion


def train(
    scenario: Scenario | str | Path = "paper",
    policy: str | None = None,
    *,
    out: str | Path,
    recipe: Recipe | str | Path = "fast",
    seed: int = 0,
    resume: bool = False,
    address: str | None = None,
    on_progress: Callable[[dict[str, float]], None] | None = None,
) -> Path:
    """Train, and return the policy file's path. Checkpoints and TensorBoard events sit beside it.

    `policy` is adqn unless given, or adqn-rank if the scenario has whole images. This uses the Ray
    that the process is connected to, else the one at `address`, else an embedded one.
    """
    out = Path(out)
    if isinstance(scenario, str | Path):
        scenario = load_scenario(scenario)
    if isinstance(recipe, str | Path):
        recipe = load_recipe(recipe)
    if resume:
        recipe = _with_saved_rank_version(recipe, out)
    course = Course(
        scenario, as_choice(policy, METHODS) or usual_method(scenario), recipe, plain_seed(seed)
    )
    saved = checkpoint.resumable_folder(out, course) if resume else None
    if not saved and (checkpoint.exists(out) or (out / POLICY_FILE_NAME).exists()):
        raise UserError(f"{out} already holds a run; add --resume, or choose another --out")
    make_folder(out)
    cpus = course.recipe.env_runners + course.recipe.learners
    with ray_session(address, cpus), running(course) as algorithm, tensorboard_log(out) as log:
        if saved:
            algorithm.restore_from_path(str(saved))
        due_at, saved_episodes = 0.0, algorithm.episodes
        while algorithm.episodes < course.recipe.episodes:
            result = algorithm.train()
            log(result)
            if (started := time.monotonic()) > due_at:
                checkpoint.save(algorithm, out)
                every_s = _CHECKPOINT_EVERY_S * max(1, (time.monotonic() - started) / _QUICK_SAVE_S)
                due_at, saved_episodes = started + every_s, algorithm.episodes
            if on_progress:
                on_progress(result["amco"])
        if algorithm.episodes != saved_episodes:
            checkpoint.save(algorithm, out)
        write_bytes(out / POLICY_FILE_NAME, algorithm.policy_file().to_bytes())
    return out / POLICY_FILE_NAME


def _with_saved_rank_version(recipe: Recipe, out: Path) -> Recipe:
    """A resumed run keeps its version, though the default has moved on, unless one is asked for."""
    saved = checkpoint.read_index(out)["recipe"]
    if "rank_version" not in saved:  # from before there was a second version
        return recipe.model_copy(update={"rank_version": 1})
    if "rank_version" in recipe.model_fields_set or saved["rank_version"] not in RULES:
        return recipe
    return recipe.model_copy(update={"rank_version": saved["rank_version"]})


@contextlib.contextmanager
def running(course: Course) -> Iterator["ADQN"]:
    with quick_imports():
        import ray
        import torch

        from amco_ray.training.algorithm import configure

    wanted = course.recipe.env_runners + course.recipe.learners
    if wanted > (cpus := ray.cluster_resources().get("CPU", 0)):
        raise UserError(f"the env runners and learners need {wanted} CPUs, and Ray has {cpus:g}")
    threads = torch.get_num_threads()
    torch.set_num_threads(1)  # more are slower at this size, and would change the sums' order
    with quiet_stderr():  # Ray logs an error for remote env runners, though they restart well
        algorithm = configure(course).build_algo()
    try:
        yield algorithm
    finally:
        algorithm.stop()
        torch.set_num_threads(threads)
