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

Transitions = dict[str, np.ndarray]
"""An array for each of RLlib's column names, with a row for each decision."""

SHARED_MODULE = "shared"
"""The name of the one module that all stations use in `adqn-rank`."""
_LATER_TASKS_PER_WORKER = 8  # how far ahead a reward looks for spared loads


def station_id(station: int) -> str:
    """The name of a station's agent, and of its module if it has one to itself."""
    return f"station_{station}"


class Rollout(NamedTuple):
    """One played episode: what there is to learn from it, and how well it went."""

    number: int
    transitions: dict[str, Transitions]
    """For each module that made any decision."""
    tasks: int
    total_makespan_s: float
    failures: int


class _Decisions(NamedTuple):
    """An episode's decisions. Each array has a row for each, in the order of their making."""

    task_indices: np.ndarray
    observations: np.ndarray
    actions: np.ndarray
    regret_rewards: np.ndarray


def roll_out(
    course: Course, number: int, policy: StationPolicy | RankPolicy, explore: float
) -> Rollout:
    """Play the training episode of that number. `explore` is the chance of a random action."""
    planner = Planner(policy)
    episode = Episode(course.seed, number, training=True)
    engine = start_engine(course.scenario, episode, planner)
    if isinstance(engine, SlottedEngine) and (chooser := compile_policy(policy, explore)):
        record = Record.empty(len(engine.order), len(course.design.features), course.design.nodes)
        engine.run_compiled(chooser, record)
        decisions = _Decisions(
            task_indices=engine.order,
            observations=record.observations,
            actions=record.actions,
            regret_rewards=rewards.regret_reward(record.regret),
        )
    else:
        decisions = _play_task_by_task(engine, planner, policy, explore)

    if course.recipe.reward == "makespan":
        earned = rewards.makespan_reward(engine.makespan_s, engine.failed)[decisions.task_indices]
    else:
        earned = decisions.regret_rewards
    transitions = {
        module: _transitions_of(decisions, earned, rows)
        for module, rows in _rows_by_module(decisions, engine, policy).items()
        if len(rows)
    }
    _add_absent_tasks(course, episode, transitions)
    makespan_s = engine.makespan_s
    return Rollout(
        number=number,
        transitions=transitions,
        tasks=len(makespan_s),
        total_makespan_s=makespan_s.sum(),
        failures=engine.failed.sum(),
    )


def _rows_by_module(
    decisions: _Decisions, engine: Engine, policy: StationPolicy | RankPolicy
) -> dict[str, np.ndarray]:
    """Which of the decisions each module learns from."""
    if isinstance(policy, RankPolicy):
        # Where only one candidate is on offer, there is nothing to learn.
        offers = [observation[:, OFFERED].sum() for observation in decisions.observations]
        return {SHARED_MODULE: np.flatnonzero(np.array(offers) > 1)}
    stations = engine.tasks.station[decisions.task_indices]
    return {
        station_id(station): np.flatnonzero(stations == station) for station in range(policy.nodes)
    }


def _transitions_of(decisions: _Decisions, earned: np.ndarray, rows: np.ndarray) -> Transitions:
    """One module's transitions. All but the last lead to that module's next decision."""
    next_rows = np.append(rows[1:], rows[-1])
    return {
        "obs": decisions.observations[rows],
        "actions": decisions.actions[rows],
        "rewards": earned[rows].astype(np.float32),
        "new_obs": decisions.observations[next_rows],
        "terminateds": rows == rows[-1],
    }


def _add_absent_tasks(
    course: Course, episode: Episode, transitions: dict[str, Transitions]
) -> None:
    """Change some transitions' next states into those of tasks that did not arrive.

    In the paper, such a task has size 0, and is the next state all the same. The simulator skips
    it, so it is put back here, as often as it would occur.
    """
    scenario = course.scenario
    design = course.design
    has_papers_state = design.state == "paper" and not design.shared
    if not has_papers_state or not isinstance(scenario, SlottedScenario) or scenario.trace:
        return
    rng = episode.rng("gaps")
    for columns in transitions.values():
        is_absent = rng.random(len(columns["obs"])) >= scenario.arrival_probability
        columns["new_obs"][is_absent] = columns["obs"][is_absent]
        columns["new_obs"][is_absent, 0] = 0  # the first feature is the task's size


def _play_task_by_task(
    engine: Engine, planner: Planner, policy: StationPolicy | RankPolicy, explore: float
) -> _Decisions:
    """Play an episode in Python, for an engine or a policy that has no compiled loop."""
    task_indices = []
    observations = []
    actions = []
    tradeoffs = []
    loads = []
    while decision := engine.next_task():
        task, view = decision
        observation = policy.observe(task, view)
        q = policy.q_values(task, observation)
        if view.rng.random() < explore:  # every action that is on offer gets a random value
            q = np.where(q > -np.inf, view.rng.random(len(q)), q).astype(np.float32)
        action, subset = policy.act(task, view, q)
        task_indices.append(engine.current)
        observations.append(observation)
        actions.append(action)
        loads.append(view.loads)
        tradeoffs.append(rewards.compare_with_greedy(task, view, planner.split(task, view, subset)))
        engine.place(subset)

    relief: np.ndarray | float = 0.0
    if isinstance(engine, Twin) and tradeoffs:
        # The tasks behind each one are counted halfway through its greedy plan.
        half_makespans_s = [tradeoff.greedy_makespan_s / 2 for tradeoff in tradeoffs]
        halfway_s = engine.tasks.arrival_s[task_indices] + half_makespans_s
        behind = rewards.tasks_behind(engine.runs, engine.cluster.per_image_s, halfway_s)
        queue_relief = (behind * [tradeoff.saving for tradeoff in tradeoffs]).sum(axis=1)
        if isinstance(policy, RankPolicy) and policy.version >= 3:
            chosen = [rows[action] for rows, action in zip(observations, actions, strict=True)]
            queue_relief = rewards.with_foreseen_relief(queue_relief, np.array(chosen))
        relief = queue_relief + _relief_from_loads(engine.cluster, tradeoffs, loads, behind)
    delays = np.array([tradeoff.delay for tradeoff in tradeoffs])
    return _Decisions(
        task_indices=np.array(task_indices, np.int64),
        observations=np.array(observations),
        actions=np.array(actions),
        regret_rewards=rewards.regret_reward(delays, relief),
    )


def _relief_from_loads(
    cluster: Cluster, tradeoffs: list[rewards.Tradeoff], loads: list[Loads], behind: np.ndarray
) -> np.ndarray:
    """For each decision, the loading time that it spared later tasks, and those behind them."""
    reload_s = cluster.cached_load_s if cluster.max_cached else cluster.load_s
    if not reload_s:
        return np.zeros(len(tradeoffs))
    models = [task_loads.model for task_loads in loads]
    speed = 1 / cluster.per_image_s
    lookahead = _LATER_TASKS_PER_WORKER * len(speed)
    spared = []
    for index, (tradeoff, task_loads) in enumerate(zip(tradeoffs, loads, strict=True)):
        later_models = models[index + 1 : index + 1 + lookahead]
        spared_loads = rewards.loads_spared(tradeoff, task_loads, speed, later_models)
        spared.append(spared_loads / tradeoff.unit_s)
    # A load holds up the task that needs it, and the tasks behind that one on a typical worker.
    tasks_held_up = 1 + behind @ speed / speed.sum()
    return reload_s * np.array(spared) * tasks_held_up
