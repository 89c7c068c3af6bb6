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
from amco_ray.sim.slotted import SlottedEngine, pooled_bound
from amco_ray.sim.twin import Twin
from amco_ray.sim.workload import Episode

Engine = SlottedEngine | Twin


def start_engine(scenario: Scenario, episode: Episode, planner: Planner) -> Engine:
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
    """Run some episodes. One seed gives every policy the same tasks, and none that training saw."""
    if isinstance(scenario, str | Path):
        scenario = load_scenario(scenario)
    if episodes < 1:
        raise UserError(f"episodes must be 1 or more, not {episodes}")
    return run_episodes(scenario, load_planner(policy, split), episodes, plain_seed(seed))


def run_episodes(scenario: Scenario, planner: Planner, episodes: int, seed: int) -> Results:
    parts = []
    for number in range(episodes):
        engine = start_engine(scenario, Episode(seed, number), planner)
        engine.run(planner)
        parts.append({"episode": np.full(len(engine.order), number), **engine.columns()})
    if not any(len(part["episode"]) for part in parts):
        raise UserError("no task arrived; raise the episodes, slots or arrival_probability")
    details = {
        "policy": planner.name,
        "split": planner.splitter,
        "seed": seed,
        "scenario": scenario.model_dump(mode="json"),
    }
    return Results({key: np.concatenate([p[key] for p in parts]) for key in parts[0]}, details)


def lower_bound_s(scenario: Scenario, episodes: int, seed: int) -> float | None:
    """The pooled bound on the mean make-span, where it is one.

    Smallest first is optimal only while tasks arrive together and none is cut off by its
    deadline, so there is no bound once work outlasts a slot or a task fails.
    """
    if not isinstance(scenario, SlottedScenario):
        return None
    engines = [pooled_bound(scenario, Episode(seed, number)) for number in range(episodes)]
    makespan_s = np.concatenate([engine.makespan_s for engine in engines])
    if makespan_s.max() > scenario.slot_s or any(engine.failed.any() for engine in engines):
        return None
    return float(makespan_s.mean())
