"""A worker in the twin: the live one's queue, with batches that only take virtual time."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple, Protocol

import numpy as np

from amco_ray.core.cost import CostModel, Shape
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
    """The row of the batch's task."""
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


class _Received(NamedTuple):
    """A batch that a worker holds, and when it came."""

    batch: SentBatch
    received_at: float


@dataclass
class _Drawing:
    """The batch that a worker is drawing.

    Steps are not events. The batch has a pace instead, which changes as helpers come and go.
    """

    batch: QueuedBatch
    alone_s: float
    """The time that it would take with no helper, and without its loads."""
    began_at: float
    """When its loads end and its first step begins."""
    ends_at: float
    pace: float = 1.0
    """Its speed over its speed without a helper."""
    helper: "TwinWorker | None" = None

    @property
    def step_s(self) -> float:
        """The time of one step with no helper."""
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
        noise_rng: np.random.Generator,
        on_run: Callable[[Run], None],
    ) -> None:
        self._index = index
        self._true_cost = true_cost
        self._scenario = scenario
        self._clock = clock
        self._cluster = cluster
        self._noise_rng = noise_rng
        self._on_run = on_run
        self._link_cost = scenario.link_cost
        self._queue = WorkerQueue(true_cost, clock.now, inventory)
        self._received: dict[str, _Received] = {}  # the batches that wait or run here, by id
        self._is_report_due = False
        self._drawing: _Drawing | None = None
        self._helped_owner: TwinWorker | None = None  # the worker that it runs passes for
        self._free_at = 0.0  # when its last pass as a helper ends
        self.alive = True
        self.last_report: WorkerReport | None = self._queue.report(clock.now)
        """The last that it sent to all stations. None once they have given up on it."""
        self.last_report_at = clock.now

    # What the stations send it.

    def receive(self, batch: SentBatch) -> None:
        if self.alive:
            now = self._clock.now
            self._received[batch.id] = _Received(batch, now)
            self._queue.push(batch.as_message(now), now)
            self.on_queue_changed()

    def recall(self, batch: SentBatch) -> None:
        """Give the batch back, if it has not started."""
        if self.alive and self._queue.withdraw(batch.id):
            del self._received[batch.id]
            self.on_queue_changed()
            report = self._queue.report(self._clock.now)
            one_way_s = self._link_cost.latency_s / 2
            self._clock.after(one_way_s, self._cluster.on_recalled, batch, report)

    def cancel(self, batch: SentBatch) -> None:
        if self.alive and batch.id in self._received:
            del self._received[batch.id]
            was_waiting = self._queue.withdraw(batch.id)
            if not was_waiting:
                self._queue.finish(self._clock.now, learn=False)
                self._stop_drawing()
            self.on_queue_changed()

    def suggest(self, shape: Shape) -> None:
        self._queue.suggest(shape)
        self._read_ahead()

    # Drawing.

    def die(self) -> None:
        """Stop without a word. An owner that it was helping must run the lost pass itself."""
        self.alive = False
        self._stop_drawing()
        if self._helped_owner:
            self._helped_owner._release_helper(lost_steps=SINGLE_PASS_SHARE)

    def on_queue_changed(self) -> None:
        """Stop helping if it has work of its own, start the next batch and read, and report."""
        now = self._clock.now
        if self._helped_owner and self._received:
            self._stop_helping(self._helped_owner)
        if self.alive and now >= self._free_at and (batch := self._queue.start_next(now)):
            self._start_drawing(batch)
        elif self._scenario.helpers and not self._received:
            self._offer_help()
        self._read_ahead()
        self._report_soon()

    def _start_drawing(self, batch: QueuedBatch) -> None:
        now = self._clock.now
        sigma = self._scenario.noise
        noise_factor = self._noise_rng.lognormal(-(sigma**2) / 2, sigma)  # its mean is 1
        alone_s = self._true_cost.batch_s(batch.shape, batch.images) * noise_factor
        load_s = self._queue.load_s  # loads have no noise, and take just what the queue expects
        total_s = load_s + alone_s
        drawing = _Drawing(batch, alone_s, began_at=now + load_s, ends_at=now + total_s)
        self._drawing = drawing
        self._clock.after(total_s, self._finish_drawing, drawing, drawing.ends_at)
        if batch.helpers:
            self._clock.after(load_s, self._seek_help)
        if load_s and self._queue.inventory.max_cached:
            self._clock.after(load_s, self._read_ahead)

    def _finish_drawing(self, drawing: _Drawing, ends_at: float) -> None:
        """End the batch and send its images back.

        Events cannot be taken off the clock. So this does nothing if, since it was scheduled, the
        batch was stopped or its end was moved.
        """
        if drawing is not self._drawing or ends_at != drawing.ends_at:
            return
        now = self._clock.now
        self._stop_drawing()
        batch, received_at = self._received.pop(drawing.batch.id)
        saved_s = drawing.alone_s - (now - drawing.began_at) if drawing.batch.helpers else 0.0
        compute_s = self._queue.finish(now, learn=True, saved_s=saved_s)
        share = len(batch.images) / batch.task.policy_task.images
        run = Run(started_at=now - compute_s, ended_at=now, task=int(batch.task.id), share=share)
        self._on_run(run)
        self.on_queue_changed()
        report = self._queue.report(now)
        held_s = now - received_at
        reply_s = self._link_cost.latency_s / 2 + batch.size_mbit * self._link_cost.per_mbit_s
        self._clock.after(reply_s, self._cluster.on_batch_done, batch, report, held_s, compute_s)

    def _stop_drawing(self) -> None:
        """Forget the batch. Its helper, if it had one, is then free to help another worker."""
        drawing = self._drawing
        self._drawing = None
        if drawing and drawing.helper:
            drawing.helper._helped_owner = None
            self._offer_help()

    # Reading ahead, and reporting.

    def _read_ahead(self) -> None:
        """Start the next read, unless the disk is in use."""
        now = self._clock.now
        is_loading = self._drawing and now < self._drawing.began_at
        if self.alive and not is_loading and self._queue.start_read(now):
            reading = self._queue.reading
            assert reading
            self._clock.after(reading.ends_s - now, self._finish_read, reading)
            self._report_soon()

    def _finish_read(self, reading: Reading) -> None:
        """This does nothing if the read was abandoned meanwhile."""
        if reading is self._queue.reading:
            self._queue.finish_read()
            self._read_ahead()
            self._report_soon()

    def _report_soon(self) -> None:
        """Report after the scenario's delay. Changes that come meanwhile share that one report."""
        if not self._is_report_due:
            self._is_report_due = True
            self._clock.after(self._scenario.report_delay_s, self._send_report)

    def _send_report(self) -> None:
        self._is_report_due = False
        if self.alive:
            self.last_report = self._queue.report(self._clock.now)
            self.last_report_at = self._clock.now
            self._cluster.on_report(self._index, self.last_report)

    # Helping.

    def _offer_help(self) -> None:
        """Let every worker look for a helper again, since one has become free."""
        for worker in self._cluster.workers:
            worker._seek_help()

    def _seek_help(self) -> None:
        """Take as a helper the batch's first candidate that is free and would save enough time."""
        drawing = self._drawing
        now = self._clock.now
        if not drawing or drawing.helper or now < drawing.began_at:
            return
        images = drawing.batch.images
        shape = drawing.batch.shape
        step = StepTime(drawing.step_s, images * _STEP_MBIT)
        for candidate in drawing.batch.helpers:
            helper = self._cluster.workers[candidate.worker]
            if not helper.alive or helper._helped_owner or not helper._queue.can_help(shape):
                continue
            helper_s = helper._true_cost.batch_s(shape, images)
            owner_s = self._true_cost.batch_s(shape, images)
            shared_s = step.shared_s(helper_s / owner_s, self._link_cost)
            if not step.gains(shared_s):
                continue
            drawing.helper = helper
            helper._helped_owner = self
            # A helper that joins in mid-batch must wait for the next step, so one is not shared.
            lost_steps = 1 - shared_s / step.alone_s if now > drawing.began_at else 0.0
            self._set_pace(step.alone_s / shared_s, lost_steps)
            return

    def _stop_helping(self, owner: "TwinWorker") -> None:
        """Leave the owner. The pass in hand is finished first, in half a step on average."""
        now = self._clock.now
        shared_step_s = owner._release_helper()
        self._free_at = now + shared_step_s / 2
        # The margin keeps rounding from waking it just too early.
        self._clock.after(self._free_at - now + 1e-9, self.on_queue_changed)

    def _release_helper(self, lost_steps: float = 0.0) -> float:
        """Go on without the helper, and look for another. Returns the time of a shared step."""
        drawing = self._drawing
        assert drawing and drawing.helper
        shared_step_s = drawing.step_s / drawing.pace
        drawing.helper._helped_owner = None
        drawing.helper = None
        self._set_pace(1.0, lost_steps)
        self._clock.after(0, self._seek_help)
        return shared_step_s

    def _set_pace(self, pace: float, lost_steps: float) -> None:
        """Move the batch's end for a new pace. The change itself costs `lost_steps` of time."""
        drawing = self._drawing
        now = self._clock.now
        assert drawing
        left_alone_s = (drawing.ends_at - now) * drawing.pace
        left_s = left_alone_s / pace + lost_steps * drawing.step_s
        if pace > 1:  # a helper that joins near the end gains nothing, but costs nothing either
            left_s = min(left_s, left_alone_s)
        drawing.pace = pace
        drawing.ends_at = now + left_s
        self._clock.after(left_s, self._finish_drawing, drawing, drawing.ends_at)
