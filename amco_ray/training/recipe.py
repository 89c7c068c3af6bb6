"""Recipes: how to train. Importing this loads neither Ray nor torch."""

import math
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
    """The hyperparameters of a training run. A step plays some episodes, and then makes updates."""

    state: StateName
    """What a station's own network sees. adqn-rank has features of its own."""
    reward: Literal["makespan", "regret"]
    hidden: tuple[PositiveInt, ...]
    """The widths of the hidden layers."""
    episodes: PositiveInt
    episodes_per_step: PositiveInt
    updates_per_step: PositiveInt
    warmup_updates: NonNegativeInt
    """So many of the first updates are skipped, while the replay buffers fill."""
    batch_size: PositiveInt
    replay_size: PositiveInt
    learning_rate: PositiveFloat
    final_learning_rate: PositiveFloat
    gamma: float = Field(ge=0, lt=1)
    target_sync_updates: PositiveInt
    final_explore: float = Field(ge=0, le=1)
    """The chance of a random action, once it has stopped falling."""
    explore_updates: PositiveInt | None
    """The updates over which that chance falls. None is the first half of the run."""
    validation_episodes: NonNegativeInt
    """Each step's weights play so many episodes, and the best are kept. 0 keeps the last."""
    split: SplitterName | None = None
    """None is the method's usual splitter."""
    rank_version: RankVersion = 3
    top_k: PositiveInt = 3
    """How many workers sm-coedge uses for each task."""
    env_runners: NonNegativeInt = 0
    """How many Ray actors play the episodes. With 0, the training process plays them."""
    learners: NonNegativeInt = 0
    """How many Ray actors make the updates. With 0, the training process makes them."""

    @property
    def actor_cpus(self) -> int:
        """The CPUs that Ray must have for the remote env runners and learners."""
        return self.env_runners + self.learners

    @property
    def total_updates(self) -> int:
        steps = math.ceil(self.episodes / self.episodes_per_step)
        return max(1, steps * self.updates_per_step - self.warmup_updates)

    def explore(self, updates: int) -> float:
        """The chance of a random action after so many updates. It falls linearly from 1."""
        progress = min(1.0, updates / (self.explore_updates or self.total_updates / 2))
        return 1 - progress * (1 - self.final_explore)


def load_recipe(source: str | Path = "fast", /, **settings: Any) -> Recipe:
    """Load a built-in recipe or a YAML file, with `settings` in place of its own values.

    Keys that a file leaves out take their values from `fast`.
    """
    values = read_settings(RECIPES / "fast.yaml", "recipe")
    values |= read_settings(find_settings(source, RECIPES, "recipe"), "recipe")
    return validate(Recipe, values | settings, source)


def sort_settings(settings: dict[str, Any]) -> tuple[dict[str, Any], dict[str, Any]]:
    """Split the settings of `--set` into the recipe's and the scenario's."""
    known = [*Recipe.model_fields, *SlottedScenario.model_fields, *EventScenario.model_fields]
    if unknown := [key for key in settings if key not in known]:
        raise UserError(f"--set: unknown key {unknown[0]!r}; {nearest(unknown[0], known)}")
    recipe_settings = {key: value for key, value in settings.items() if key in Recipe.model_fields}
    scenario_settings = {key: settings[key] for key in settings if key not in recipe_settings}
    return recipe_settings, scenario_settings
