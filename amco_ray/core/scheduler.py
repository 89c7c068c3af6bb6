"""One station's decisions, from a task's arrival until its last image is back.

The live station and the event-driven twin both drive this class. They bring the clock and the
transport.
"""

import itertools
import math
from typing import Protocol

import numpy as np

from amco_ray.core import admission, fairness
from amco_ray.core.cluster_state import ClusterState
from amco_ray.core.cost import Shape
from amco_ray.core.fairness import FairShareTracker, UserPriority
from amco_ray.core.helping import shortlist
from amco_ray.core.open_task import OpenTask, SentBatch
from amco_ray.core.planning import best_plan, make_plan
from amco_ray.core.queue import MANAGED, Queueing, WorkerReport
from amco_ray.core.queued_batch import QueuedBatch
from amco_ray.core.shared_queue import SharedQueue
from amco_ray.core.takeover import Takeovers
from amco_ray.core.task import PAPER_DEADLINE_PER_IMAGE_S, Plan, Task, View


class Transport(Protocol):
    """Carries messages to workers. None of these calls back before it returns."""

    def send(self, batch: SentBatch) -> None: ...

    def recall(self, batch: SentBatch) -> None:
        """Ask for the batch back, if it has not started."""

    def cancel(self, batch: SentBatch) -> None:
        """Stop the batch, started or not. No answer is wanted."""


