"""What a request gives back: its pictures, and an account of how they were made."""

from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any, NamedTuple

from amco_ray.pictures.picture import Size


@dataclass(frozen=True)
class ImageResult:
    """One finished picture of a request. In a job's record its data is left out."""

    index: int
    data: bytes
    size: Size
    seed: int
    node: str
    flagged: bool = False
    """Whether the safety checker blacked it out."""
    crops: int = 1
    """How many images the model drew for it."""
    helpers: tuple[str, ...] = ()
    warnings: tuple[str, ...] = ()


@dataclass(frozen=True)
class PlannedShard:
    """The images that a plan gives to one node."""

    node: str
    images: int


class RunningPart(NamedTuple):
    """Where a prompt is running now."""

    node: str
    step: str
    """The title of the graph's node that it is at."""


@dataclass(frozen=True)
class TaskSummary:
    """How a task was planned, and how long it has taken."""

    id: str
    model: str
    policy: str
    plan: tuple[PlannedShard, ...]
    predicted_makespan_s: float
    makespan_s: float
    deadline_s: float
    """0 if it has none."""
    rendered_size: str
    emulated: bool
    warnings: tuple[str, ...]


def in_order(results: Iterable[ImageResult]) -> list[ImageResult]:
    return sorted(results, key=lambda result: result.index)


def amco_object(summary: TaskSummary, results: list[ImageResult]) -> dict[str, Any]:
    """What a reply says under `amco`, about these of its task's pictures."""
    warnings = [*summary.warnings, *(warning for result in results for warning in result.warnings)]
    images = [
        {
            "index": result.index,
            "node": result.node,
            "seed": result.seed,
            "flagged": result.flagged,
            "crops": result.crops,
            "helpers": list(result.helpers),
        }
        for result in results
    ]
    return vars(summary) | {
        "plan": [vars(shard) for shard in summary.plan],
        "images": images,
        "warnings": list(dict.fromkeys(warnings)),
    }
