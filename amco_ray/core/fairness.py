"""Fair turns: a user with little work open goes ahead of one with much.

The light user's turn moves forward, and the heavy one's stays. So a lone user loses nothing, and a
flood cannot age its way back in front.
"""

from collections import defaultdict
from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from amco_ray.core.task import View
from amco_ray.core.worker_state import WorkerState

_SHARE = 0.3  # of a user's open work, which counts as part of their next task
_MOST_IMAGES = 32  # of credit; all light users then have the same, and keep their order
_PRESENT_IMAGES = 100  # a user counts as present for this many image-times after being seen
_MOST_USERS = 64
_FLOOD_TASKS, _FLOOD_IMAGES = 8, 1  # open at once: in all, and for each worker
_LASTS_IMAGES = 20  # a flood is over this many image-times after its user last added to it
_FLOOD_BATCH = 2


class UserPriority(NamedTuple):
    credit: float = 0.0
    """The task takes its turn as if it had so many images fewer."""
    outranked: bool = False
    """Its user is flooding, and others are present who will go first."""
    beneath: float = 0.0
    """The images of others' floods, which it need not wait for."""


def view_for(priority: UserPriority, view: View) -> View:
    """A flood runs in small batches, since one that has begun holds up everyone.

    Others' policies see less of it, so that they do not narrow their plans for its sake.
    """
    if priority.outranked:
        return replace(view, batch=view.batch.clip(max=_FLOOD_BATCH))
    if priority.beneath:
        ahead_s = np.minimum(view.backlog_s, view.wait_s)
        return replace(view, backlog_s=ahead_s, tasks=view.tasks.clip(max=1), load=view.load / 2)
    return view


class FairShareTracker:
    """Workers' reports name each batch's user, so work counts wherever it arrived."""

    def __init__(self) -> None:
        self._seen_at: dict[str, float] = {}
        self._flooded_at: dict[str, float] = {}

    def priority(
        self, user: str, workers: Sequence[WorkerState], image_s: float, now: float
    ) -> UserPriority:
        if not user:
            return UserPriority()
        tasks: dict[str, dict[str, float]] = defaultdict(lambda: defaultdict(float))
        for line in workers:
            for entry in filter(None, (line.running, *line.queued)):
                tasks[entry.user][entry.task] += entry.cost_s / line.cost.per_image_s
        tasks.pop("", None)
        # One request, however large, is no flood: its own size already sets its turn.
        extra = {name: sum(own.values()) - max(own.values()) for name, own in tasks.items()}
        flooding = [
            name
            for name, own in tasks.items()
            if len(own) >= _FLOOD_TASKS and extra[name] > _FLOOD_IMAGES * len(workers)
        ]
        self._seen_at = _recent(self._seen_at, [*tasks, user], now, _PRESENT_IMAGES * image_s)
        flooding += [user] * (user in self._flooded_at and user in tasks)
        floods = self._flooded_at = _recent(
            self._flooded_at, flooding, now, _LASTS_IMAGES * image_s
        )

        credit = min(_SHARE * (max(extra.values(), default=0) - extra.get(user, 0)), _MOST_IMAGES)
        if user in floods:
            return UserPriority(credit, outranked=bool(self._seen_at.keys() - floods.keys()))
        beneath = sum(sum(tasks[name].values()) for name in floods if name in tasks)
        return UserPriority(_MOST_IMAGES if beneath else credit, beneath=beneath)


def _recent(
    times: dict[str, float], names: list[str], now: float, keep_s: float
) -> dict[str, float]:
    latest = sorted((times | dict.fromkeys(names, now)).items(), key=lambda pair: -pair[1])
    return {name: at for name, at in latest[:_MOST_USERS] if now - at < keep_s}
