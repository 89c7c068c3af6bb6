"""A worker in the twin: the live one's queue, with batches that only take virtual time."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple, Protocol

import numpy as np

from amco_ray.core.cost import CostModel, LinkCost, Shape
from amco_ray.core.helping import SINGLE_PASS_SHARE, StepTime
from amco_ray.core.memory import ModelInventory
from amco_ray.core.open_task import SentBatch
from amco_ray.core.queue import WorkerQueue, WorkerReport
from amco_ray.core.queued_batch import QueuedBatch
from amco_ray.core.reading import Reading
from amco_ray.sim.clock import Clock
from amco_ray.sim.scenario import EventScenario

_STEP_MBIT = 0.5  # SD 1.5's latents for one image, there and back


class Run(NamedTuple):
    """The span of time for which one batch ran on a worker."""

    started_at: float
    ended_at: float
    task: int
    share: float
    """The batch's share of its task's images."""


class TwinCluster(Protocol):
    """What a worker needs of the twin: the other workers, and a way to reach the stations."""

    workers: list["TwinWorker"]

    def on_report(self, worker: int, report: WorkerReport) -> None: ...

    def on_batch_done(
        self, batch: SentBatch, report: WorkerReport, held_s: float, compute_s: float
    ) -> None: ...

    def on_recalled(self, batch: SentBatch, report: WorkerReport) -> None: ...


@dataclass
class _Drawing:
    """The batch that a worker is drawing.

    Steps are not events. The batch has a pace instead, which changes as helpers come and go.
    """

    batch: QueuedBatch
    alone_s: float
    began_at: float
    ends_at: float
    pace: float = 1.0
    """Its speed over its speed without a helper."""
    helper: "TwinWorker | None" = None

    @property
    def step_s(self) -> float:
        return self.alone_s / self.batch.shape.steps


class TwinWorker:
    """A simulated worker, from its start until it dies. After an outage, a new one replaces it."""

    def __init__(
        self,
        index: int,
        true_cost: CostModel,
        inventory: ModelInventory,
        scenario: EventScenario,
        clock: Clock,
        cluster: TwinCluster,
        noise: np.random.Generator,
        on_run: Callable[[Run], None],
    ) -> None:
        self._index = index
        self._true_cost = true_cost
        self._scenario = scenario
        self._clock = clock
        self._cluster = cluster
        self._noise = noise
        self._on_run = on_run
        self._queue = WorkerQueue(true_cost, clock.now, inventory)
        self._received: dict[str, tuple[SentBatch, float]] = {}  # with when each came, by id
        self._publishing = False
        self._drawing: _Drawing | None = None
        self._helping: TwinWorker | None = None  # the owner that it runs passes for
        self._free_at = 0.0  # when its last pass as a helper ends
        self.alive = True
        self.published: WorkerReport | None = self._queue.report(clock.now)
        self.published_at = clock.now

    def receive(self, batch: SentBatch) -> None:
        if self.alive:
            self._received[batch.id] = (batch, self._clock.now)
            self._queue.push(batch.as_message(self._clock.now), self._clock.now)
            self.changed()

    def recall(self, batch: SentBatch) -> None:
        if self.alive and self._queue.withdraw(batch.id):
            del self._received[batch.id]
            self.changed()
            report = self._queue.report(self._clock.now)
            self._clock.after(
                self._scenario.latency_s / 2, self._cluster.on_recalled, batch, report
            )

    def cancel(self, batch: SentBatch) -> None:
        if self.alive and batch.id in self._received:
            del self._received[batch.id]
            if not self._queue.withdraw(batch.id):
                self._queue.finish(self._clock.now, learn=False)
                self._stop_drawing()
            self.changed()

    def suggest(self, shape: Shape) -> None:
        self._queue.suggest(shape)
        self._read_ahead()

    def die(self) -> None:
        self.alive = False
        self._stop_drawing()
        if owner := self._helping:
            owner._release_helper(lost_steps=SINGLE_PASS_SHARE)

    def changed(self) -> None:
        """React to a change in the queue: stop helping, start the next batch, and report."""
        queue = self._queue
        noise = self._scenario.noise
        now = self._clock.now
        if self._helping and self._received:
            self._free_at = now + self._helping._release_helper() / 2
            self._clock.after(self._free_at - now + 1e-9, self.changed)
        if self.alive and now >= self._free_at and (batch := queue.start_next(now)):
            run_s = self._true_cost.batch_s(batch.shape, batch.images)
            run_s *= self._noise.lognormal(-(noise**2) / 2, noise)
            # Every load takes just what the worker's first one led it to expect.
            began_at = now + queue.load_s
            self._drawing = _Drawing(batch, run_s, began_at, now + (queue.load_s + run_s))
            self._clock.after(
                queue.load_s + run_s, self._finish, self._drawing, self._drawing.ends_at
            )
            if batch.helpers:
                self._clock.after(queue.load_s, self._seek_help)
            if queue.load_s and queue.inventory.max_cached:
                self._clock.after(queue.load_s, self._read_ahead)
        elif self._scenario.helpers and not self._received:
            self._offer_help()
        self._read_ahead()
        self._publish_soon()

    def _read_ahead(self) -> None:
        """Start the next read, unless the disk is in use."""
        now = self._clock.now
        is_loading = self._drawing and now < self._drawing.began_at
        if self.alive and not is_loading and self._queue.start_read(now):
            reading = self._queue.reading
            assert reading
            self._clock.after(reading.ends_s - now, self._finish_read, reading)
            self._publish_soon()

    def _finish_read(self, reading: Reading) -> None:
        if reading is self._queue.reading:
            self._queue.finish_read()
            self._read_ahead()
            self._publish_soon()

    def _publish_soon(self) -> None:
        if not self._publishing:
            self._publishing = True
            self._clock.after(self._scenario.report_delay_s, self._publish)

    def _publish(self) -> None:
        self._publishing = False
        if self.alive:
            self.published = self._queue.report(self._clock.now)
            self.published_at = self._clock.now
            self._cluster.on_report(self._index, self.published)

    def _offer_help(self) -> None:
        for worker in self._cluster.workers:
            worker._seek_help()

    def _seek_help(self) -> None:
        drawing = self._drawing
        scenario = self._scenario
        now = self._clock.now
        if not drawing or drawing.helper or now < drawing.began_at:
            return
        images = drawing.batch.images
        shape = drawing.batch.shape
        step = StepTime(drawing.step_s, images * _STEP_MBIT)
        for candidate in drawing.batch.helpers:
            other = self._cluster.workers[candidate.worker]
            if other.alive and not other._helping and other._queue.can_help(shape):
                ratio = other._true_cost.batch_s(shape, images) / self._true_cost.batch_s(
                    shape, images
                )
                shared_s = step.shared_s(
                    ratio, LinkCost(scenario.latency_s, 1 / scenario.link_mbit_s)
                )
                if step.gains(shared_s):
                    drawing.helper = other
                    other._helping = self
                    # In mid-batch it joins at the next step, and after the offer has come back.
                    lost_steps = 1 - shared_s / step.alone_s if now > drawing.began_at else 0.0
                    self._set_pace(step.alone_s / shared_s, lost_steps)
                    return

    def _release_helper(self, lost_steps: float = 0.0) -> float:
        """Go on without the helper. Returns how long each shared step took."""
        drawing = self._drawing
        assert drawing and drawing.helper
        shared_s = drawing.step_s / drawing.pace
        drawing.helper._helping = None
        drawing.helper = None
        self._set_pace(1.0, lost_steps)
        self._clock.after(0, self._seek_help)
        return shared_s

    def _set_pace(self, pace: float, lost_steps: float) -> None:
        drawing = self._drawing
        now = self._clock.now
        assert drawing
        left_s = (drawing.ends_at - now) * drawing.pace
        left_s = min(left_s / pace + lost_steps * drawing.step_s, left_s if pace > 1 else np.inf)
        drawing.pace = pace
        drawing.ends_at = now + left_s
        self._clock.after(left_s, self._finish, drawing, drawing.ends_at)

    def _stop_drawing(self) -> None:
        drawing = self._drawing
        self._drawing = None
        if drawing and drawing.helper:
            drawing.helper._helping = None
            self._offer_help()

    def _finish(self, drawing: _Drawing, ends_at: float) -> None:
        if drawing is not self._drawing or ends_at != drawing.ends_at:
            return
        now = self._clock.now
        scenario = self._scenario
        self._stop_drawing()
        batch, received_at = self._received.pop(drawing.batch.id)
        saved_s = drawing.alone_s - (now - drawing.began_at) if drawing.batch.helpers else 0.0
        compute_s = self._queue.finish(now, learn=True, saved_s=saved_s)
        share = len(batch.images) / batch.task.policy_task.images
        self._on_run(Run(now - compute_s, now, int(batch.task.id), share))
        self.changed()
        back_s = scenario.latency_s / 2 + batch.size_mbit * (1 / scenario.link_mbit_s)
        reply = (batch, self._queue.report(now), now - received_at, compute_s)
        self._clock.after(back_s, self._cluster.on_batch_done, *reply)
