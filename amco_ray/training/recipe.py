"""Recipes: how to train. Importing this loads neither Ray nor torch."""

from pathlib import Path
from typing import Any, Literal

from pydantic import Field, NonNegativeInt, PositiveFloat, PositiveInt

from amco_ray.assets import RECIPES
from amco_ray.core.task import SplitterName
from amco_ray.errors import UserError
from amco_ray.files.settings import Settings, find_settings, nearest, read_settings, validate
from amco_ray.policy.candidates import RankVersion
from amco_ray.policy.states import StateName
from amco_ray.sim.scenario import EventScenario, SlottedScenario


class Recipe(Settings):
    state: StateName
    reward: Literal["makespan", "regret"]
    hidden: tuple[PositiveInt, ...]
    episodes: PositiveInt
    episodes_per_step: PositiveInt
    updates_per_step: PositiveInt
    warmup_updates: NonNegativeInt
    batch_size: PositiveInt
    replay_size: PositiveInt
    learning_rate: PositiveFloat
    final_learning_rate: PositiveFloat
    gamma: float = Field(ge=0, lt=1)
    target_sync_updates: PositiveInt
    final_explore: float = Field(ge=0, le=1)
    explore_updates: PositiveInt | None
    validation_episodes: NonNegativeInt
    split: SplitterName | None = None
    rank_version: RankVersion = 3
    top_k: PositiveInt = 3
    env_runners: NonNegativeInt = 0
    learners: NonNegativeInt = 0

    @property
    def total_updates(self) -> int:
        steps = -(-self.episodes // self.episodes_per_step)
        return max(1, steps * self.updates_per_step - self.warmup_updates)

    def explore(self, updates: int) -> float:
        """The chance of a random action, which falls in a straight line from 1."""
        progress = min(1.0, updates / (self.explore_updates or self.total_updates / 2))
        return 1 - progress * (1 - self.final_explore)


def load_recipe(source: str | Path = "fast", /, **settings: Any) -> Recipe:
    """Keys that a file leaves out take their values from `fast`."""
    values = read_settings(RECIPES / "fast.yaml", "recipe")
    values |= read_settings(find_settings(source, RECIPES, "recipe"), "recipe")
    return validate(Recipe, values | settings, source)


def sort_settings(settings: dict[str, Any]) -> tuple[dict[str, Any], dict[str, Any]]:
    """The recipe's keys, and the scenario's."""
    known = [*Recipe.model_fields, *SlottedScenario.model_fields, *EventScenario.model_fields]
    if unknown := [key for key in settings if key not in known]:
        raise UserError(f"--set: unknown key {unknown[0]!r}; {nearest(unknown[0], known)}")
    own = {key: value for key, value in settings.items() if key in Recipe.model_fields}
    return own, {k: v for k, v in settings.items() if k not in own}
