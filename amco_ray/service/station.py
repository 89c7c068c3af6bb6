"""A live station: the scheduler on a real clock, with real workers behind it."""

import asyncio
import contextlib
import logging
import time
from collections.abc import Callable

import numpy as np

from amco_ray.core.admission import Refused
from amco_ray.core.queue import Report
from amco_ray.core.scheduler import Batch, Job, Scheduler
from amco_ray.core.task import Plan, View
from amco_ray.service.config import ServiceConfig
from amco_ray.service.flight import Flight, Made, Outcome, TaskError
from amco_ray.service.link import Call, WorkerLink
from amco_ray.service.messages import Order, Profile, Reply, Roll
from amco_ray.service.metrics import Metrics
from amco_ray.service.recorder import Recorder

logger = logging.getLogger("ray.serve")
_AWAKE_S, _DOZE_S = 30.0, 4.0
_BITS_PER_PIXEL = {"png": 12, "jpeg": 3, "webp": 8}  # typical of generated images


class Station:
    """All methods run on one event loop."""

    def __init__(
        self, name: str, config: ServiceConfig, roll: Roll, connect: Callable[[str], Call]
    ) -> None:
        self.name, self.config, self.roll, self._connect = name, config, roll, connect
        index = [member.name for member in roll.members].index(name)
        self.scheduler = Scheduler(index, 0, self, np.random.default_rng())
        self.links: list[WorkerLink] = []
        self.planner = roll.policy.load()
        self.metrics = Metrics(self)
        self.recorder = Recorder(config.log_dir, name)
        self._flights: dict[str, Flight] = {}
        self._wanted_at, self._woken = -_AWAKE_S, asyncio.Event()
        self.follow(roll)

    def wake(self) -> bool:
        """Keep the view fresh for a while. True if it was not."""
        dozing, self._wanted_at = self._dozing(), time.monotonic()
        self._woken.set()
        return dozing

    def _dozing(self) -> bool:
        return not self._flights and time.monotonic() > self._wanted_at + _AWAKE_S

    def follow(self, roll: Roll) -> None:
        """Take up new members, and a new policy. Tasks in flight keep their plans."""
        if roll.serial < self.roll.serial:
            return
        if roll.policy != self.roll.policy:
            self.planner = roll.policy.load()
        self.roll = roll
        self.scheduler.outlook.grow(len(roll.members))
        for member in roll.members[len(self.links) :]:
            call = self._connect(member.name)
            self.links.append(WorkerLink(len(self.links), member.name, call, self))

    async def close(self) -> None:
        for link in self.links:
            link.close()
        await self.recorder.close()

    @property
    def ready(self) -> bool:
        return len(self.scheduler.outlook.up()) > 0

    def profile(self) -> Profile:
        """What the workers run. Raises TaskError if none is up."""
        for worker in self.scheduler.outlook.up():
            if profile := self.links[worker].profile:
                return profile
        raise TaskError("unavailable", "no worker is up")

    def check_room(self, images: int) -> None:
        """A quick refusal, for before any picture is decoded."""
        outlook, limit = self.scheduler.outlook, self.config.limits.queued_images
        own = sum(len(flight.job.missing) for flight in self._flights.values())
        queued = max(own, outlook.queued_images())
        if queued and queued + images > limit:
            wait_s = outlook.backlog_s(time.monotonic()).mean() * images / queued
            message = f"{queued} images are queued, and the limit is {limit}"
            raise TaskError("refused", message, float(wait_s))

    def draft(self, task_id: str, order: Order, deadline_s: float | None) -> tuple[Job, View]:
        """A job and its view, with nothing sent yet."""
        self.wake()
        self.profile()
        images = len(order.seeds)
        bits = images * order.width * order.height * _BITS_PER_PIXEL[order.output_format]
        bits += sum(8 * (len(each.image) + len(each.mask or b"")) for each in order.sources)
        return self.scheduler.open(
            task_id,
            images,
            order.shape,
            bits / 1e6,
            self.planner.queueing,
            time.monotonic(),
            deadline_s,
            self.config.deadline_per_image_s,
        )

    def submit(self, task_id: str, order: Order, deadline_s: float | None) -> Flight:
        """Plan a task and send it out, or raise TaskError. Call `end` if it is abandoned."""
        self.check_room(len(order.seeds))
        job, view = self.draft(task_id, order, deadline_s)
        plan = self.planner.plan(job.task, view)
        self.metrics.decided(time.monotonic() - job.arrived_at)
        row = self.recorder.describe(job, view, self.scheduler.outlook)
        flight = self._flights[task_id] = Flight(job, order, plan, self.planner.name, row)
        try:
            flight.plan = self.scheduler.start(job, view, plan, time.monotonic())
        except Refused as refusal:
            self.end(flight, "refused")
            raise TaskError("refused", str(refusal), refusal.retry_after_s) from None
        logger.info("request %s: planned %s", task_id, self.shards_of(flight.plan))
        late = f"the deadline of {job.task.deadline_s:.3g} s passed"
        flight.expiry = asyncio.get_running_loop().call_later(
            job.task.deadline_s, self.end, flight, "expired", late
        )
        return flight

    def end(self, flight: Flight, outcome: Outcome, problem: str = "") -> None:
        """The first call decides the outcome; later ones do nothing."""
        if self._flights.pop(flight.job.id, None) is None:
            return
        flight.makespan_s = flight.age_s
        if flight.expiry:
            flight.expiry.cancel()
        if outcome != "ok":
            self.scheduler.close(flight.job)
            flight.made.put_nowait(TaskError(outcome, problem))
        self.metrics.ended(flight, outcome)
        self.recorder.add(flight, outcome)
        logger.info("request %s: %s after %.3f s", flight.job.id, outcome, flight.makespan_s)

    def shards_of(self, plan: Plan) -> dict[str, int]:
        return {self.links[shard.worker].name: shard.images for shard in plan.shards}

    # The scheduler's transport.

    def send(self, batch: Batch) -> None:
        self.links[batch.worker].send(batch, self._flights[batch.job.id].order.part(batch.images))

    def recall(self, batch: Batch) -> None:
        self.links[batch.worker].recall(batch)

    def cancel(self, batch: Batch) -> None:
        self.links[batch.worker].cancel(batch)

    # The links' listener.

    async def doze(self) -> None:
        """Heartbeats grow with the square of the nodes, so an unused station takes few."""
        if self._dozing():
            self._woken.clear()
            with contextlib.suppress(TimeoutError):
                await asyncio.wait_for(self._woken.wait(), _DOZE_S)

    def on_report(self, worker: int, report: Report) -> None:
        now = time.monotonic()
        self.scheduler.heard(worker, report, now)
        self.scheduler.balance(now)

    def on_reply(self, batch: Batch, reply: Reply) -> None:
        now, flight = time.monotonic(), self._flights.get(batch.job.id)
        if flight is None:
            return
        if reply.outcome == "recalled":
            self.scheduler.returned(batch, reply.report, now)
        elif reply.outcome == "broke":
            flight.last_error = reply.error
            self.scheduler.broke(batch, reply.report, now)
            self._give_up_if_poisonous(flight)
        elif reply.outcome == "dropped":
            self.end(flight, "expired", "the deadline passed while this was queued")
        elif self.scheduler.finished(batch, reply.report, reply.held_s, now):
            node = self.links[batch.worker].name
            for position, picture in zip(batch.images, reply.pictures, strict=True):
                flight.made.put_nowait(Made(position, picture, node))
            self.metrics.made(node, len(batch.images))
            if not batch.job.missing:
                transfer_s = max(0.0, now - batch.sent_at - reply.held_s)
                self.metrics.completed(flight, reply.compute_s, transfer_s)
                self.end(flight, "ok")
        self.scheduler.balance(now)

    def on_lost(self, worker: int, blame: bool) -> None:
        for job in self.scheduler.lost(worker, time.monotonic(), blame):
            self._give_up_if_poisonous(self._flights[job.id])

    def _give_up_if_poisonous(self, flight: Flight) -> None:
        if flight.job.poisonous:
            problem = f"this request broke the pipeline, and is not retried: {flight.last_error}"
            self.end(flight, "failed", problem)
