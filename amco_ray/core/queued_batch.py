"""The one record of a batch in a worker's queue, as stations send it and workers report it."""

import math
from typing import NamedTuple

from amco_ray.core.cost import LinkCost, Shape


class HelperCandidate(NamedTuple):
    """A worker that may be asked for help with a batch."""

    worker: int
    ratio: float
    """Its time for the batch over that of the batch's owner."""
    link_cost: LinkCost
    """Between it and the owner, as the station estimates it."""


class QueuedBatch(NamedTuple):
    """One batch that waits or runs at a worker.

    Machines' clocks differ. So in a message its two times count from the moment of sending, and
    whoever receives it moves them onto their own clock with `shifted`.
    """

    id: str
    task_id: str
    images: int
    shape: Shape
    turn_s: float
    """The time by which its queue is sorted. For a running batch, this is when it started."""
    expires_s: float = math.inf
    """Its task's deadline."""
    max_overtaken_s: float | None = None
    """How long it may let later batches go first, to spare a load.

    None asks for other services' plain rules: strict order, and evicting the least recent model.
    """
    user: str = ""
    helpers: tuple[HelperCandidate, ...] = ()
    cost_s: float = 0.0
    """Its predicted time. Loads are included only once it is running."""

    @property
    def started_at(self) -> float:
        """When it started, if it is running."""
        return self.turn_s

    @property
    def uses_service_rules(self) -> bool:
        """Whether the service's own rules apply to it, and not other services' plain ones.

        It may then run early to meet its deadline, and its load evicts the least used model.
        """
        return self.max_overtaken_s is not None

    def shifted(self, by_s: float, cost_s: float | None = None) -> "QueuedBatch":
        """A copy on a clock that reads `by_s` more, with a new cost if one is given."""
        # `_replace` would take three times as long, and every report calls this for every batch.
        return QueuedBatch(
            self.id,
            self.task_id,
            self.images,
            self.shape,
            self.turn_s + by_s,
            self.expires_s + by_s,
            self.max_overtaken_s,
            self.user,
            self.helpers,
            self.cost_s if cost_s is None else cost_s,
        )


def by_turn(batch: QueuedBatch) -> tuple[float, str]:
    """The key that sorts a queue."""
    return batch.turn_s, batch.id
