"""Scenario values that may be one number, a range, or a list with an entry for each node."""

from typing import Annotated, Any

import numpy as np
from pydantic import Field, PlainSerializer, PlainValidator, PositiveFloat, model_validator

from amco_ray.files.settings import Settings


class Range(Settings):
    """A span of values. It is written as one number, as `[min, max]` or as `{min: …, max: …}`."""

    min: float = Field(ge=0)
    max: float = Field(ge=0)

    @model_validator(mode="before")
    @classmethod
    def _from_short_form(cls, value: Any) -> Any:
        if isinstance(value, list | tuple):
            if len(value) != 2:
                raise ValueError(f"a range is [min, max], not {list(value)}")
            return {"min": value[0], "max": value[1]}
        if isinstance(value, dict | Range):
            return value
        return {"min": value, "max": value}

    @model_validator(mode="after")
    def _check_order(self) -> "Range":
        if self.min > self.max:
            raise ValueError(f"min {self.min:g} is above max {self.max:g}")
        return self

    def draw(self, rng: np.random.Generator, count: int) -> np.ndarray:
        """So many values, each drawn uniformly from the range."""
        return rng.uniform(self.min, self.max, count)

    def draw_one(self, rng: np.random.Generator) -> float:
        return float(self.draw(rng, 1)[0])

    def draw_whole(self, rng: np.random.Generator) -> int:
        """One whole number from the range, which includes both of its ends."""
        return int(rng.integers(int(self.min), int(self.max) + 1))


class PositiveRange(Range):
    """A range that lies above zero."""

    min: PositiveFloat
    max: PositiveFloat


def _parse_per_node(value: Any) -> PositiveRange | tuple[float, ...]:
    if not isinstance(value, list | tuple):
        return PositiveRange.model_validate(value)
    if not value:
        raise ValueError("the list is empty")
    # Each entry is checked as a range of one value would be, and so gets the same errors.
    return tuple(PositiveRange(min=entry, max=entry).min for entry in value)


def _dump_per_node(value: PositiveRange | tuple[float, ...]) -> Any:
    return list(value) if isinstance(value, tuple) else value.model_dump()


PerNode = Annotated[
    PositiveRange | tuple[float, ...],
    PlainValidator(_parse_per_node),
    PlainSerializer(_dump_per_node),
]
"""A positive value for each node: a list of them, or a range. Here `[a, b]` is always a list."""


def node_values(value: PerNode, nodes: int) -> np.ndarray:
    """Each node's value. A range is spread in even steps from the first node to the last."""
    if isinstance(value, tuple):
        return np.array(value)
    return np.linspace(value.min, value.max, nodes)


def count_nodes(nodes: int | None, values_by_key: dict[str, PerNode], default: int) -> int:
    """The number of nodes, on which `nodes` and the length of every list must agree."""
    counts = {key: len(value) for key, value in values_by_key.items() if isinstance(value, tuple)}
    if nodes:
        counts["nodes"] = nodes
    if len(set(counts.values())) > 1:
        conflict = ", ".join(f"{key} gives {count}" for key, count in counts.items())
        raise ValueError(f"the number of nodes is unclear: {conflict}")
    return next(iter(counts.values()), default)
