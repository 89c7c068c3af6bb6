"""An env runner that plays whole episodes at the simulator's own speed."""

from collections.abc import Iterable
from typing import Any

import numpy as np
from ray.rllib.env.multi_agent_env_runner import MultiAgentEnvRunner

from amco_ray.policy.network import Layer
from amco_ray.training.course import Course
from amco_ray.training.rollout import SHARED_MODULE, Rollout, roll_out, station_id


def module_ids(course: Course) -> list[str]:
    """The names of the course's RLModules: one for each station, or one that they all share."""
    design = course.design
    if design.shared:
        return [SHARED_MODULE]
    return [station_id(station) for station in range(design.nodes)]


def layers_of(course: Course, weights: dict[str, dict[str, Any]]) -> list[Layer]:
    """The evaluation networks in a MultiRLModule's state, with the modules' weights stacked."""

    def stacked(name: str) -> np.ndarray:
        return np.stack([weights[module][f"evaluation.{name}"] for module in module_ids(course)])

    # The linear layers have the even indices, since a ReLU follows each hidden one.
    indices = range(0, 2 * len(course.recipe.hidden) + 1, 2)
    return [Layer(stacked(f"{index}.weight"), stacked(f"{index}.bias")) for index in indices]


class EpisodeRunner(MultiAgentEnvRunner):
    """An env runner that plays episodes in the simulator directly, without stepping the env.

    Stepping the env through an RLModule costs hundreds of times more than the step itself. `play`
    instead runs the modules' weights through the same inference code that serves them. It keeps no
    state, so any runner gives the same episode.
    """

    def play(self, numbers: Iterable[int], layers: list[Layer], explore: float) -> list[Rollout]:
        course: Course = self.config.env_config["course"]
        policy = course.design.build(layers)
        return [roll_out(course, number, policy, explore) for number in numbers]
