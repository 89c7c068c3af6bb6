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
from amco_ray.training.rollout import SHARED_MODULE, Rollout
from amco_ray.training.runner import EpisodeRunner, layers_of, module_ids

_OWN_STATE = "amco"
_RUNNER_TIMEOUT_S = 300


class ADQN(DQN):
    """One iteration plays a few episodes, and then learns from the replay buffers."""

    def setup(self, config: DQNConfig) -> None:
        super().setup(config)
        self.course: Course = self.config.env_config["course"]
        self.episodes = self.updates = 0
        self.curve: list[float] = []
        """The mean make-span of each training episode, exploration included."""
        self.replays: dict[str, Replay] = defaultdict(
            partial(Replay, self.course.recipe.replay_size)
        )

        self._best: tuple[float, list[tuple[np.ndarray, np.ndarray]]] = (np.inf, [])

    def layers(self) -> list[Layer]:
        return layers_of(self.course, self.learner_group.get_weights())

    def policy_file(self) -> PolicyFile:
        """The latest weights, or those that validated best if the recipe validates."""
        layers = [Layer(*layer) for layer in self._best[1]] or self.layers()
        return PolicyFile(self.course.design, layers, self.course.describe())

    def training_step(self) -> None:
        recipe = self.course.recipe
        explore = recipe.explore(self.updates)
        last = min(self.episodes + recipe.episodes_per_step, recipe.episodes)
        rollouts = self._play(range(self.episodes, last), explore)
        # Experience enters in slices between the updates, as it would if they ran mid-episode.
        slices = {
            module: {
                name: np.array_split(
                    np.concatenate([each[name] for each in parts]), recipe.updates_per_step
                )
                for name in parts[0]
            }
            for module in module_ids(self.course)
            if (parts := [r.transitions[module] for r in rollouts if module in r.transitions])
        }
        rng = np.random.default_rng([self.course.seed, self.episodes])
        chances = self.episodes // recipe.episodes_per_step * recipe.updates_per_step
        results = []
        for index in range(recipe.updates_per_step):
            for module, columns in slices.items():
                self.replays[module].add({name: parts[index] for name, parts in columns.items()})
            if chances + index >= recipe.warmup_updates:
                results = self._update(rng, reported=index == recipe.updates_per_step - 1)
        self.episodes = last
        if recipe.validation_episodes:
            self._validate()
        self.curve += [each.total_makespan_s / max(each.tasks, 1) for each in rollouts]
        self.metrics.aggregate(results, key="learners")
        tasks = max(1, sum(each.tasks for each in rollouts))
        progress = {
            "episodes": self.episodes,
            "updates": self.updates,
            "explore": explore,
            "mean_makespan_s": sum(each.total_makespan_s for each in rollouts) / tasks,
            "failure_rate": sum(each.failures for each in rollouts) / tasks,
        }
        self.metrics.log_dict(progress, key=_OWN_STATE, window=1)

    def _play(self, numbers: range, explore: float) -> list[Rollout]:
        """Share the episodes among the runners, and play here those that a dead one owes."""
        layers = self.layers()
        played: dict[int, Rollout] = {}
        if runners := self.env_runner_group.healthy_env_runner_ids():
            shares = (numbers[index :: len(runners)] for index in range(len(runners)))
            replies = self.env_runner_group.foreach_env_runner(
                [partial(_play_on, numbers=own, layers=layers, explore=explore) for own in shares],
                local_env_runner=False,
                remote_worker_ids=runners,
                timeout_seconds=_RUNNER_TIMEOUT_S,
            )
            played = {rollout.number: rollout for reply in replies for rollout in reply}
        owed = [number for number in numbers if number not in played]
        played |= {each.number: each for each in self.env_runner.play(owed, layers, explore)}
        return [played[number] for number in numbers]

    def _validate(self) -> None:
        """Replay the first training episodes without exploring. Test episodes play no part."""
        layers = self.layers()
        rollouts = self.env_runner.play(range(self.course.recipe.validation_episodes), layers, 0.0)
        if (total_s := sum(each.total_makespan_s for each in rollouts)) <= self._best[0]:
            self._best = (total_s, [(layer.weight, layer.bias) for layer in layers])

    def _update(self, rng: np.random.Generator, reported: bool) -> list[Any]:
        size = self.course.recipe.batch_size
        batches = {
            module: replay.sample(size, rng)
            for module, replay in sorted(self.replays.items())
            if replay.added
        }
        self.updates += 1
        timesteps = {UPDATES: self.updates}
        if self.learner_group.is_local and not reported:
            self.learner_group.foreach_learner(lambda own: own.update_quietly(batches, timesteps))
            return []
        batch = MultiAgentBatch({key: SampleBatch(own) for key, own in batches.items()}, size)
        return self.learner_group.update(batch=batch, timesteps=timesteps)

    def get_state(self, *args: Any, **kwargs: Any) -> dict[str, Any]:
        own = {
            "episodes": self.episodes,
            "updates": self.updates,
            "curve": self.curve,
            "best": self._best,
            "replays": {module: vars(replay) for module, replay in self.replays.items()},
        }
        return super().get_state(*args, **kwargs) | {_OWN_STATE: own}

    def set_state(self, state: dict[str, Any]) -> None:
        super().set_state(state)
        if own := state.get(_OWN_STATE):
            self.episodes, self.updates, self.curve = own["episodes"], own["updates"], own["curve"]
            self._best = own["best"]
            for module, values in own["replays"].items():
                vars(self.replays[module]).update(values)


def _play_on(runner: EpisodeRunner, **arguments: Any) -> list[Rollout]:
    return runner.play(**arguments)


def _own_module(agent: str, *args: Any, **kwargs: Any) -> str:
    return agent


def _shared_module(agent: str, *args: Any, **kwargs: Any) -> str:
    return SHARED_MODULE


def configure(course: Course) -> DQNConfig:
    recipe, design = course.recipe, course.design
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
    rate: Any = recipe.learning_rate
    if recipe.final_learning_rate != rate:
        rate = [[0, rate], [recipe.total_updates, recipe.final_learning_rate]]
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
            lr=rate,
            gamma=recipe.gamma,
            grad_clip=None,
            target_network_update_freq=recipe.target_sync_updates,
        )
        .fault_tolerance(restart_failed_env_runners=True, delay_between_env_runner_restarts_s=1)
        .reporting(min_sample_timesteps_per_iteration=0)
        .debugging(seed=course.seed, log_sys_usage=False)
    )
