"""Playing one whole training episode, and turning it into transitions."""

from typing import NamedTuple

import numpy as np

from amco_ray.core.task import Loads
from amco_ray.policy.per_station import StationPolicy
from amco_ray.policy.planner import Planner
from amco_ray.policy.rank import RankPolicy
from amco_ray.policy.rank_features import OFFERED
from amco_ray.sim.scenario import SlottedScenario
from amco_ray.sim.simulate import Engine, start_engine
from amco_ray.sim.slotted import SlottedEngine, compile_policy
from amco_ray.sim.slotted_kernel import Record
from amco_ray.sim.twin import Twin
from amco_ray.sim.workload import Cluster, Episode
from amco_ray.training import rewards
from amco_ray.training.course import Course

SHARED_MODULE = "shared"
Transitions = dict[str, np.ndarray]
_LATER_TASKS_PER_WORKER = 8  # how far ahead a reward looks for spared loads


def station_id(station: int) -> str:
    """Names a station's agent, and its module too where it has its own."""
    return f"station_{station}"


class Rollout(NamedTuple):
    number: int
    transitions: dict[str, Transitions]
    """By module, under RLlib's column names."""
    tasks: int
    total_makespan_s: float
    failures: int


class _Decisions(NamedTuple):
    tasks: np.ndarray
    observations: np.ndarray
    actions: np.ndarray
    regret: np.ndarray


def roll_out(
    course: Course, number: int, policy: StationPolicy | RankPolicy, explore: float
) -> Rollout:
    planner = Planner(policy)
    episode = Episode(course.seed, number, training=True)
    engine = start_engine(course.scenario, episode, planner)
    if isinstance(engine, SlottedEngine) and (chooser := compile_policy(policy, explore)):
        record = Record.empty(len(engine.order), len(course.design.features), course.design.nodes)
        engine.run_compiled(chooser, record)
        regret = rewards.regret_reward(record.regret)
        decisions = _Decisions(engine.order, record.observations, record.actions, regret)
    else:
        decisions = _step_through(engine, planner, policy, explore)
    reward = decisions.regret
    if course.recipe.reward == "makespan":
        reward = rewards.makespan_reward(engine.makespan_s, engine.failed)[decisions.tasks]
    if isinstance(policy, RankPolicy):
        # Where one candidate alone is on offer there is nothing to learn.
        offers = [observation[:, OFFERED].sum() for observation in decisions.observations]
        rows = {SHARED_MODULE: np.flatnonzero(np.array(offers) > 1)}
    else:
        stations = engine.tasks.station[decisions.tasks]
        rows = {station_id(s): np.flatnonzero(stations == s) for s in range(policy.nodes)}
    transitions = {
        module: {
            "obs": decisions.observations[own],
            "actions": decisions.actions[own],
            "rewards": reward[own].astype(np.float32),
            "new_obs": decisions.observations[np.append(own[1:], own[-1])],
            "terminateds": own == own[-1],
        }
        for module, own in rows.items()
        if len(own)
    }
    _leave_gaps(course, episode, transitions)
    makespan_s = engine.makespan_s
    return Rollout(number, transitions, len(makespan_s), makespan_s.sum(), engine.failed.sum())


def _leave_gaps(course: Course, episode: Episode, transitions: dict[str, Transitions]) -> None:
    """In the paper a task that does not arrive has size 0, and is the next state all the same."""
    scenario, design = course.scenario, course.design
    if design.shared or design.state != "paper" or scenario.trace:
        return
    if isinstance(scenario, SlottedScenario):
        rng = episode.rng("gaps")
        for own in transitions.values():
            absent = rng.random(len(own["obs"])) >= scenario.arrival_probability
            own["new_obs"][absent] = own["obs"][absent]
            own["new_obs"][absent, 0] = 0


def _step_through(
    engine: Engine, planner: Planner, policy: StationPolicy | RankPolicy, explore: float
) -> _Decisions:
    tasks, observations, actions, trades, loads = [], [], [], [], []
    while decision := engine.next_task():
        task, view = decision
        observation = policy.observe(task, view)
        q = policy.q_values(task, observation)
        if view.rng.random() < explore:
            q = np.where(q > -np.inf, view.rng.random(len(q)), q).astype(np.float32)
        action, subset = policy.act(task, view, q)
        tasks.append(engine.current)
        observations.append(observation)
        actions.append(action)
        loads.append(view.loads)
        trades.append(rewards.trade_of(task, view, planner.split(task, view, subset)))
        engine.place(subset)
    indices = np.array(tasks, np.int64)
    observed = np.array(observations)
    relief: np.ndarray | float = 0.0
    if isinstance(engine, Twin) and trades:
        midway = engine.tasks.arrival_s[indices] + [trade.best_s / 2 for trade in trades]
        behind = rewards.tasks_behind(engine.runs, engine.cluster.per_image_s, midway)
        behind_relief = (behind * [trade.saving for trade in trades]).sum(1)
        if isinstance(policy, RankPolicy) and policy.version >= 3:
            rows = observed[np.arange(len(actions)), np.array(actions)]
            behind_relief = rewards.with_foreseen_relief(behind_relief, rows)
        relief = behind_relief + _relief_from_loads(engine.cluster, trades, loads, behind)
    regret = rewards.regret_reward(np.array([trade.delay for trade in trades]), relief)
    return _Decisions(indices, observed, np.array(actions), regret)


def _relief_from_loads(
    cluster: Cluster, trades: list[rewards.Trade], loads: list[Loads], behind: np.ndarray
) -> np.ndarray:
    """For each decision, the loads that it spared later tasks and those queued behind them."""
    reload_s = cluster.cached_load_s if cluster.max_cached else cluster.load_s
    if not reload_s:
        return np.zeros(len(trades))
    models = [task_loads.model for task_loads in loads]
    speed = 1 / cluster.per_image_s
    spared = []
    for i, (trade, task_loads) in enumerate(zip(trades, loads, strict=True)):
        later_models = models[i + 1 : i + 1 + _LATER_TASKS_PER_WORKER * len(speed)]
        spared.append(rewards.loads_spared(trade, task_loads, speed, later_models) / trade.unit_s)
    return reload_s * np.array(spared) * (1 + behind @ speed / speed.sum())
