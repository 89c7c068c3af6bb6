"""The scheduling problem as an RLlib environment, with one agent for each station."""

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


class Subsets(spaces.MultiBinary):
    """The non-empty subsets of the workers."""

    def sample(self, *args: Any, **kwargs: Any) -> np.ndarray:
        while not (subset := super().sample(*args, **kwargs)).any():
            pass
        return subset

    def contains(self, x: Any) -> bool:
        return super().contains(x) and bool(np.any(x))


class _Options(Settings):
    scenario: Any = "paper"
    course: Any = None  # for the env runners of `amco train`
    actions: Literal["subset", "index", "rank"] = "subset"
    state: StateName = "paper"
    split: SplitterName | None = None
    seed: NonNegativeInt = 0
    rank_version: RankVersion = 1


class SchedulingEnv(MultiAgentEnv):
    """One step is one task: its station observes, and picks a subset of the workers.

    A task's reward, the paper's, goes to its station when the task ends.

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
        source = options.scenario
        self.scenario = source if isinstance(source, Scenario) else load_scenario(source)
        self._actions = options.actions
        method = {"subset": "drl-coedge", "index": "adqn", "rank": "adqn-rank"}[self._actions]
        design = design_for(
            method, self.scenario, options.state, options.split, 1, options.rank_version
        )
        self._design = design
        self._planner = Planner(All(), split=design.split)
        # Each copy of the env that RLlib makes must play other episodes.
        copy = 1000 * getattr(config, "worker_index", 0) + getattr(config, "vector_index", 0)
        self._episode = Episode(options.seed, copy * 10**6 - 1, training=True)
        rows = len(RULES[design.rank_version])
        shape = (rows, len(design.features)) if design.shared else (len(design.features),)
        self._seen = spaces.Box(-np.inf, np.inf, shape, np.float32)
        choices = rows if design.shared else design.outputs
        acts = Subsets(design.nodes) if self._actions == "subset" else spaces.Discrete(choices)
        self.possible_agents = [station_id(station) for station in range(design.nodes)]
        self.agents = list(self.possible_agents)
        self.observation_spaces = dict.fromkeys(self.agents, self._seen)
        self.action_spaces = dict.fromkeys(self.agents, acts)

    def reset(self, *, seed: int | None = None, options: Any = None) -> tuple[dict, dict]:
        super().reset(seed=seed)
        if seed is not None:
            self._episode = Episode(seed, -1, training=True)
        decision = None
        while decision is None:  # a sparse scenario can draw an episode with no tasks
            self._episode = self._episode._replace(number=self._episode.number + 1)
            self._engine = start_engine(self.scenario, self._episode, self._planner)
            decision = self._engine.next_task()
        self._paid = np.zeros(len(self._engine.order), bool)
        self._acted: set[str] = set()
        return self._show(*decision), {}

    def step(self, action_dict: dict[str, Any]) -> tuple[dict, dict, dict, dict, dict]:
        engine, agent = self._engine, station_id(self._task.station)
        self._acted.add(agent)
        engine.place(self._subset(action_dict[agent]))
        decision = engine.next_task()
        ended = np.flatnonzero((engine.makespan_s > 0) & ~self._paid)
        self._paid[ended] = True
        earned = dict.fromkeys(self._acted if decision is None else [agent], 0.0)
        amounts = makespan_reward(engine.makespan_s[ended], engine.failed[ended]).tolist()
        for station, amount in zip(engine.tasks.station[ended], amounts, strict=True):
            earned[station_id(station)] = earned.get(station_id(station), 0.0) + amount
        if decision:
            return self._show(*decision), earned, {"__all__": False}, {"__all__": False}, {}
        last = dict.fromkeys(self._acted, np.zeros(self._seen.shape, np.float32))
        return last, earned, dict.fromkeys([*last, "__all__"], True), {"__all__": False}, {}

    def _show(self, task: Task, view: View) -> dict[str, np.ndarray]:
        self._task, self._view = task, view
        if self._design.shared:
            return {
                station_id(task.station): describe_candidates(task, view, self._design.rank_version)
            }
        seen = observe(self._design.state, task, view, self._design.nodes)
        return {station_id(task.station): seen}

    def _subset(self, action: Any) -> np.ndarray:
        if self._actions == "rank":
            return candidate(self._task, self._view, int(action), self._design.rank_version)
        if self._actions == "index":
            action = (int(action) + 1) >> np.arange(self._design.nodes) & 1
        return np.flatnonzero(action) if np.any(action) else np.array([self._task.station])
