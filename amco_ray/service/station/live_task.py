"""One request on its way through a station."""

import asyncio
import secrets
import time
from collections.abc import AsyncIterator, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

from amco_ray.core.open_task import OpenTask
from amco_ray.errors import Outcome, TaskError
from amco_ray.service.messages import BatchReply, DrawRequest
from amco_ray.service.station.preparation import PreparedRequest
from amco_ray.service.station.results import ImageResult, TaskSummary


def new_task_id() -> str:
    return f"req_{secrets.token_hex(8)}"


@dataclass(eq=False)
class LiveTask:
    """The one record of a request, from its plan until its last picture is finished.

    Its deadline and its make-span count from `arrived_at`, and so take in the decoding before the
    plan, and the pasting and encoding after the drawing.
    """

    prepared: PreparedRequest
    draw_request: DrawRequest
    """Without the pictures that an earlier try of its job has made."""
    picture_of_crop: list[int]
    """For each image of `draw_request`, the index of the picture that it is for."""
    scheduled: OpenTask
    """The scheduler's side of it."""
    arrived_at: float
    log_row: dict[str, Any]
    planned: TaskSummary

    outcome: Outcome | None = None
    """Set when it ends, and so is `ended_at`."""
    ended_at: float | None = None
    drawn_at: float | None = None
    """When its last batch came back."""
    last_compute_s: float = 0.0
    last_transfer_s: float = 0.0
    last_error: str = "its process died or hung"
    finished_crops: int = 0
    _crops: dict[int, dict[int, ImageResult]] = field(default_factory=dict)
    _drawn: "asyncio.Queue[list[ImageResult]]" = field(default_factory=asyncio.Queue)
    _results: "asyncio.Queue[ImageResult | TaskError | None]" = field(default_factory=asyncio.Queue)

    @property
    def id(self) -> str:
        return self.scheduled.id

    @property
    def makespan_s(self) -> float:
        """So far, if it has not ended."""
        return (self.ended_at or time.monotonic()) - self.arrived_at

    @property
    def unfinished_crops(self) -> int:
        return len(self.picture_of_crop) - self.finished_crops

    def summary(self) -> TaskSummary:
        return replace(self.planned, makespan_s=self.makespan_s)

    async def results(self) -> AsyncIterator[ImageResult]:
        """Each picture as it is finished, in any order. Raises TaskError if the task fails."""
        while result := await self._results.get():
            if isinstance(result, TaskError):
                raise result
            yield result

    # What the station calls.

    def add_crops(self, positions: Sequence[int], reply: BatchReply, node: str) -> None:
        """Take in a batch. A picture whose crops are all back goes on to be finished."""
        for position, image in zip(positions, reply.images, strict=True):
            picture = self.picture_of_crop[position]
            crops = self._crops.setdefault(picture, {})
            crops[position] = ImageResult(
                index=picture,
                data=image.data,
                size=self.prepared.edits[picture].frame,
                seed=self.draw_request.seeds[position],
                node=node,
                flagged=image.flagged,
                helpers=tuple(name for name, _ in reply.helpers),
                warnings=image.warnings,
            )
            if len(crops) == self.prepared.crops_of(picture):
                del self._crops[picture]
                self._drawn.put_nowait([crops[each] for each in sorted(crops)])

    async def finish_pictures(self) -> None:
        """Paste and encode each picture once it is drawn, until all are finished."""
        while self.unfinished_crops:
            crops = await self._drawn.get()
            self._results.put_nowait(await self.prepared.finish(crops))
            self.finished_crops += len(crops)

    def close(self, outcome: Outcome, problem: str) -> None:
        self.outcome = outcome
        self.ended_at = time.monotonic()
        self._results.put_nowait(None if outcome == "ok" else TaskError(outcome, problem))
