"""Whether an idle worker should take over a batch that is queued elsewhere."""

from collections.abc import Callable, Iterable, Iterator, Mapping

import numpy as np

from amco_ray.core.cluster_state import ClusterState
from amco_ray.core.open_task import SentBatch, TakeoverAttempt
from amco_ray.core.planning import make_plan
from amco_ray.core.queue import QUEUEINGS_WITH_ADMISSION
from amco_ray.core.queued_batch import QueuedBatch, by_turn
from amco_ray.core.rounding import shard_s
from amco_ray.core.task import Plan, Task, View

_MIN_SAVED_SHARE = 0.1  # a take-over must save this share of the batch's time,
_LOAD_PENALTY = 1.0  # plus this many times any load time that it adds

SentBatches = Mapping[int, Mapping[str, SentBatch]]
"""A station's unanswered batches, by worker and then by id."""


class Takeovers:
    """One station's take-overs: it picks the batches to recall, and remembers who is to get each.

    The idle worker that gets a recalled batch, or part of it, is its taker.
    """

    def __init__(self, cluster: ClusterState) -> None:
        self._cluster = cluster
        self.takers: dict[str, int] = {}
        """The taker of each batch that is being recalled, by the batch's id."""

    def batches_to_recall(
        self, sent: SentBatches, as_task: Callable[[SentBatch], tuple[Task, View]]
    ) -> Iterator[SentBatch]:
        """Each queued batch that an idle worker would help to finish sooner.

        `as_task` gives a batch as a task of its own, with the view to plan it with.
        """
        waiting = self._still_queued(sent)
        # A batch that has started cannot come back, so its taker is free again.
        self.takers = {
            queued.id: self.takers[queued.id] for queued, _ in waiting if queued.id in self.takers
        }
        if not waiting:
            return
        idle = set(self._cluster.idle_workers()) - set(self.takers.values())
        for queued, batch in waiting:
            if not idle:
                return
            if (
                batch.task.queueing not in QUEUEINGS_WITH_ADMISSION
                or batch.task.suspects
                or batch.id in self.takers
            ):
                continue
            untried = [
                worker
                for worker in idle
                if self._attempt(batch, worker) not in batch.task.takeovers_in_vain
            ]
            if not untried:
                continue
            part, view = as_task(batch)
            # The view has the task's turn, so its wait includes this batch and any others after it.
            view.wait_s[batch.worker] -= queued.cost_s
            taker = best_taker(part, view, batch.worker, queued.cost_s, untried)
            if taker is not None:
                idle.remove(taker)
                self.takers[batch.id] = taker
                yield batch

    def record_result(self, batch: SentBatch, taker: int, plan: Plan) -> None:
        """Note how a recalled batch was planned again.

        If nothing moved, that taker is not tried again until the owner starts another batch. Other
        stations' turns shift with each report's delay, so two reports may disagree again and again.
        """
        moved = sum(shard.images for shard in plan.shards if shard.worker != batch.worker)
        batch.task.taken_over += moved
        if not moved:
            batch.task.takeovers_in_vain.add(self._attempt(batch, taker))

    def _attempt(self, batch: SentBatch, taker: int) -> TakeoverAttempt:
        running = self._cluster.workers[batch.worker].running
        return TakeoverAttempt(batch.worker, taker, running.id if running else None)

    def _still_queued(self, sent: SentBatches) -> list[tuple[QueuedBatch, SentBatch]]:
        """The sent batches that have not started, by turn, each as queued and as sent."""
        waiting = [
            (queued, batches[queued.id])
            for worker, batches in sent.items()
            for queued in self._cluster.workers[worker].queued
            if queued.id in batches
        ]
        return sorted(waiting, key=lambda pair: by_turn(pair[0]))


def best_taker(
    part: Task, view: View, owner: int, cost_s: float, idle: Iterable[int]
) -> int | None:
    """The idle worker with which `owner` should share a batch. None if none would save enough.

    `part` and `view` are for the batch alone, as if it were not queued at `owner`.
    """
    per_image_s = view.whole_s / part.images
    penalty_s = _LOAD_PENALTY * np.maximum(view.loads.load_s - view.loads.load_s[owner], 0)
    first_image_s = view.wait_s + view.setup_s + per_image_s + penalty_s
    taker = min(idle, key=lambda worker: first_image_s[worker])
    if not np.isfinite(view.wait_s[taker]):
        return None
    unshared_s = view.wait_s[owner] + shard_s(
        part.images, view.setup_s[owner], per_image_s[owner], view.max_batch[owner]
    )
    shared_s = make_plan(part, view, np.array([owner, taker]), "exact").makespan_s
    if shared_s + penalty_s[taker] < unshared_s - _MIN_SAVED_SHARE * cost_s:
        return taker
    return None
