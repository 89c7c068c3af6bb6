"""A course, which is what one run trains: a scenario, a method, a recipe and a seed."""

from dataclasses import dataclass
from typing import Any

from amco_ray.core.task import SplitterName
from amco_ray.errors import UserError
from amco_ray.policy.candidates import RankVersion
from amco_ray.policy.file import METHODS, Design, Method
from amco_ray.policy.per_station import MAX_ADQN_NODES
from amco_ray.policy.states import StateName
from amco_ray.sim.scenario import EventScenario, Scenario
from amco_ray.training.recipe import Recipe


def usual_method(scenario: Scenario) -> Method:
    """The method that is trained if none is named."""
    return "adqn-rank" if isinstance(scenario, EventScenario) else "adqn"


def design_for(
    method: str,
    scenario: Scenario,
    state: StateName,
    split: SplitterName | None,
    top_k: int,
    rank_version: RankVersion,
) -> Design:
    """The design of the policy to train. Raises UserError if it cannot suit the scenario."""
    if method not in METHODS:
        raise UserError(f"cannot train {method!r}; choose from {', '.join(METHODS)}")
    known_method: Method = METHODS[METHODS.index(method)]
    nodes = scenario.node_count
    if known_method == "adqn" and nodes > MAX_ADQN_NODES:
        raise UserError(
            f"adqn has an output for each of the 2^{nodes} - 1 subsets of {nodes} nodes, and takes "
            f"at most {MAX_ADQN_NODES} nodes; use adqn-rank, which takes any number"
        )
    if (
        known_method != "adqn-rank"
        and isinstance(scenario, EventScenario)
        and scenario.random_nodes
    ):
        raise UserError(f"{method} needs one fixed cluster; only adqn-rank takes random_nodes")
    split = split or ("exact" if known_method == "adqn-rank" else "cwa")
    return Design(
        method=known_method,
        state=state,
        nodes=nodes,
        top_k=min(top_k, nodes),
        split=split,
        rank_version=rank_version if known_method == "adqn-rank" else 1,
    )


@dataclass(frozen=True)
class Course:
    """Everything that decides a training run's result."""

    scenario: Scenario
    method: str
    recipe: Recipe
    seed: int

    def __post_init__(self) -> None:
        # Refuse a method that does not suit the scenario, before any work is done.
        _ = self.design
        # Read any trace now. The scenario keeps it, and so carries it to remote env runners.
        _ = self.scenario.traced

    @property
    def design(self) -> Design:
        return design_for(
            self.method,
            self.scenario,
            state=self.recipe.state,
            split=self.recipe.split,
            top_k=self.recipe.top_k,
            rank_version=self.recipe.rank_version,
        )

    def describe(self) -> dict[str, Any]:
        """The settings as JSON values, for a policy file or a checkpoint's index."""
        return {
            "scenario": self.scenario.model_dump(mode="json"),
            "recipe": self.recipe.model_dump(mode="json"),
            "seed": self.seed,
        }
