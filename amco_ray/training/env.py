"""The scheduling problem as an RLlib environment, with one agent for each station."""

from collections.abc import Iterable
from typing import Any, Literal

import numpy as np
from gymnasium import spaces
from pydantic import NonNegativeInt
from ray.rllib.env.multi_agent_env import MultiAgentEnv

from amco_ray.core.task import SplitterName, Task, View
from amco_ray.files.settings import Settings, validate
from amco_ray.policy.candidates import RULES, RankVersion, candidate
from amco_ray.policy.planner import Planner
from amco_ray.policy.rank_features import describe_candidates
from amco_ray.policy.rules import All
from amco_ray.policy.states import StateName, observe
from amco_ray.sim.scenario import Scenario, load_scenario
from amco_ray.sim.simulate import start_engine
from amco_ray.sim.workload import Episode
from amco_ray.training.course import design_for
from amco_ray.training.rewards import makespan_reward
from amco_ray.training.rollout import station_id

# The env takes its observations and actions from the design of a method that acts in that way.
_METHOD_OF_ACTIONS = {"subset": "drl-coedge", "index": "adqn", "rank": "adqn-rank"}
_COPIES_PER_RUNNER = 1000
_EPISODES_PER_COPY = 10**6


class Subsets(spaces.MultiBinary):
    """The action space of all non-empty subsets of the workers."""

    def sample(self, *args: Any, **kwargs: Any) -> np.ndarray:
        while not (subset := super().sample(*args, **kwargs)).any():
            pass
        return subset

    def contains(self, x: Any) -> bool:
        return super().contains(x) and bool(np.any(x))


class _Options(Settings):
    """The keys of the env's config."""

    scenario: Any = "paper"
    course: Any = None  # the env ignores it, but `ADQN` and its runners read it here
    actions: Literal["subset", "index", "rank"] = "subset"
    state: StateName = "paper"
    split: SplitterName | None = None
    seed: NonNegativeInt = 0
    rank_version: RankVersion = 1


class SchedulingEnv(MultiAgentEnv):
    """A multi-agent environment in which each station is an agent, and each step is one task.

    The task's station observes the cluster, and picks a subset of the workers. The task's reward,
    which is the paper's, goes to that station when the task ends.

    Config keys: `scenario` (a preset, a file or a Scenario), `state`, `split`, `seed`, and
    `actions`, which is one of

    - `subset`: a non-empty multi-binary vector. An empty one means the local worker.
    - `index`: the same subsets as Discrete(2^B - 1), which RLlib's stock algorithms can train.
    - `rank`: Discrete over adqn-rank's candidates, observed as a row each. With `rank_version: 2`,
      they include those for model loads, and with 3 also those for queues.
    """

    def __init__(self, config: dict[str, Any] | None = None) -> None:
        super().__init__()
        config = {} if config is None else config
        options = validate(_Options, config, "the env's config")
        scenario = options.scenario
        self.scenario = scenario if isinstance(scenario, Scenario) else load_scenario(scenario)
        self._action_kind = options.actions
        self._design = design_for(
            _METHOD_OF_ACTIONS[options.actions],
            self.scenario,
            state=options.state,
            split=options.split,
            top_k=1,
            rank_version=options.rank_version,
        )
        self._planner = Planner(All(), split=self._design.split)
        # Each copy of the env that RLlib makes plays its own range of episodes. `reset` adds 1.
        runner_index = getattr(config, "worker_index", 0)
        copy_index = _COPIES_PER_RUNNER * runner_index + getattr(config, "vector_index", 0)
        self._episode = Episode(options.seed, copy_index * _EPISODES_PER_COPY - 1, training=True)

        self._station_observations, station_actions = self._station_spaces()
        self.possible_agents = [station_id(station) for station in range(self._design.nodes)]
        self.agents = list(self.possible_agents)
        self.observation_spaces = dict.fromkeys(self.agents, self._station_observations)
        self.action_spaces = dict.fromkeys(self.agents, station_actions)

    def _station_spaces(self) -> tuple[spaces.Box, spaces.Space]:
        """The observation space and the action space, which are the same for every station."""
        design = self._design
        shape: tuple[int, ...] = (len(design.features),)
        actions: spaces.Space
        if self._action_kind == "rank":
            candidates = len(RULES[design.rank_version])
            shape = (candidates, len(design.features))
            actions = spaces.Discrete(candidates)
        elif self._action_kind == "index":
            actions = spaces.Discrete(design.outputs)
        else:
            actions = Subsets(design.nodes)
        return spaces.Box(-np.inf, np.inf, shape, np.float32), actions

    def reset(self, *, seed: int | None = None, options: Any = None) -> tuple[dict, dict]:
        super().reset(seed=seed)
        if seed is not None:
            self._episode = Episode(seed, -1, training=True)
        decision = None
        while decision is None:  # a sparse scenario can draw an episode with no tasks
            self._episode = self._episode._replace(number=self._episode.number + 1)
            self._engine = start_engine(self.scenario, self._episode, self._planner)
            decision = self._engine.next_task()
        self._is_rewarded = np.zeros(len(self._engine.order), bool)
        self._agents_that_acted: set[str] = set()
        return self._present(*decision), {}

    def step(self, action_dict: dict[str, Any]) -> tuple[dict, dict, dict, dict, dict]:
        agent = station_id(self._task.station)
        self._agents_that_acted.add(agent)
        self._engine.place(self._workers_of(action_dict[agent]))
        decision = self._engine.next_task()
        if decision:
            observations = self._present(*decision)
            rewards = self._collect_rewards([agent])
            terminated = {"__all__": False}
        else:
            blank = np.zeros(self._station_observations.shape, np.float32)
            observations = dict.fromkeys(self._agents_that_acted, blank)
            rewards = self._collect_rewards(self._agents_that_acted)
            terminated = dict.fromkeys([*self._agents_that_acted, "__all__"], True)
        truncated = {"__all__": False}
        return observations, rewards, terminated, truncated, {}

    def _collect_rewards(self, agents: Iterable[str]) -> dict[str, float]:
        """Each station's reward for its tasks that have ended since the last step.

        The given agents have an entry even if none of their tasks has ended.
        """
        engine = self._engine
        ended = np.flatnonzero((engine.makespan_s > 0) & ~self._is_rewarded)
        self._is_rewarded[ended] = True
        task_rewards = makespan_reward(engine.makespan_s[ended], engine.failed[ended]).tolist()
        rewards = dict.fromkeys(agents, 0.0)
        for station, reward in zip(engine.tasks.station[ended], task_rewards, strict=True):
            agent = station_id(station)
            rewards[agent] = rewards.get(agent, 0.0) + reward
        return rewards

    def _present(self, task: Task, view: View) -> dict[str, np.ndarray]:
        """Make this the task that the next action places, and return its station's observation."""
        self._task = task
        self._view = view
        if self._action_kind == "rank":
            observation = describe_candidates(task, view, self._design.rank_version)
        else:
            observation = observe(self._design.state, task, view, self._design.nodes)
        return {station_id(task.station): observation}

    def _workers_of(self, action: Any) -> np.ndarray:
        """The indices of the workers that an action stands for."""
        if self._action_kind == "rank":
            return candidate(self._task, self._view, int(action), self._design.rank_version)
        if self._action_kind == "index":  # action i is the subset whose bits spell i + 1
            action = ((int(action) + 1) >> np.arange(self._design.nodes)) & 1
        return np.flatnonzero(action) if np.any(action) else np.array([self._task.station])
