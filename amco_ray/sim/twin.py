"""The live service's twin: its own scheduler and queue classes, on a virtual clock."""

import heapq
import itertools
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from amco_ray.core.admission import Refused
from amco_ray.core.cost import Cost, Link, Shape
from amco_ray.core.open_task import Batch, OpenTask
from amco_ray.core.queue import Queueing, Report, WorkerQueue
from amco_ray.core.scheduler import Scheduler
from amco_ray.core.task import Task, View
from amco_ray.policy.planner import Planner
from amco_ray.sim.scenario import EventScenario
from amco_ray.sim.workload import Episode, draw_cluster, image_tasks

_PIXELS = 512 * 512
_NOTICE_S = 2.5  # until the stations give up on a worker that has gone silent


class Run(NamedTuple):
    """One batch's time on a worker."""

    started_at: float
    ended_at: float
    task: int
    share: float


class _Worker:
    def __init__(self, true_cost: Cost, now: float) -> None:
        self.true_cost = true_cost
        self.queue = WorkerQueue(true_cost, now)
        self.held: dict[str, tuple[Batch, float]] = {}
        self.published_at = now
        self.published: Report | None = self.queue.report(now)
        self.publishing = False
        self.alive = True


class Twin:
    """Step with `next_task` and `place`, or call `run`."""

    def __init__(self, scenario: EventScenario, episode: Episode, planner: Planner) -> None:
        self._scenario, self._planner = scenario, planner
        self.cluster = draw_cluster(scenario, episode)
        self.tasks = image_tasks(scenario, self.cluster, episode)
        self._queueing: Queueing = planner.queueing
        if planner.queueing != "fair":  # the peers have one front end
            self.tasks.station[:] = 0
        elif scenario.order == "arrival":
            self._queueing = "arrival"
        self.order = np.argsort(self.tasks.arrival_s, kind="stable")
        self._now, self._step = 0.0, 0
        self._events: list[tuple[float, int, Callable[..., None], tuple[Any, ...]]] = []
        self._serials = itertools.count()
        self._noise, self._rng = episode.rng("noise"), episode.rng("policy")
        self._link = Link(scenario.latency_s, 1 / scenario.link_mbit_s)
        shape = Shape(_PIXELS, scenario.steps)
        self._workers = [
            _Worker(Cost(float(setup_s), float(per_image_s), shape, scenario.max_batch), 0.0)
            for per_image_s, setup_s in zip(*self.cluster, strict=True)
        ]
        self._stations: dict[int, Scheduler] = {}
        self._opened: tuple[OpenTask, View] | None = None
        self.runs: list[list[Run]] = [[] for _ in self._workers]
        count = len(self.order)
        self.makespan_s, self._compute_s, self._transfer_s = np.zeros((3, count))
        self.failed, self._refused = np.zeros((2, count), bool)
        self._used: list[set[int]] = [set() for _ in range(count)]
        for outage in scenario.outages:
            self._at(outage.at_s, self._die, outage.node)
            self._at(outage.at_s + max(outage.for_s, _NOTICE_S * 1.01), self._revive, outage.node)

    def run(self, planner: Planner) -> None:
        while decision := self.next_task():
            self.place(planner.select(*decision))

    def next_task(self) -> tuple[Task, View] | None:
        scenario = self._scenario
        while self._step < len(self.order):
            i = self.current = int(self.order[self._step])
            arrival_s, index, images, steps, deadline_s = (c[i].item() for c in self.tasks)
            self._advance(arrival_s)
            self._now, self._step = arrival_s, self._step + 1
            station = self._station(index)
            if not len(station.outlook.up()):
                self.tasks.deadline_s[i] = deadline_s or images * scenario.deadline_per_image_s
                self._fail(i, refused=True)
                continue
            task, view = self._opened = station.open(
                str(i),
                images,
                Shape(_PIXELS, steps),
                images * scenario.image_mbit,
                self._queueing,
                arrival_s,
                deadline_s,
                scenario.deadline_per_image_s,
            )
            self.tasks.deadline_s[i] = task.asked.deadline_s
            return task.asked, view
        self._advance(np.inf)
        return None

    def place(self, subset: np.ndarray) -> None:
        assert self._opened
        task, view = self._opened
        plan = self._planner.split(task.asked, view, subset)
        station = self._stations[task.asked.station]
        try:
            station.start(task, view, plan, self._now, self._scenario.admission)
        except Refused:
            self._fail(int(task.id), refused=True)
        else:
            self._at(self._now + task.asked.deadline_s, self._expire, task)

    def columns(self) -> dict[str, np.ndarray]:
        """Compute and transfer times are those of the batch that came back last."""
        return self.tasks._asdict() | {
            "makespan_s": self.makespan_s,
            "failed": self.failed,
            "refused": self._refused,
            "wait_s": self.makespan_s - self._compute_s - self._transfer_s,
            "compute_s": self._compute_s,
            "transfer_s": self._transfer_s,
            "workers": np.array([len(used) for used in self._used]),
        }

    # The stations' transport.

    def send(self, batch: Batch) -> None:
        self._at(self._now + self._link.latency_s / 2, self._receive, batch)

    def recall(self, batch: Batch) -> None:
        self._at(self._now + self._link.latency_s / 2, self._give_back, batch)

    def cancel(self, batch: Batch) -> None:
        self._at(self._now + self._link.latency_s / 2, self._abort, batch)

    # The clock.

    def _at(self, time: float, action: Callable[..., None], *arguments: Any) -> None:
        heapq.heappush(self._events, (time, next(self._serials), action, arguments))

    def _advance(self, until: float) -> None:
        while self._events and self._events[0][0] <= until:
            self._now, _, action, arguments = heapq.heappop(self._events)
            action(*arguments)

    # The stations.

    def _station(self, index: int) -> Scheduler:
        """A station with nothing in hand has no use for reports, so it catches up only here."""
        if index not in self._stations:
            self._stations[index] = Scheduler(index, len(self._workers), self, self._rng)
            for line in self._stations[index].outlook.lines:
                line.link = self._link
        station = self._stations[index]
        if not station.busy:
            for j, worker in enumerate(self._workers):
                if worker.published is None:
                    station.outlook.lost(j)
                elif worker.published is not station.outlook.lines[j].report:
                    station.heard(j, worker.published, worker.published_at)
        return station

    def _publish(self, j: int, worker: _Worker) -> None:
        worker.publishing = False
        if worker.alive:
            worker.published, worker.published_at = worker.queue.report(self._now), self._now
            for station in self._stations.values():
                if station.busy:
                    station.heard(j, worker.published, self._now)
                    station.balance(self._now)

    def _reply(self, batch: Batch, report: Report, held_s: float, compute_s: float) -> None:
        task, i = batch.task, int(batch.task.id)
        station = self._stations[task.asked.station]
        if station.finished(batch, report, held_s, self._now):
            self._used[i].add(batch.worker)
            if not task.missing:
                self.makespan_s[i] = self._now - task.arrived_at
                self._compute_s[i] = compute_s
                self._transfer_s[i] = self._now - batch.sent_at - held_s
            station.balance(self._now)

    def _return(self, batch: Batch, report: Report) -> None:
        self._stations[batch.task.asked.station].returned(batch, report, self._now)

    def _expire(self, task: OpenTask) -> None:
        if task.missing:
            self._stations[task.asked.station].close(task)
            self._fail(int(task.id), refused=False)

    def _fail(self, i: int, refused: bool) -> None:
        self.makespan_s[i], self.failed[i] = self.tasks.deadline_s[i], True
        self._refused[i] = refused

    def _notice(self, j: int, worker: _Worker) -> None:
        worker.published = None
        for station in self._stations.values():
            station.lost(j, self._now, blame=False)

    # The workers.

    def _receive(self, batch: Batch) -> None:
        worker = self._workers[batch.worker]
        if worker.alive:
            worker.held[batch.id] = (batch, self._now)
            worker.queue.push(batch.ticket(self._now), self._now)
            self._changed(batch.worker)

    def _give_back(self, batch: Batch) -> None:
        worker = self._workers[batch.worker]
        if worker.alive and worker.queue.withdraw(batch.id):
            del worker.held[batch.id]
            self._changed(batch.worker)
            report = worker.queue.report(self._now)
            self._at(self._now + self._link.latency_s / 2, self._return, batch, report)

    def _abort(self, batch: Batch) -> None:
        worker = self._workers[batch.worker]
        if worker.alive and batch.id in worker.held:
            del worker.held[batch.id]
            if not worker.queue.withdraw(batch.id):
                worker.queue.finish(self._now, learn=False)
            self._changed(batch.worker)

    def _changed(self, j: int) -> None:
        worker, scenario = self._workers[j], self._scenario
        if ticket := worker.queue.start_next(self._now):
            run_s = worker.true_cost.batch_s(ticket.shape, ticket.images)
            run_s *= self._noise.lognormal(-(scenario.noise**2) / 2, scenario.noise)
            self._at(self._now + run_s, self._finish, j, worker, ticket.id)
        if not worker.publishing:
            worker.publishing = True
            self._at(self._now + scenario.report_delay_s, self._publish, j, worker)

    def _finish(self, j: int, worker: _Worker, ticket_id: str) -> None:
        if not worker.alive or ticket_id not in worker.held:
            return
        batch, received_at = worker.held.pop(ticket_id)
        compute_s = worker.queue.finish(self._now, learn=True)
        share = len(batch.images) / batch.task.asked.images
        self.runs[j].append(Run(self._now - compute_s, self._now, int(batch.task.id), share))
        self._changed(j)
        back_s = self._link.latency_s / 2 + batch.size_mbit * self._link.per_mbit_s
        reply = (batch, worker.queue.report(self._now), self._now - received_at, compute_s)
        self._at(self._now + back_s, self._reply, *reply)

    def _die(self, j: int) -> None:
        self._workers[j].alive = False
        self._at(self._now + _NOTICE_S, self._notice, j, self._workers[j])

    def _revive(self, j: int) -> None:
        if not self._workers[j].alive:
            self._workers[j] = _Worker(self._workers[j].true_cost, self._now)
            self._changed(j)
