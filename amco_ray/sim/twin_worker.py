"""A worker in the twin: the live one's queue, with batches that only take virtual time."""

from collections.abc import Callable
from typing import NamedTuple, Protocol

import numpy as np

from amco_ray.core.cost import Cost
from amco_ray.core.memory import Shelf
from amco_ray.core.open_task import Batch
from amco_ray.core.queue import Report, WorkerQueue
from amco_ray.sim.clock import Clock
from amco_ray.sim.scenario import EventScenario


class Run(NamedTuple):
    """One batch's time on a worker."""

    started_at: float
    ended_at: float
    task: int
    share: float


class Stations(Protocol):
    def on_report(self, worker: int, report: Report) -> None: ...

    def on_reply(self, batch: Batch, report: Report, held_s: float, compute_s: float) -> None: ...

    def on_return(self, batch: Batch, report: Report) -> None: ...


class TwinWorker:
    """One life of a worker. After an outage, a new one takes its place."""

    def __init__(
        self,
        index: int,
        true_cost: Cost,
        shelf: Shelf,
        scenario: EventScenario,
        clock: Clock,
        stations: Stations,
        noise: np.random.Generator,
        on_run: Callable[[Run], None],
    ) -> None:
        self._index, self._true_cost, self._scenario = index, true_cost, scenario
        self._clock, self._stations, self._noise, self._on_run = clock, stations, noise, on_run
        self._queue = WorkerQueue(true_cost, clock.now, shelf)
        self._held: dict[str, tuple[Batch, float]] = {}
        self._publishing = False
        self.alive = True
        self.published: Report | None = self._queue.report(clock.now)
        self.published_at = clock.now

    def receive(self, batch: Batch) -> None:
        if self.alive:
            self._held[batch.id] = (batch, self._clock.now)
            self._queue.push(batch.ticket(self._clock.now), self._clock.now)
            self.changed()

    def give_back(self, batch: Batch) -> None:
        if self.alive and self._queue.withdraw(batch.id):
            del self._held[batch.id]
            self.changed()
            report = self._queue.report(self._clock.now)
            self._clock.after(self._scenario.latency_s / 2, self._stations.on_return, batch, report)

    def abort(self, batch: Batch) -> None:
        if self.alive and batch.id in self._held:
            del self._held[batch.id]
            if not self._queue.withdraw(batch.id):
                self._queue.finish(self._clock.now, learn=False)
            self.changed()

    def changed(self) -> None:
        queue, noise = self._queue, self._scenario.noise
        if ticket := queue.start_next(self._clock.now):
            run_s = self._true_cost.batch_s(ticket.shape, ticket.images)
            run_s *= self._noise.lognormal(-(noise**2) / 2, noise)
            # Every load takes just what the worker's first one led it to expect.
            self._clock.after(queue.load_s + run_s, self._finish, ticket.id)
        if not self._publishing:
            self._publishing = True
            self._clock.after(self._scenario.report_delay_s, self._publish)

    def _publish(self) -> None:
        self._publishing = False
        if self.alive:
            self.published, self.published_at = self._queue.report(self._clock.now), self._clock.now
            self._stations.on_report(self._index, self.published)

    def _finish(self, ticket_id: str) -> None:
        if not self.alive or ticket_id not in self._held:
            return
        now, scenario = self._clock.now, self._scenario
        batch, received_at = self._held.pop(ticket_id)
        compute_s = self._queue.finish(now, learn=True)
        share = len(batch.images) / batch.task.asked.images
        self._on_run(Run(now - compute_s, now, int(batch.task.id), share))
        self.changed()
        back_s = scenario.latency_s / 2 + batch.size_mbit * (1 / scenario.link_mbit_s)
        reply = (batch, self._queue.report(now), now - received_at, compute_s)
        self._clock.after(back_s, self._stations.on_reply, *reply)
