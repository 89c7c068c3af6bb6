"""ADQN and its baselines as one RLlib algorithm."""

from collections import defaultdict
from functools import partial
from typing import Any

import numpy as np
from ray.rllib.algorithms.dqn import DQN, DQNConfig
from ray.rllib.core.rl_module import MultiRLModuleSpec, RLModuleSpec
from ray.rllib.policy.sample_batch import MultiAgentBatch, SampleBatch

from amco_ray.policy.file import PolicyFile
from amco_ray.policy.network import Layer
from amco_ray.training.course import Course
from amco_ray.training.env import SchedulingEnv
from amco_ray.training.learner import UPDATES, SubsetLearner
from amco_ray.training.modules import MODULES
from amco_ray.training.replay import Replay
from amco_ray.training.rollout import SHARED_MODULE, Rollout, Transitions
from amco_ray.training.runner import EpisodeRunner, layers_of, module_ids

_STATE_KEY = "amco"  # of our part of a checkpoint's state, and of each iteration's result
_RUNNER_TIMEOUT_S = 300


class ADQN(DQN):
    """The DQN that trains every learned policy.

    Each iteration plays a few whole episodes, and then learns from the replay buffers. Each
    RLModule has a buffer of its own.
    """

    def setup(self, config: DQNConfig) -> None:
        super().setup(config)
        self.course: Course = self.config.env_config["course"]
        self.episodes = 0
        self.updates = 0
        self.curve: list[float] = []
        """The mean make-span of each training episode, exploration included."""
        self.replays: dict[str, Replay] = defaultdict(
            partial(Replay, self.course.recipe.replay_size)
        )
        # The lowest total make-span of any validation so far, and the weights and biases that
        # gave it. These are plain tuples because checkpoints hold them.
        self._best: tuple[float, list[tuple[np.ndarray, np.ndarray]]] = (np.inf, [])

    def layers(self) -> list[Layer]:
        """The evaluation networks' current weights."""
        return layers_of(self.course, self.learner_group.get_weights())

    def policy_file(self) -> PolicyFile:
        """The policy with the weights that validated best, or the latest if none were validated."""
        _, best_weights = self._best
        if best_weights:
            layers = [Layer(weight, bias) for weight, bias in best_weights]
        else:
            layers = self.layers()
        return PolicyFile(self.course.design, layers, self.course.describe())

    def training_step(self) -> None:
        recipe = self.course.recipe
        explore = recipe.explore(self.updates)
        end_episode = min(self.episodes + recipe.episodes_per_step, recipe.episodes)
        rollouts = self._play(range(self.episodes, end_episode), explore)
        learner_results = self._learn(rollouts)
        self.episodes = end_episode
        if recipe.validation_episodes:
            self._validate()
        self.curve += [rollout.total_makespan_s / max(rollout.tasks, 1) for rollout in rollouts]
        self.metrics.aggregate(learner_results, key="learners")
        self._log_progress(rollouts, explore)

    def _play(self, numbers: range, explore: float) -> list[Rollout]:
        """Play those episodes, shared among the remote runners. Any that are left are played here.

        Episodes are left if there are no remote runners, or if one of them dies or times out.
        """
        layers = self.layers()
        played: dict[int, Rollout] = {}
        if runner_ids := self.env_runner_group.healthy_env_runner_ids():
            shares = [numbers[index :: len(runner_ids)] for index in range(len(runner_ids))]
            calls = [
                partial(_play_on, numbers=share, layers=layers, explore=explore) for share in shares
            ]
            replies = self.env_runner_group.foreach_env_runner(
                calls,
                local_env_runner=False,
                remote_worker_ids=runner_ids,
                timeout_seconds=_RUNNER_TIMEOUT_S,
            )
            played = {rollout.number: rollout for reply in replies for rollout in reply}
        unplayed = [number for number in numbers if number not in played]
        for rollout in self.env_runner.play(unplayed, layers, explore):
            played[rollout.number] = rollout
        return [played[number] for number in numbers]

    def _learn(self, rollouts: list[Rollout]) -> list[Any]:
        """Make this iteration's updates, and return the learners' metrics for the last of them.

        The new transitions enter the buffers in slices, one before each update, as they would if
        the updates were made during the episodes.
        """
        recipe = self.course.recipe
        slices_by_module = {}
        for module in module_ids(self.course):
            parts = [
                rollout.transitions[module] for rollout in rollouts if module in rollout.transitions
            ]
            if parts:
                slices_by_module[module] = _join_and_slice(parts, recipe.updates_per_step)
        rng = np.random.default_rng([self.course.seed, self.episodes])
        # Unlike `self.updates`, this also counts the updates that the warm-up skipped.
        earlier_updates = self.episodes // recipe.episodes_per_step * recipe.updates_per_step
        results = []
        for index in range(recipe.updates_per_step):
            for module, slices in slices_by_module.items():
                self.replays[module].add(slices[index])
            if earlier_updates + index >= recipe.warmup_updates:
                results = self._update(rng, with_metrics=index == recipe.updates_per_step - 1)
        return results

    def _update(self, rng: np.random.Generator, with_metrics: bool) -> list[Any]:
        """Make one update of every module that has any transitions."""
        batch_size = self.course.recipe.batch_size
        batches = {
            module: replay.sample(batch_size, rng)
            for module, replay in sorted(self.replays.items())
            if replay.added
        }
        self.updates += 1
        timesteps = {UPDATES: self.updates}
        if self.learner_group.is_local and not with_metrics:
            self.learner_group.foreach_learner(
                lambda learner: learner.update_quietly(batches, timesteps)
            )
            return []
        sample_batches = {module: SampleBatch(columns) for module, columns in batches.items()}
        batch = MultiAgentBatch(sample_batches, batch_size)
        return self.learner_group.update(batch=batch, timesteps=timesteps)

    def _validate(self) -> None:
        """Play the first training episodes without exploring, and keep the weights if they win.

        Test episodes play no part, so the choice of weights cannot flatter a test.
        """
        layers = self.layers()
        numbers = range(self.course.recipe.validation_episodes)
        rollouts = self.env_runner.play(numbers, layers, explore=0.0)
        total_s = sum(rollout.total_makespan_s for rollout in rollouts)
        best_total_s, _ = self._best
        if total_s <= best_total_s:
            self._best = (total_s, [(layer.weight, layer.bias) for layer in layers])

    def _log_progress(self, rollouts: list[Rollout], explore: float) -> None:
        tasks = max(1, sum(rollout.tasks for rollout in rollouts))
        progress = {
            "episodes": self.episodes,
            "updates": self.updates,
            "explore": explore,
            "mean_makespan_s": sum(rollout.total_makespan_s for rollout in rollouts) / tasks,
            "failure_rate": sum(rollout.failures for rollout in rollouts) / tasks,
        }
        self.metrics.log_dict(progress, key=_STATE_KEY, window=1)

    def get_state(self, *args: Any, **kwargs: Any) -> dict[str, Any]:
        progress = {
            "episodes": self.episodes,
            "updates": self.updates,
            "curve": self.curve,
            "best": self._best,
            "replays": {module: vars(replay) for module, replay in self.replays.items()},
        }
        return super().get_state(*args, **kwargs) | {_STATE_KEY: progress}

    def set_state(self, state: dict[str, Any]) -> None:
        super().set_state(state)
        if progress := state.get(_STATE_KEY):
            self.episodes = progress["episodes"]
            self.updates = progress["updates"]
            self.curve = progress["curve"]
            self._best = progress["best"]
            for module, attributes in progress["replays"].items():
                vars(self.replays[module]).update(attributes)


