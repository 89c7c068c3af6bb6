"""A course: one scenario, method, recipe and seed."""

from dataclasses import dataclass
from typing import Any

from amco_ray.core.task import SplitterName
from amco_ray.errors import UserError
from amco_ray.policy.candidates import RankVersion
from amco_ray.policy.file import METHODS, Design, Method
from amco_ray.policy.per_station import MOST_ADQN_NODES
from amco_ray.policy.states import StateName
from amco_ray.sim.scenario import EventScenario, Scenario
from amco_ray.training.recipe import Recipe


def usual_method(scenario: Scenario) -> Method:
    return "adqn-rank" if isinstance(scenario, EventScenario) else "adqn"


def design_for(
    method: str,
    scenario: Scenario,
    state: StateName,
    split: SplitterName | None,
    top_k: int,
    rank_version: RankVersion,
) -> Design:
    if method not in METHODS:
        raise UserError(f"cannot train {method!r}; choose from {', '.join(METHODS)}")
    chosen: Method = METHODS[METHODS.index(method)]
    nodes = scenario.node_count
    if chosen == "adqn" and nodes > MOST_ADQN_NODES:
        raise UserError(
            f"adqn has an output for each of the 2^{nodes} - 1 subsets of {nodes} nodes, and takes "
            f"at most {MOST_ADQN_NODES} nodes; use adqn-rank, which takes any number"
        )
    if chosen != "adqn-rank" and isinstance(scenario, EventScenario) and scenario.random_nodes:
        raise UserError(f"{method} needs one fixed cluster; only adqn-rank takes random_nodes")
    split = split or ("exact" if chosen == "adqn-rank" else "cwa")
    return Design(
        method=chosen,
        state=state,
        nodes=nodes,
        top_k=min(top_k, nodes),
        split=split,
        rank_version=rank_version if chosen == "adqn-rank" else 1,
    )


@dataclass(frozen=True)
class Course:
    """Everything that decides a training run's result."""

    scenario: Scenario
    method: str
    recipe: Recipe
    seed: int

    def __post_init__(self) -> None:
        _ = self.design, self.scenario.traced  # the trace then travels to remote env runners

    @property
    def design(self) -> Design:
        recipe = self.recipe
        return design_for(
            self.method,
            self.scenario,
            recipe.state,
            recipe.split,
            recipe.top_k,
            recipe.rank_version,
        )

    def describe(self) -> dict[str, Any]:
        return {
            "scenario": self.scenario.model_dump(mode="json"),
            "recipe": self.recipe.model_dump(mode="json"),
            "seed": self.seed,
        }
