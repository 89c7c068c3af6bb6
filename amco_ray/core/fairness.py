"""Fair turns: a user with little work open goes ahead of one with much.

The light user's turn moves forward, and the heavy one's stays. So a lone user loses nothing, and a
flood cannot age its way back in front.
"""

from collections import defaultdict
from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from amco_ray.core.line import Line
from amco_ray.core.task import View

_SHARE = 0.3  # of a user's open work, which counts as part of their next task
_MOST_IMAGES = 32  # of credit; all light users then have the same, and keep their order
_PRESENT_IMAGES = 100  # a user counts as present for this many image-times after being seen
_MOST_USERS = 64
_FLOOD_IMAGES = 2  # for each worker
_FLOOD_BATCH = 2


class Standing(NamedTuple):
    credit: float = 0.0
    """The task takes its turn as if it had so many images fewer."""
    outranked: bool = False
    """Its user is flooding, and others are present who will go first."""
    beneath: float = 0.0
    """The images of others' floods, which it need not wait for."""


def view_for(standing: Standing, view: View) -> View:
    """A flood runs in small batches, since one that has begun holds up everyone.

    Others' policies see less of it, so that they do not narrow their plans for its sake.
    """
    if standing.outranked:
        return replace(view, batch=view.batch.clip(max=_FLOOD_BATCH))
    if standing.beneath:
        ahead_s = np.minimum(view.backlog_s, view.wait_s)
        return replace(view, backlog_s=ahead_s, tasks=view.tasks.clip(max=1), load=view.load / 2)
    return view


class Users:
    """Workers' reports name each batch's user, so work counts wherever it arrived."""

    def __init__(self) -> None:
        self._seen_at: dict[str, float] = {}

    def standing(self, user: str, lines: Sequence[Line], image_s: float, now: float) -> Standing:
        if not user:
            return Standing()
        tasks: dict[str, dict[str, float]] = defaultdict(lambda: defaultdict(float))
        for line in lines:
            for entry in filter(None, (line.running, *line.queued)):
                tasks[entry.user][entry.task] += entry.cost_s / line.cost.per_image_s
        # One request, however large, is no flood: its own size already sets its turn.
        extra = {name: sum(own.values()) - max(own.values()) for name, own in tasks.items() if name}
        seen = self._seen_at | dict.fromkeys([*extra, user], now)
        recent = sorted(seen.items(), key=lambda pair: -pair[1])[:_MOST_USERS]
        self._seen_at = {name: at for name, at in recent if now - at < _PRESENT_IMAGES * image_s}

        own, lightest = extra.get(user, 0.0), min(extra.get(name, 0.0) for name in self._seen_at)
        credit = min(_SHARE * (max(extra.values(), default=0.0) - own), _MOST_IMAGES)
        flood = _FLOOD_IMAGES * len(lines)
        beneath = sum(each for each in extra.values() if each - own > flood)
        return Standing(credit, own - lightest > flood, beneath)
