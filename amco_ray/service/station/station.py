"""A live station: the scheduler on a real clock, with real workers behind it."""

import asyncio
import hmac
import logging
import time
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from amco_ray.core.admission import Refused
from amco_ray.core.cluster_state import ClusterState
from amco_ray.core.open_task import OpenTask, SentBatch
from amco_ray.core.scheduler import Scheduler
from amco_ray.core.task import Plan, View
from amco_ray.service.config import ServiceConfig
from amco_ray.service.messages import (
    BatchReply,
    DrawRequest,
    Heartbeat,
    Membership,
    Node,
    WorkerApi,
    WorkerProfile,
)
from amco_ray.service.station.catalogue import Catalogue
from amco_ray.service.station.live_task import DrawnCrop, LiveTask, Outcome, TaskError
from amco_ray.service.station.metrics import Metrics
from amco_ray.service.station.task_log import TaskLog
from amco_ray.service.station.worker_client import WorkerClient

logger = logging.getLogger("ray.serve")
_BITS_PER_PIXEL = {"png": 12, "jpeg": 3, "webp": 8}  # typical of generated images


class Station:
    """All methods run on one event loop."""

    def __init__(
        self,
        name: str,
        config: ServiceConfig,
        membership: Membership,
        connect: Callable[[str], WorkerApi],
    ) -> None:
        self.name, self.config, self.membership, self._connect = name, config, membership, connect
        index = [node.name for node in membership.nodes].index(name)
        self.scheduler = Scheduler(index, 0, self, np.random.default_rng())
        self.links: list[WorkerClient] = []
        self.planner = membership.policy.load()
        self.metrics = Metrics(lambda: self.cluster, self.links, lambda: self.planner)
        self.task_log = TaskLog(config.log_dir, name)
        self._live_tasks: dict[str, LiveTask] = {}
        self.head_up = True
        self.metrics.watch("head_up", "1 if the head answers this station.", lambda: self.head_up)
        self.catalogue = Catalogue([], False)
        self._rescan: asyncio.Future[Any] | None = None
        self._alarm: asyncio.TimerHandle | None = None
        self.follow(membership)

    @property
    def cluster(self) -> ClusterState:
        for link in self.links:
            link.catch_up()
        return self.scheduler.cluster

    def node(self, name: str) -> Node:
        return next(node for node in self.membership.nodes if node.name == name)

    def user_id(self, user: str) -> str:
        """All that is ever kept of who asked."""
        return hmac.digest(self.membership.user_hash_key, user.encode(errors="replace"), "sha256")[
            :8
        ].hex()

    def follow(self, membership: Membership) -> None:
        """Take up new nodes, and a new policy. Tasks in progress keep their plans."""
        if membership.serial < self.membership.serial:
            return
        if membership.policy != self.membership.policy:
            self.planner = membership.policy.load()
        self.membership = membership
        self.scheduler.cluster.grow(len(membership.nodes))
        for node in membership.nodes[len(self.links) :]:
            self.links.append(WorkerClient(len(self.links), node.name, self._connect, self))

    async def close(self) -> None:
        for link in self.links:
            link.close()
        await self.task_log.close()

    @property
    def ready(self) -> bool:
        return len(self.cluster.up_workers()) > 0

    async def look_up(self, model: str | None = None, loras: Sequence[str] = ()) -> Catalogue:
        """For a new name, the workers look at their disks. Raises TaskError if none is up."""
        if not self.ready:
            raise TaskError("unavailable", "no worker is up")
        if self.config.has_folders and not self.catalogue.knows(model, loras):
            await self.rescan()
        return self.catalogue

    async def rescan(self) -> None:
        """Callers share one, so a flood of wrong names costs the workers little."""
        if not self._rescan or self._rescan.done():
            up = self.scheduler.cluster.up_workers()
            self._rescan = asyncio.gather(*(self.links[worker].rescan() for worker in up))
        await asyncio.shield(self._rescan)

    def check_room(self, images: int) -> None:
        """A quick refusal, for before any picture is decoded."""
        cluster, limit = self.cluster, self.config.limits.queued_images
        own = sum(len(live.task.missing) for live in self._live_tasks.values())
        queued = max(own, cluster.queued_images())
        if queued and queued + images > limit:
            wait_s = cluster.backlog_s(time.monotonic()).mean() * images / queued
            message = f"{queued} images are queued, and the limit is {limit}"
            raise TaskError("refused", message, float(wait_s))

    def draft(
        self, task_id: str, order: DrawRequest, deadline_s: float | None, user: str = ""
    ) -> tuple[OpenTask, View]:
        """A task and its view, with nothing sent yet."""
        if not self.cluster.able_workers(order.shape):
            needs = " and ".join(repr(name) for name in (order.model, *order.shape.loras))
            raise TaskError("unavailable", f"no worker that is up has {needs}")
        images = len(order.seeds)
        bits = images * order.width * order.height * _BITS_PER_PIXEL[order.output_format]
        bits += sum(8 * (len(each.image) + len(each.mask or b"")) for each in order.sources)
        return self.scheduler.open_task(
            task_id,
            images,
            order.shape,
            bits / 1e6,
            self.planner.queueing,
            time.monotonic(),
            deadline_s,
            self.config.deadline_per_image_s,
            user,
        )

    def submit(
        self,
        task_id: str,
        order: DrawRequest,
        deadline_s: float | None,
        user: str,
        again: bool = False,
    ) -> LiveTask:
        """Plan a task and send it out, or raise TaskError. Call `end` if it is abandoned."""
        self.check_room(len(order.seeds))
        task, view = self.draft(task_id, order, deadline_s, user)
        plan = self.planner.plan(task.asked, view)
        self.metrics.decided(time.monotonic() - task.arrived_at)
        row = self.task_log.describe(task, view, self.scheduler.cluster)
        live = self._live_tasks[task_id] = LiveTask(task, order, plan, self.planner.name, row)
        try:
            live.plan = self.scheduler.start_task(task, view, plan, time.monotonic())
        except Refused as refusal:
            if again:  # a job that waits is one task, however often it asks
                del self._live_tasks[task_id]
            self.end(live, "refused")
            raise TaskError("refused", str(refusal), refusal.retry_after_s) from None
        self._set_alarm()
        logger.info("request %s: planned %s", task_id, self.shards_of(live.plan))
        late = f"the deadline of {task.asked.deadline_s:.3g} s passed"
        live.expiry = asyncio.get_running_loop().call_later(
            task.asked.deadline_s, self.end, live, "expired", late
        )
        return live

    def end(self, live: LiveTask, outcome: Outcome, problem: str = "") -> None:
        """The first call decides the outcome; later ones do nothing."""
        if self._live_tasks.pop(live.task.id, None) is None:
            return
        live.makespan_s = live.age_s
        if live.expiry:
            live.expiry.cancel()
        if outcome != "ok":
            self.scheduler.close_task(live.task)
            live.made.put_nowait(TaskError(outcome, problem))
        self.metrics.ended(live, outcome)
        self.task_log.add(live, outcome)
        logger.info("request %s: %s after %.3f s", live.task.id, outcome, live.makespan_s)

    def shards_of(self, plan: Plan) -> dict[str, int]:
        return {self.links[shard.worker].name: shard.images for shard in plan.shards}

    # The scheduler's transport.

    def send(self, batch: SentBatch) -> None:
        order = self._live_tasks[batch.task.id].order.part(batch.images)
        helpers = {each.worker: self.membership.nodes[each.worker] for each in batch.helpers}
        self.links[batch.worker].send(batch, order, helpers)

    def recall(self, batch: SentBatch) -> None:
        self.links[batch.worker].recall(batch)

    def cancel(self, batch: SentBatch) -> None:
        self.links[batch.worker].cancel(batch)

    # What the links call.

    @property
    def busy(self) -> bool:
        return bool(self._live_tasks)

    def on_heartbeat(self, worker: int, heartbeat: Heartbeat, at: float) -> None:
        if heartbeat.stalled:
            profile, running = self.links[worker].profile, heartbeat.report.running
            remote = bool(profile and profile.remote)
            # A remote server may just be busy, so it is waited for if nobody else can do its work.
            if not (remote and running) or self.scheduler.cluster.able_workers(
                running.shape, [worker]
            ):
                self.on_lost(worker, blame=not remote)
                return
        self.scheduler.on_report(worker, heartbeat.report, at)
        self._balance()

    def on_profile(self, worker: int, profile: WorkerProfile) -> None:
        inventory = (
            profile.inventory if self.config.helpers else profile.inventory._replace(kind=None)
        )
        self.scheduler.cluster.set_inventory(worker, inventory)
        # What a node has read in a model's files comes before what a server's names suggest.
        profiles = sorted((k.profile for k in self.links if k.profile), key=lambda p: p.remote)
        self.catalogue = Catalogue(profiles, has_default=bool(self.config.model))

    def on_reply(self, batch: SentBatch, reply: BatchReply) -> None:
        now, live = time.monotonic(), self._live_tasks.get(batch.task.id)
        if live is None:
            return
        if reply.outcome == "recalled":
            self.scheduler.on_batch_recalled(batch, reply.report, now)
        elif reply.outcome == "server_unavailable":
            self.on_lost(batch.worker, blame=False)
        elif reply.outcome == "pipeline_error":
            live.last_error = reply.error
            self.scheduler.on_pipeline_error(batch, reply.report, now)
            self._fail_if_it_breaks_pipelines(live)
        elif reply.outcome in ("load_failed", "lora_mismatch"):
            if not self.scheduler.on_load_failed(batch, reply.report, now):
                self.end(
                    live, "failed" if reply.outcome == "load_failed" else "invalid", reply.error
                )
        elif reply.outcome == "cancelled":
            self.end(live, "expired", "the deadline passed while this was queued")
        elif self.scheduler.on_batch_done(batch, reply.report, reply.held_s, now):
            node = self.links[batch.worker].name
            for position, image in zip(batch.images, reply.images, strict=True):
                live.made.put_nowait(DrawnCrop(position, image, node, tuple(dict(reply.helpers))))
            self.metrics.made(node, live.order.model, len(batch.images), reply.helpers)
            if not batch.task.missing:
                transfer_s = max(0.0, now - batch.sent_at - reply.held_s)
                self.metrics.completed(live, reply.compute_s, transfer_s)
                self.end(live, "ok")
        self._balance()

    def on_lost(self, worker: int, blame: bool) -> None:
        for task in self.scheduler.on_worker_lost(worker, time.monotonic(), blame):
            self._fail_if_it_breaks_pipelines(self._live_tasks[task.id])

    def _balance(self) -> None:
        if self.scheduler.busy:
            self.scheduler.balance(time.monotonic())
            self._set_alarm()

    def _set_alarm(self) -> None:
        if self._alarm:
            self._alarm.cancel()
        if due_at := self.scheduler.shared.due_at:
            self._alarm = asyncio.get_running_loop().call_later(
                due_at - time.monotonic(), self._balance
            )

    def _fail_if_it_breaks_pipelines(self, live: LiveTask) -> None:
        if live.task.breaks_pipelines:
            problem = f"this request broke the pipeline, and is not retried: {live.last_error}"
            self.end(live, "failed", problem)