class Scheduler:
    def __init__(
        self, station: int, nodes: int, transport: Transport, rng: np.random.Generator
    ) -> None:
        self.station = station
        self.cluster = ClusterState(nodes, rng)
        self._transport = transport
        self._users = FairShareTracker()
        self._serials = itertools.count()
        self._sent: dict[int, dict[str, SentBatch]] = {}  # unanswered batches, by worker
        self.shared = SharedQueue(self.cluster)
        self._held: dict[OpenTask, list[int]] = {}  # images that no worker that is up can draw
        self._takeovers = Takeovers(self.cluster)

    def open_task(
        self,
        task_id: str,
        images: int,
        shape: Shape,
        size_mbit: float,
        queueing: Queueing,
        now: float,
        deadline_s: float | None = None,
        deadline_per_image_s: float = PAPER_DEADLINE_PER_IMAGE_S,
        user: str = "",
    ) -> tuple[OpenTask, View]:
        """A task, and the view to plan it with. This sends nothing. Some worker must be able."""
        turn_at, max_yield_s = now, math.inf if queueing in MANAGED else None
        priority, image_s = UserPriority(), 0.0
        if queueing == "fair":
            per_image_s = self.cluster.prices(shape)[1][self.cluster.able_workers(shape)]
            image_s = len(per_image_s) / float((1 / per_image_s).sum())
            priority = self._users.priority(user, self.cluster.workers, image_s, now)
            turn_at += admission.patience_s(images - priority.credit, image_s)
        view = self.cluster.view(
            QueuedBatch("", task_id, images, shape, turn_at, max_yield_s=max_yield_s),
            size_mbit,
            now,
        )
        view = fairness.view_for(priority, view)
        deadline_s = deadline_s or admission.default_deadline_s(images, view, deadline_per_image_s)
        asked = Task(self.station, size_mbit, images, deadline_s)
        missing = set(range(images))
        task = OpenTask(task_id, asked, shape, queueing, now, turn_at, missing)
        task.max_yield_s, task.user, task.priority, task.image_s = (
            max_yield_s,
            user,
            priority,
            image_s,
        )
        return task, view

    def start_task(
        self, task: OpenTask, view: View, plan: Plan, now: float, admit: bool = True
    ) -> Plan:
        """Send the shards out, or raise Refused. The plan may change to meet the deadline."""
        if task.queueing in MANAGED and admit:
            plan = admission.admit(task.asked, view, plan, task.image_s, task.priority)
            task.max_yield_s = admission.max_yield_s(task.asked, plan)
            credit_s = admission.patience_s(task.priority.credit, task.image_s)
            task.turn_at = min(task.turn_at, task.arrived_at + task.max_yield_s - credit_s)
        images = list(range(task.asked.images))
        if task.queueing == "shared":
            self.shared.add(task, images)
            self.balance(now)
        else:
            self._send(task, images, plan, view, now)
        return plan

    def close_task(self, task: OpenTask) -> None:
        """Give up what is left of a task."""
        task.missing.clear()
        self._held.pop(task, None)
        self.shared.drop(task)
        for batch in self.batches():
            if batch.task is task:
                self._forget(batch)
                self._transport.cancel(batch)

    def batches(self) -> list[SentBatch]:
        return [batch for batches in self._sent.values() for batch in batches.values()]

    @property
    def busy(self) -> bool:
        return bool(self._sent or self._held or self.shared)

    def on_report(self, worker: int, report: WorkerReport, now: float) -> None:
        sent = (batch.as_queued() for batch in self._sent.get(worker, {}).values())
        self.cluster.apply_report(worker, report, sent, now)

    def on_batch_done(
        self, batch: SentBatch, report: WorkerReport, held_s: float, now: float
    ) -> bool:
        """A batch's images are back. False if they are no longer wanted."""
        if not self._forget(batch):
            return False
        line = self.cluster.workers[batch.worker]
        line.link_cost = line.link_cost.after_transfer(
            batch.size_mbit, now - batch.sent_at - held_s
        )
        self.on_report(batch.worker, report, now)
        batch.task.missing.difference_update(batch.images)
        return True

    def on_batch_recalled(self, batch: SentBatch, report: WorkerReport, now: float) -> None:
        """A recalled batch is back unstarted. Share it between its worker and the taker."""
        taker = self._takeovers.takers.get(batch.id, batch.worker)
        if self._forget(batch):
            self.on_report(batch.worker, report, now)
            plan = self._place(batch.task, batch.images, now, among=[batch.worker, taker])
            moved = (shard.images for shard in plan.shards if shard.worker != batch.worker)
            batch.task.taken_over += sum(moved)

    def on_pipeline_error(self, batch: SentBatch, report: WorkerReport, now: float) -> None:
        """The pipeline raised on this batch."""
        if self._forget(batch):
            self.on_report(batch.worker, report, now)
            batch.task.blame(batch)
            self._retry(batch.task, batch.images, now)

    def on_load_failed(self, batch: SentBatch, report: WorkerReport, now: float) -> bool:
        """The worker cannot load what the batch needs. False if no other can be asked."""
        task = batch.task
        if self._forget(batch):
            self.on_report(batch.worker, report, now)
            task.unable.add(batch.worker)
            if not self.cluster.able_workers(task.shape, task.unable):
                return False
            self._retry(task, batch.images, now)
        return True

    def on_worker_lost(self, worker: int, now: float, blame: bool) -> list[OpenTask]:
        """A worker is gone: plan its images again, and return the tasks that this touched.

        With `blame`, it died or hung in a way that the batch it was running could have caused.
        """
        running = self.cluster.workers[worker].running
        self.cluster.mark_down(worker)
        images: dict[OpenTask, list[int]] = {}
        for batch in list(self._sent.get(worker, {}).values()):
            self._forget(batch)
            self._transport.cancel(batch)
            images.setdefault(batch.task, []).extend(batch.images)
            if blame and running and running.id == batch.id:
                batch.task.blame(batch)
        for task, indices in images.items():
            self._retry(task, indices, now)
        return list(images)

    def balance(self, now: float) -> None:
        """Find work for idle workers. Call this after any news."""
        for task in [
            task for task in self._held if self.cluster.able_workers(task.shape, task.unable)
        ]:
            self._place(task, self._held.pop(task), now)
        for task, image, worker in self.shared.deal(now):
            self._send_batch(task, worker, [image], now)
        if self._sent:
            for batch in self._takeovers.due(
                self._sent, lambda b: self._part(b.task, len(b.images), now)
            ):
                self._transport.recall(batch)

    def _retry(self, task: OpenTask, images: list[int], now: float) -> None:
        if not task.breaks_pipelines:
            task.retried += len(images)
            self._place(task, images, now)

    def _place(
        self, task: OpenTask, images: list[int], now: float, among: list[int] | None = None
    ) -> Plan:
        """Place some images of a task that has started, for the earliest finish."""
        part, view = self._part(task, len(images), now)
        workers = view.up
        if not len(workers):
            self._held.setdefault(task, []).extend(images)
            return Plan((), np.inf)
        if task.suspects:
            # A task that may break pipelines gets one more worker to try, not all of them.
            others = [j for j in workers if j not in task.suspects] or list(workers)
            holding = [b.worker for b in self.batches() if b.task is task and b.worker in others]
            among = [min(holding or others, key=lambda j: view.wait_s[j] + view.whole_s[j])]
        chosen = np.intersect1d(among, workers) if among else workers
        plan = make_plan(part, view, chosen, "exact") if len(chosen) else best_plan(part, view)
        self._send(task, images, plan, view, now)
        return plan

    def _part(self, task: OpenTask, images: int, now: float) -> tuple[Task, View]:
        size_mbit = task.asked.size_mbit * images / task.asked.images
        entry = QueuedBatch(
            "", task.id, images, task.shape, task.turn_at, max_yield_s=task.max_yield_s
        )
        view = self.cluster.view(entry, size_mbit, now, task.unable)
        return task.asked._replace(images=images, size_mbit=size_mbit), fairness.view_for(
            task.priority, view
        )

    def _send(self, task: OpenTask, images: list[int], plan: Plan, view: View, now: float) -> None:
        remaining = iter(images)
        for shard in plan.shards:
            shard_images = list(itertools.islice(remaining, shard.images))
            size = int(view.batch[shard.worker])
            for start in range(0, shard.images, size):
                self._send_batch(task, shard.worker, shard_images[start : start + size], now)

    def _send_batch(self, task: OpenTask, worker: int, images: list[int], now: float) -> None:
        cluster, batch_id = self.cluster, f"{task.id}.{next(self._serials)}"
        setup_s, per_image_s, _ = cluster.prices(task.shape)
        batch_s = setup_s + len(images) * per_image_s
        batch = SentBatch(
            batch_id, task, worker, images, float(batch_s[worker]), now, bool(task.suspects)
        )
        if cluster.workers[worker].inventory.kind is not None and not task.suspects:
            helpers = shortlist(
                worker, task.shape, batch_s, cluster.workers, cluster.backlog_s(now)
            )
            batch = batch._replace(helpers=helpers)
        self._sent.setdefault(worker, {})[batch.id] = batch
        self.cluster.add_batch(worker, batch.as_queued(), now)
        self._transport.send(batch)

    def _forget(self, batch: SentBatch) -> bool:
        self._takeovers.takers.pop(batch.id, None)
        batches = self._sent.get(batch.worker, {})
        known = batches.pop(batch.id, None) is not None
        if known and not batches:
            del self._sent[batch.worker]
        return known
