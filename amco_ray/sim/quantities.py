"""Scenario values that may be one number, a range, or a list with an entry for each node."""

from typing import Annotated, Any

import numpy as np
from pydantic import Field, PlainSerializer, PlainValidator, PositiveFloat, model_validator

from amco_ray.files.settings import Settings


class Range(Settings):
    """Written as one number, as `[min, max]` or as `{min: …, max: …}`."""

    min: float = Field(ge=0)
    max: float = Field(ge=0)

    @model_validator(mode="before")
    @classmethod
    def _from_short_form(cls, value: Any) -> Any:
        if isinstance(value, list | tuple):
            if len(value) != 2:
                raise ValueError(f"a range is [min, max], not {list(value)}")
            return {"min": value[0], "max": value[1]}
        return value if isinstance(value, dict | Range) else {"min": value, "max": value}

    @model_validator(mode="after")
    def _ordered(self) -> "Range":
        if self.min > self.max:
            raise ValueError(f"min {self.min:g} is above max {self.max:g}")
        return self

    def draw(self, rng: np.random.Generator, count: int) -> np.ndarray:
        return rng.uniform(self.min, self.max, count)


class PositiveRange(Range):
    min: PositiveFloat
    max: PositiveFloat


def _per_node(value: Any) -> PositiveRange | tuple[float, ...]:
    if not isinstance(value, list | tuple):
        return PositiveRange.model_validate(value)
    if not value:
        raise ValueError("the list is empty")
    return tuple(PositiveRange(min=each, max=each).min for each in value)


PerNode = Annotated[
    PositiveRange | tuple[float, ...],
    PlainValidator(_per_node),
    PlainSerializer(lambda value: list(value) if isinstance(value, tuple) else value.model_dump()),
]


def spread(value: PositiveRange | tuple[float, ...], nodes: int) -> np.ndarray:
    """A list as it is; a range in even steps from the first node to the last."""
    return np.array(value) if isinstance(value, tuple) else np.linspace(value.min, value.max, nodes)


def count_nodes(nodes: int | None, lists: dict[str, object], default: int) -> int:
    counts = {key: len(value) for key, value in lists.items() if isinstance(value, tuple)}
    counts |= {"nodes": nodes} if nodes else {}
    if len(set(counts.values())) > 1:
        said = ", ".join(f"{key} gives {count}" for key, count in counts.items())
        raise ValueError(f"the number of nodes is unclear: {said}")
    return next(iter(counts.values()), default)
