"""One task on its way through a station."""

import asyncio
import time
from collections.abc import AsyncIterator
from dataclasses import dataclass, field
from typing import Literal, NamedTuple

from amco_ray.core.open_task import OpenTask
from amco_ray.core.task import Plan
from amco_ray.service.messages import DrawRequest, EncodedImage

Outcome = Literal["ok", "refused", "expired", "failed", "cancelled", "unavailable", "invalid"]


class TaskError(Exception):
    def __init__(self, outcome: Outcome, message: str, retry_after_s: float = 1.0) -> None:
        super().__init__(message)
        self.outcome, self.retry_after_s = outcome, retry_after_s


class DrawnCrop(NamedTuple):
    position: int
    image: EncodedImage
    node: str
    helpers: tuple[str, ...]


@dataclass
class LiveTask:
    task: OpenTask
    order: DrawRequest
    plan: Plan
    policy: str
    log_row: dict[str, object]
    made: "asyncio.Queue[DrawnCrop | TaskError]" = field(default_factory=asyncio.Queue)
    makespan_s: float | None = None
    """Set when the task ends."""
    expiry: asyncio.TimerHandle | None = None
    last_error: str = "its process died or hung"

    @property
    def age_s(self) -> float:
        return time.monotonic() - self.task.arrived_at

    async def images(self) -> AsyncIterator[DrawnCrop]:
        """Each image as it comes back, in any order. Raises TaskError if the task fails."""
        for _ in self.order.seeds:
            made = await self.made.get()
            if isinstance(made, TaskError):
                raise made
            yield made
