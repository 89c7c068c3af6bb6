"""An env runner that plays whole episodes at the simulator's own speed."""

from collections.abc import Iterable
from typing import Any

import numpy as np
from ray.rllib.env.multi_agent_env_runner import MultiAgentEnvRunner

from amco_ray.policy.network import Layer
from amco_ray.training.course import Course
from amco_ray.training.rollout import SHARED_MODULE, Rollout, roll_out, station_id


def module_ids(course: Course) -> list[str]:
    design = course.design
    return [SHARED_MODULE] if design.shared else [station_id(s) for s in range(design.nodes)]


def layers_of(course: Course, weights: dict[str, dict[str, Any]]) -> list[Layer]:
    """The evaluation networks in a MultiRLModule's state."""

    def stacked(name: str) -> np.ndarray:
        return np.stack([weights[module][f"evaluation.{name}"] for module in module_ids(course)])

    positions = range(0, 2 * len(course.recipe.hidden) + 1, 2)  # a ReLU sits between each two
    return [Layer(stacked(f"{at}.weight"), stacked(f"{at}.bias")) for at in positions]


class EpisodeRunner(MultiAgentEnvRunner):
    """Stepping the env through an RLModule costs hundreds of times more than the step itself.

    `play` instead runs the env's engine with the modules' weights, through the inference code
    that also serves them. It keeps no state, so any runner gives the same episode.
    """

    def play(self, numbers: Iterable[int], layers: list[Layer], explore: float) -> list[Rollout]:
        course: Course = self.config.env_config["course"]
        policy = course.design.build(layers)
        return [roll_out(course, number, policy, explore) for number in numbers]
