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
# A save that takes longer than this, as a large replay buffer's does, is made less often in
# proportion.
_QUICK_SAVE_S = 0.5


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
    method = as_choice(policy, METHODS) or usual_method(scenario)
    course = Course(scenario, method, recipe, plain_seed(seed))
    policy_path = out / POLICY_FILE_NAME
    saved_folder = checkpoint.resumable_folder(out, course) if resume else None
    if not saved_folder and (checkpoint.exists(out) or policy_path.exists()):
        raise UserError(f"{out} already holds a run; add --resume, or choose another --out")
    make_folder(out)
    with ray_session(address, recipe.actor_cpus), running(course) as algorithm:
        if saved_folder:
            algorithm.restore_from_path(str(saved_folder))
        _train_remaining_episodes(algorithm, out, on_progress)
        write_bytes(policy_path, algorithm.policy_file().to_bytes())
    return policy_path


def _train_remaining_episodes(
    algorithm: "ADQN", out: Path, on_progress: Callable[[dict[str, float]], None] | None
) -> None:
    """Train to the recipe's last episode. Checkpoints are saved along the way, and at the end."""
    next_save_at = 0.0
    saved_episodes = algorithm.episodes
    with tensorboard_log(out) as log:
        while algorithm.episodes < algorithm.course.recipe.episodes:
            result = algorithm.train()
            log(result)
            now = time.monotonic()
            if now > next_save_at:
                checkpoint.save(algorithm, out)
                saved_episodes = algorithm.episodes
                save_s = time.monotonic() - now
                next_save_at = now + _CHECKPOINT_EVERY_S * max(1, save_s / _QUICK_SAVE_S)
            if on_progress:
                on_progress(result["amco"])
    if algorithm.episodes != saved_episodes:
        checkpoint.save(algorithm, out)


def _with_saved_rank_version(recipe: Recipe, out: Path) -> Recipe:
    """The recipe for a resumed run, which keeps its `rank_version` though the default has changed.

    If both the checkpoint and the recipe name a version, a mismatch is left to be refused later.
    """
    saved = checkpoint.read_index(out)["recipe"]
    if "rank_version" not in saved:  # it is from before there was a second version
        return recipe.model_copy(update={"rank_version": 1})
    if "rank_version" in recipe.model_fields_set or saved["rank_version"] not in RULES:
        return recipe
    return recipe.model_copy(update={"rank_version": saved["rank_version"]})


@contextlib.contextmanager
def running(course: Course) -> Iterator["ADQN"]:
    """Build the course's algorithm on the connected Ray, and stop it afterwards."""
    with quick_imports():
        import ray
        import torch

        from amco_ray.training.algorithm import configure

    needed_cpus = course.recipe.actor_cpus
    ray_cpus = ray.cluster_resources().get("CPU", 0)
    if needed_cpus > ray_cpus:
        raise UserError(
            f"the env runners and learners need {needed_cpus} CPUs, and Ray has {ray_cpus:g}"
        )
    threads = torch.get_num_threads()
    # More threads are slower for such small networks, and would change the order of the sums.
    torch.set_num_threads(1)
    with quiet_stderr():  # Ray logs an error for remote env runners, though they restart well
        algorithm = configure(course).build_algo()
    try:
        yield algorithm
    finally:
        algorithm.stop()
        torch.set_num_threads(threads)
