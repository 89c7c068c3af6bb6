"""Whether an idle worker should take over a batch that is queued elsewhere."""

from collections.abc import Callable, Iterable, Iterator, Mapping

import numpy as np

from amco_ray.core.cluster_state import ClusterState
from amco_ray.core.open_task import SentBatch
from amco_ray.core.planning import make_plan
from amco_ray.core.queue import MANAGED
from amco_ray.core.queued_batch import by_turn
from amco_ray.core.rounding import shard_s
from amco_ray.core.task import Task, View

_WORTHWHILE = 0.1  # a take-over must save this share of the batch's time,
_LOAD_PENALTY = 1.0  # and this many times any load that it adds


class Takeovers:
    def __init__(self, cluster: ClusterState) -> None:
        self._cluster = cluster
        self.takers: dict[str, int] = {}
        """Who gets each batch that is being recalled."""

    def due(
        self,
        sent: Mapping[int, Mapping[str, SentBatch]],
        priced: Callable[[SentBatch], tuple[Task, View]],
    ) -> Iterator[SentBatch]:
        """Each queued batch that an idle worker would help to finish sooner."""
        queued = [
            (entry, batches[entry.id])
            for worker, batches in sent.items()
            for entry in self._cluster.workers[worker].queued
            if entry.id in batches
        ]
        self.takers = {e.id: self.takers[e.id] for e, _ in queued if e.id in self.takers}
        idle = set(self._cluster.idle_workers()) - set(self.takers.values()) if queued else None
        for entry, batch in sorted(queued, key=lambda pair: by_turn(pair[0])):
            if not idle:
                return
            if batch.task.queueing not in MANAGED or batch.task.suspects or batch.id in self.takers:
                continue
            part, view = priced(batch)
            # The view has the task's turn, so its wait includes this batch and any others after it.
            view.wait_s[batch.worker] -= entry.cost_s
            if (taker := best_taker(part, view, batch.worker, entry.cost_s, idle)) is not None:
                idle.remove(taker)
                self.takers[batch.id] = taker
                yield batch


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
