"""Running a policy on a scenario."""

from pathlib import Path

import numpy as np

from amco_ray.core.seeds import plain_seed
from amco_ray.errors import UserError
from amco_ray.policy.catalogue import load_planner
from amco_ray.policy.planner import Planner
from amco_ray.policy.protocol import Policy
from amco_ray.sim.results import Results
from amco_ray.sim.scenario import Scenario, SlottedScenario, load_scenario
from amco_ray.sim.slotted import SlottedEngine, run_on_pooled_worker
from amco_ray.sim.twin import Twin
from amco_ray.sim.workload import Episode

Engine = SlottedEngine | Twin


def start_engine(scenario: Scenario, episode: Episode, planner: Planner) -> Engine:
    """The scenario's engine, ready to run one episode. The policy must fit its cluster."""
    if isinstance(scenario, SlottedScenario):
        planner.check_fits(scenario.node_count)
        return SlottedEngine(scenario, episode, planner.splitter)
    twin = Twin(scenario, episode, planner)
    planner.check_fits(len(twin.cluster.per_image_s))
    return twin


def simulate(
    scenario: Scenario | str | Path = "paper",
    policy: Policy | str | Path = "optimal",
    *,
    split: str | None = None,
    episodes: int = 1,
    seed: int = 0,
) -> Results:
    """Run a policy on some episodes of a scenario.

    One seed gives every policy the same tasks, and those are never tasks that training saw.
    """
    if isinstance(scenario, str | Path):
        scenario = load_scenario(scenario)
    if episodes < 1:
        raise UserError(f"episodes must be 1 or more, not {episodes}")
    return run_episodes(scenario, load_planner(policy, split), episodes, plain_seed(seed))


def run_episodes(scenario: Scenario, planner: Planner, episodes: int, seed: int) -> Results:
    """As `simulate`, for arguments that have already been loaded and checked."""
    tables = []  # the columns of each episode
    for number in range(episodes):
        engine = start_engine(scenario, Episode(seed, number), planner)
        engine.run(planner)
        tables.append({"episode": np.full(len(engine.order), number), **engine.columns()})
    columns = {name: np.concatenate([table[name] for table in tables]) for name in tables[0]}
    if not len(columns["episode"]):
        raise UserError("no task arrived; raise the episodes, slots or arrival_probability")
    details = {
        "policy": planner.name,
        "split": planner.splitter,
        "seed": seed,
        "scenario": scenario.model_dump(mode="json"),
    }
    return Results(columns, details)


def lower_bound_s(scenario: Scenario, episodes: int, seed: int) -> float | None:
    """A mean make-span that no policy can beat (the pooled bound), or None if there is none.

    Smallest first is optimal only while tasks arrive together and none is cut off by its
    deadline, so there is no bound once work outlasts a slot or a task fails.
    """
    if not isinstance(scenario, SlottedScenario):
        return None
    engines = [run_on_pooled_worker(scenario, Episode(seed, number)) for number in range(episodes)]
    makespan_s = np.concatenate([engine.makespan_s for engine in engines])
    if makespan_s.max() > scenario.slot_s or any(engine.failed.any() for engine in engines):
        return None
    return float(makespan_s.mean())
