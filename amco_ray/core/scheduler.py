"""One station's decisions, from a task's arrival until its last image is back."""

import itertools
import math
from collections.abc import Collection
from typing import Protocol

import numpy as np

from amco_ray.core import admission, fairness
from amco_ray.core.cluster_state import ClusterState
from amco_ray.core.cost import Shape
from amco_ray.core.fairness import FairShareTracker, UserPriority
from amco_ray.core.helping import helper_candidates
from amco_ray.core.open_task import OpenTask, SentBatch
from amco_ray.core.planning import make_plan
from amco_ray.core.queue import QUEUEINGS_WITH_ADMISSION, Queueing, WorkerReport
from amco_ray.core.queued_batch import HelperCandidate, QueuedBatch
from amco_ray.core.shared_queue import SharedQueue
from amco_ray.core.takeover import Takeovers
from amco_ray.core.task import PAPER_DEADLINE_PER_IMAGE_S, Plan, Task, View
from amco_ray.core.warming import workers_to_warm

_TURN_GAP_S = 0.1  # more than the error of a turn that is carried onto a worker's clock


class Transport(Protocol):
    """The scheduler's way of sending messages to workers.

    None of these methods may call the scheduler back before it returns.
    """

    def send(self, batch: SentBatch) -> None:
        """Queue the batch at its worker."""

    def recall(self, batch: SentBatch) -> None:
        """Ask for the batch back, if it has not started."""

    def cancel(self, batch: SentBatch) -> None:
        """Stop the batch, started or not. No answer is wanted."""

    def suggest(self, worker: int, shape: Shape) -> None:
        """Tell the worker that the shape's model is in demand. No answer is wanted."""


