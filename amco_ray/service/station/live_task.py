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
from amco_ray.service.station.preparation import DrawnImage, PreparedRequest
from amco_ray.service.station.results import ImageResult, TaskSummary


def new_task_id() -> str:
    return f"req_{secrets.token_hex(8)}"


@dataclass(eq=False)
class LiveTask:
    """The station's record of a request, from its plan until its last picture is finished.

    Its make-span, and any deadline that its caller set, count from `arrived_at`. So they take in
    the decoding before the plan, and the pasting and encoding after the drawing.
    """

    prepared: PreparedRequest
    draw_request: DrawRequest
    """Without the pictures that an earlier try of its job has made."""
    picture_of_image: list[int]
    """For each image of `draw_request`, the index of the picture that it is for."""
    open_task: OpenTask
    """The scheduler's record of it."""
    arrived_at: float
    log_row: dict[str, Any]
    initial_summary: TaskSummary

    outcome: Outcome | None = None
    """Set when it ends, and so is `ended_at`."""
    ended_at: float | None = None
    drawn_at: float | None = None
    """When its last batch came back."""
    last_compute_s: float = 0.0
    last_transfer_s: float = 0.0
    last_error: str = "its process died or hung"
    finished_images: int = 0
    _drawn_images: dict[int, dict[int, DrawnImage]] = field(default_factory=dict)
    """By their pictures, and then by their positions in `draw_request`."""
    _drawn_pictures: "asyncio.Queue[int]" = field(default_factory=asyncio.Queue)
    _results: "asyncio.Queue[ImageResult | TaskError | None]" = field(default_factory=asyncio.Queue)

    @property
    def id(self) -> str:
        return self.open_task.id

    @property
    def makespan_s(self) -> float:
        """So far, if it has not ended."""
        return (self.ended_at or time.monotonic()) - self.arrived_at

    @property
    def unfinished_images(self) -> int:
        return len(self.picture_of_image) - self.finished_images

    def summary(self) -> TaskSummary:
        return replace(self.initial_summary, makespan_s=self.makespan_s)

    async def results(self) -> AsyncIterator[ImageResult]:
        """Each picture as it is finished, in any order. Raises TaskError if the task fails."""
        while result := await self._results.get():
            if isinstance(result, TaskError):
                raise result
            yield result

    # What the station calls.

    def add_images(self, positions: Sequence[int], reply: BatchReply, node: str) -> None:
        """Take in a batch. A picture whose images are all back goes on to be assembled."""
        helpers = tuple(name for name, _ in reply.helpers)
        for position, encoded in zip(positions, reply.images, strict=True):
            picture = self.picture_of_image[position]
            images = self._drawn_images.setdefault(picture, {})
            images[position] = DrawnImage(encoded, self.draw_request.seeds[position], node, helpers)
            if len(images) == self.prepared.images_for(picture):
                self._drawn_pictures.put_nowait(picture)

    async def assemble_pictures(self) -> None:
        """Paste and encode each picture once it is drawn, until all are finished."""
        while self.unfinished_images:
            picture = await self._drawn_pictures.get()
            images = [image for _, image in sorted(self._drawn_images.pop(picture).items())]
            self._results.put_nowait(await self.prepared.assemble_picture(picture, images))
            self.finished_images += len(images)

    def close(self, outcome: Outcome, problem: str) -> None:
        self.outcome = outcome
        self.ended_at = time.monotonic()
        self._results.put_nowait(None if outcome == "ok" else TaskError(outcome, problem))
