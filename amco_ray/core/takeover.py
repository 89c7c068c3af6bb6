"""Whether an idle worker should take over a batch that is queued elsewhere."""

from collections.abc import Iterable

import numpy as np

from amco_ray.core.planning import make_plan
from amco_ray.core.rounding import shard_s
from amco_ray.core.task import Task, View

_WORTHWHILE = 0.1  # a take-over must save this share of the batch's time,
_LOAD_PENALTY = 1.0  # and this many times any load that it adds


def best_taker(part: Task, view: View, own: int, cost_s: float, idle: Iterable[int]) -> int | None:
    """`view` is for the batch alone, as if it were not queued at its `own` worker."""
    per_image_s = view.whole_s / part.images
    added_s = _LOAD_PENALTY * np.maximum(view.loads.load_s - view.loads.load_s[own], 0)
    taker = min(idle, key=lambda j: view.wait_s[j] + view.setup_s[j] + per_image_s[j] + added_s[j])
    staying_s = view.wait_s[own] + shard_s(
        part.images, view.setup_s[own], per_image_s[own], view.batch[own]
    )
    if not np.isfinite(view.wait_s[taker]):
        return None
    shared_s = make_plan(part, view, np.array([own, taker]), "exact").makespan_s
    return taker if shared_s + added_s[taker] < staying_s - _WORTHWHILE * cost_s else None