def _join_and_slice(parts: list[Transitions], count: int) -> list[Transitions]:
    """Join several episodes' transitions in order, and cut them into `count` even slices."""
    slices: list[Transitions] = [{} for _ in range(count)]
    for name in parts[0]:
        column = np.concatenate([part[name] for part in parts])
        for index, values in enumerate(np.array_split(column, count)):
            slices[index][name] = values
    return slices


def _play_on(runner: EpisodeRunner, **arguments: Any) -> list[Rollout]:
    return runner.play(**arguments)


# These two map an agent to its module. A checkpoint's pickled config refers to them by name.


def _own_module(agent: str, *args: Any, **kwargs: Any) -> str:
    return agent


def _shared_module(agent: str, *args: Any, **kwargs: Any) -> str:
    return SHARED_MODULE


def configure(course: Course) -> DQNConfig:
    """RLlib's config for a course. Its `build_algo` gives an `ADQN`."""
    recipe = course.recipe
    design = course.design
    env_config = {
        "course": course,
        "scenario": course.scenario,
        "actions": "rank" if design.shared else "subset",
        "state": design.state,
        "split": design.split,
        "seed": course.seed,
        "rank_version": design.rank_version,
    }
    env = SchedulingEnv(env_config)
    modules = {
        module: RLModuleSpec(
            module_class=MODULES[design.method],
            observation_space=env.observation_spaces[env.agents[0]],
            action_space=env.action_spaces[env.agents[0]],
            model_config={
                "widths": [len(design.features), *recipe.hidden, design.outputs],
                "seed": course.seed,
                "station": station,
                "top_k": design.top_k,
                "gamma": recipe.gamma,
                "explore": recipe.final_explore,
            },
        )
        for station, module in enumerate(module_ids(course))
    }
    learning_rate: Any = recipe.learning_rate
    if recipe.final_learning_rate != learning_rate:  # a straight line between two points
        learning_rate = [[0, learning_rate], [recipe.total_updates, recipe.final_learning_rate]]
    return (
        DQNConfig(ADQN)
        .environment(SchedulingEnv, env_config=env_config, disable_env_checking=True)
        .env_runners(
            env_runner_cls=EpisodeRunner,
            num_env_runners=recipe.env_runners,
            create_env_on_local_worker=True,
        )
        .learners(num_learners=recipe.learners, learner_class=SubsetLearner)
        .multi_agent(
            policies=set(modules),
            policy_mapping_fn=_shared_module if design.shared else _own_module,
        )
        .rl_module(rl_module_spec=MultiRLModuleSpec(rl_module_specs=modules))
        .training(
            lr=learning_rate,
            gamma=recipe.gamma,
            grad_clip=None,
            target_network_update_freq=recipe.target_sync_updates,
        )
        .fault_tolerance(restart_failed_env_runners=True, delay_between_env_runner_restarts_s=1)
        .reporting(min_sample_timesteps_per_iteration=0)
        .debugging(seed=course.seed, log_sys_usage=False)
    )