class Scheduler:
    """One station's scheduler: it admits tasks, sends out their batches, and moves or retries them.

    The live station and the twin both drive it, and bring the clock and the transport. They call
    `new_task`, plan with the view that it returns, and call `start_task`. Then they pass on each
    event to an `on_…` method, and call `balance`.
    """

    def __init__(
        self, station: int, nodes: int, transport: Transport, rng: np.random.Generator
    ) -> None:
        self.station = station
        self.cluster = ClusterState(nodes, rng)
        self.shared_queue = SharedQueue(self.cluster)
        """Only for the baseline whose workers pull from one queue. Otherwise it stays empty."""
        self._transport = transport
        self._fair_share = FairShareTracker()
        self._takeovers = Takeovers(self.cluster)
        self._batch_numbers = itertools.count()
        self._sent: dict[int, dict[str, SentBatch]] = {}  # unanswered batches, by worker and id
        self._unplaced: dict[OpenTask, list[int]] = {}  # images that no worker that is up can draw

    def new_task(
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
        goes_first: bool = False,
        unable: Collection[int] = (),
    ) -> tuple[OpenTask, View]:
        """Make a task's record, and the view to plan it with. This sends nothing.

        At least one worker besides those `unable` must be able to draw the shape. An infinite
        deadline is none. With `goes_first`, it takes its turn before its user's other tasks.
        """
        image_s = 0.0
        priority = UserPriority()
        turn_at = now
        if queueing == "fair":
            image_s = self.typical_image_s(shape)
            priority = self._fair_share.priority(user, self.cluster.workers, image_s, now)
            # Small tasks get earlier turns, and a light user's task takes that of a smaller one.
            turn_at += admission.turn_delay_s(images - priority.turn_discount_images, image_s)
        if goes_first:
            priority = priority._replace(goes_first=True)
            turn_at = self._turn_before_users_tasks(turn_at, user)
        elif shape.graph:
            turn_at = self._turn_after_equal_graphs(turn_at, user, shape, images)
        # How long later batches may go first, to spare a model's load. It has no bound until
        # admission sets one. None is for queues that keep strictly to their order.
        max_overtaken_s = math.inf if queueing in QUEUEINGS_WITH_ADMISSION else None
        as_one_batch = QueuedBatch(
            id="",
            task_id=task_id,
            images=images,
            shape=shape,
            turn_s=turn_at,
            max_overtaken_s=max_overtaken_s,
        )
        view = self.cluster.view(as_one_batch, size_mbit, now, unable)
        view = fairness.adjust_view(view, priority)
        if not deadline_s:
            deadline_s = admission.default_deadline_s(images, view, deadline_per_image_s)
        task = OpenTask(
            id=task_id,
            policy_task=Task(self.station, size_mbit, images, deadline_s),
            shape=shape,
            queueing=queueing,
            opened_at=now,
            turn_at=turn_at,
            missing=set(range(images)),
            unable=set(unable),
            max_overtaken_s=max_overtaken_s,
            user=user,
            priority=priority,
            can_lend_turn=not goes_first,
            image_s=image_s,
        )
        return task, view

    def start_task(
        self, task: OpenTask, view: View, plan: Plan, now: float, admit: bool = True
    ) -> Plan:
        """Send the shards out, or raise Refused. The plan may change to meet the deadline."""
        if task.queueing in QUEUEINGS_WITH_ADMISSION and admit:
            plan = self._admit(task, view, plan)
        images = list(range(task.policy_task.images))
        if task.queueing == "shared":
            self.shared_queue.add(task, images)
            self.balance(now)
        else:
            self._send_plan(task, images, plan, view, now)
        for worker in workers_to_warm(task.shape.model, view, self.cluster.workers):
            self._transport.suggest(worker, task.shape)
        return plan

    def close_task(self, task: OpenTask) -> None:
        """Give up what is left of a task, and cancel its batches."""
        task.missing.clear()
        self.suspend_task(task)

    def suspend_task(self, task: OpenTask) -> None:
        """Cancel a task's batches, and send no more until `resume_task`."""
        self._unplaced.pop(task, None)
        self.shared_queue.drop(task)
        for batch in self.batches():
            if batch.task is task:
                self._forget(batch)
                self._transport.cancel(batch)

    def resume_task(self, task: OpenTask, now: float) -> None:
        """Send a suspended task's missing images out again, unless it still breaks pipelines."""
        self._retry(task, sorted(task.missing), now)

    def batches(self) -> list[SentBatch]:
        """Every batch that has been sent and not answered."""
        return [batch for batches in self._sent.values() for batch in batches.values()]

    @property
    def busy(self) -> bool:
        """Whether any of this station's tasks still has images out or waiting."""
        return bool(self._sent or self._unplaced or self.shared_queue)

    def on_report(self, worker: int, report: WorkerReport, now: float) -> None:
        sent = [batch.as_queued() for batch in self._sent.get(worker, {}).values()]
        self.cluster.apply_report(worker, report, sent, now)

    def on_batch_done(
        self, batch: SentBatch, report: WorkerReport, held_s: float, now: float
    ) -> bool:
        """A batch's images are back. False if they are no longer wanted.

        `held_s` is how long the worker had the batch. The rest of its round trip was on the link.
        """
        if not self._forget(batch):
            return False
        state = self.cluster.workers[batch.worker]
        transfer_s = now - batch.sent_at - held_s
        state.link_cost = state.link_cost.after_transfer(batch.size_mbit, transfer_s)
        self.on_report(batch.worker, report, now)
        batch.task.record_success(batch)
        return True

    def on_batch_recalled(self, batch: SentBatch, report: WorkerReport, now: float) -> None:
        """A recalled batch is back unstarted. Share it between its worker and the taker."""
        taker = self._takeovers.takers.get(batch.id, batch.worker)
        if self._forget(batch):
            self.on_report(batch.worker, report, now)
            plan = self._replan(batch.task, batch.images, now, preferred=[batch.worker, taker])
            self._takeovers.record_result(batch, taker, plan)

    def on_pipeline_error(self, batch: SentBatch, report: WorkerReport, now: float) -> None:
        """The pipeline raised on this batch. Retry it, unless its task keeps doing that."""
        if self._forget(batch):
            self.on_report(batch.worker, report, now)
            batch.task.record_failure(batch)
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
        lost_images: dict[OpenTask, list[int]] = {}
        for batch in list(self._sent.get(worker, {}).values()):
            self._forget(batch)
            self._transport.cancel(batch)
            lost_images.setdefault(batch.task, []).extend(batch.images)
            if blame and running and running.id == batch.id:
                batch.task.record_failure(batch)
        for task, images in lost_images.items():
            self._retry(task, images, now)
        return list(lost_images)

    def balance(self, now: float) -> None:
        """Find work for idle workers. Call this after any report, reply or loss."""
        for task in list(self._unplaced):
            if self.cluster.able_workers(task.shape, task.unable):
                self._replan(task, self._unplaced.pop(task), now)
        for task, image, worker in self.shared_queue.assign(now):
            self._send_batch(task, worker, [image], now)
        if self._sent:
            self._start_takeovers(now)

    def typical_image_s(self, shape: Shape) -> float:
        """The harmonic mean of the able workers' times for one image."""
        per_image_s = self.cluster.prices(shape).per_image_s[self.cluster.able_workers(shape)]
        return len(per_image_s) / float((1 / per_image_s).sum())

    def _turn_before_users_tasks(self, turn_at: float, user: str) -> float:
        """A turn just before that of the user's earliest waiting task, which lends its place.

        While other users wait, each task lends its place only once, or those might wait for ever.
        """
        running = {worker.running.id for worker in self.cluster.workers if worker.running}
        waiting = [batch.task for batch in self.batches() if batch.id not in running]
        lenders = [task for task in waiting if task.user == user]
        other_users_wait = len(lenders) < len(waiting)
        if other_users_wait:
            lenders = [task for task in lenders if task.can_lend_turn]
        if not lenders:
            return turn_at
        lender = min(lenders, key=lambda task: task.turn_at)
        if other_users_wait:
            lender.can_lend_turn = False
        return min(turn_at, lender.turn_at - _TURN_GAP_S)

    def _turn_after_equal_graphs(
        self, turn_at: float, user: str, shape: Shape, images: int
    ) -> float:
        """A turn after those of the user's open graphs of the same shape and size.

        They then keep their order, even if the estimate that sets a turn has changed between them.
        """
        for batch in self.batches():
            task = batch.task
            if task.user == user and task.shape == shape and task.policy_task.images == images:
                turn_at = max(turn_at, task.turn_at + _TURN_GAP_S)
        return turn_at

    def _admit(self, task: OpenTask, view: View, plan: Plan) -> Plan:
        """Raise Refused, or else bring the task's turn forward as far as its deadline needs."""
        plan = admission.admit(task.policy_task, view, plan, task.image_s, task.priority)
        task.max_overtaken_s = admission.max_overtaken_s(task.policy_task, plan)
        discount_s = admission.turn_delay_s(task.priority.turn_discount_images, task.image_s)
        latest_turn_at = task.opened_at + task.max_overtaken_s - discount_s
        task.turn_at = min(task.turn_at, latest_turn_at)
        return plan

    def _start_takeovers(self, now: float) -> None:
        def as_task(batch: SentBatch) -> tuple[Task, View]:
            return self._part_of(batch.task, len(batch.images), now)

        for batch in self._takeovers.batches_to_recall(self._sent, as_task):
            self._transport.recall(batch)

    def _retry(self, task: OpenTask, images: list[int], now: float) -> None:
        if not task.breaks_pipelines:
            task.retried += len(images)
            self._replan(task, images, now)

    def _replan(
        self, task: OpenTask, images: list[int], now: float, preferred: list[int] | None = None
    ) -> Plan:
        """Send some images of a started task to where they will finish first.

        Only the `preferred` workers are used, if any of them is up. If no worker can draw the
        images, they wait for `balance` to find one.
        """
        part, view = self._part_of(task, len(images), now)
        workers = view.up
        if not len(workers):
            self._unplaced.setdefault(task, []).extend(images)
            return Plan((), np.inf)
        if task.suspects:
            preferred = [self._trial_worker(task, view)]
        if preferred:
            preferred_and_up = np.intersect1d(preferred, workers)
            if len(preferred_and_up):
                workers = preferred_and_up
        plan = make_plan(part, view, workers, "exact")
        self._send_plan(task, images, plan, view, now)
        return plan

    def _trial_worker(self, task: OpenTask, view: View) -> int:
        """The one worker to try next with a task that may break pipelines, sparing the others.

        If possible, it is one that has not failed on the task and already has some of it.
        """
        candidates = [worker for worker in view.up if worker not in task.suspects] or list(view.up)
        already_used = [
            batch.worker
            for batch in self.batches()
            if batch.task is task and batch.worker in candidates
        ]
        finish_s = view.wait_s + view.whole_s
        return min(already_used or candidates, key=lambda worker: finish_s[worker])

    def _part_of(self, task: OpenTask, images: int, now: float) -> tuple[Task, View]:
        """So many of a task's images as a task of their own, and the view to plan them with."""
        size_mbit = task.policy_task.size_mbit * images / task.policy_task.images
        as_one_batch = QueuedBatch(
            id="",
            task_id=task.id,
            images=images,
            shape=task.shape,
            turn_s=task.turn_at,
            max_overtaken_s=task.max_overtaken_s,
        )
        view = self.cluster.view(as_one_batch, size_mbit, now, task.unable)
        part = task.policy_task._replace(images=images, size_mbit=size_mbit)
        return part, fairness.adjust_view(view, task.priority)

    def _send_plan(
        self, task: OpenTask, images: list[int], plan: Plan, view: View, now: float
    ) -> None:
        """Deal the images out to the plan's shards, and send each shard as one or more batches."""
        remaining = iter(images)
        for shard in plan.shards:
            shard_images = list(itertools.islice(remaining, shard.images))
            max_batch = int(view.max_batch[shard.worker])
            for start in range(0, shard.images, max_batch):
                self._send_batch(task, shard.worker, shard_images[start : start + max_batch], now)

    def _send_batch(self, task: OpenTask, worker: int, images: list[int], now: float) -> None:
        prices = self.cluster.prices(task.shape)
        batch_s = prices.setup_s + len(images) * prices.per_image_s
        helpers: tuple[HelperCandidate, ...] = ()
        if self.cluster.workers[worker].inventory.helper_group is not None and not task.suspects:
            helpers = helper_candidates(
                worker, task.shape, batch_s, self.cluster.workers, self.cluster.backlog_s(now)
            )
        batch = SentBatch(
            id=f"{task.id}.{next(self._batch_numbers)}",
            task=task,
            worker=worker,
            images=images,
            cost_s=float(batch_s[worker]),
            sent_at=now,
            helpers=helpers,
        )
        if task.suspects:
            task.batches_on_trial.add(batch.id)
        self._sent.setdefault(worker, {})[batch.id] = batch
        self.cluster.add_batch(worker, batch.as_queued(), now)
        self._transport.send(batch)

    def _forget(self, batch: SentBatch) -> bool:
        """Stop waiting for a batch. False if it had already been answered or given up."""
        self._takeovers.takers.pop(batch.id, None)
        batches = self._sent.get(batch.worker, {})
        if batch.id not in batches:
            return False
        del batches[batch.id]
        if not batches:
            del self._sent[batch.worker]
        return True
