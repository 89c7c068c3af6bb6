"""The live service's twin: its own scheduler and queue classes, on a virtual clock."""

from collections.abc import Callable

import numpy as np

from amco_ray.core.admission import Refused
from amco_ray.core.cost import CostModel, LinkCost, Shape
from amco_ray.core.memory import ModelInventory
from amco_ray.core.open_task import OpenTask, SentBatch
from amco_ray.core.queue import Queueing, WorkerReport
from amco_ray.core.scheduler import Scheduler
from amco_ray.core.task import Task, View
from amco_ray.policy.planner import Planner
from amco_ray.sim.clock import Clock
from amco_ray.sim.scenario import EventScenario
from amco_ray.sim.twin_worker import Run, TwinWorker
from amco_ray.sim.workload import Episode, draw_cluster, image_tasks, served_models

_PIXELS = 512 * 512
_LOSS_DETECTION_S = 2.5  # until the stations give up on a worker that has gone silent


class Twin:
    """A simulation of the whole service for one episode, event by event.

    Step it with `next_task` and `place`, or call `run`.
    """

    def __init__(self, scenario: EventScenario, episode: Episode, planner: Planner) -> None:
        self._scenario = scenario
        self._planner = planner
        self.cluster = draw_cluster(scenario, episode)
        self.tasks = image_tasks(scenario, self.cluster, episode)
        self._queueing: Queueing = planner.queueing
        if planner.queueing != "fair":  # the peers have one front end
            self.tasks.station[:] = 0
        elif scenario.order == "arrival":
            self._queueing = "arrival"
        self.order = np.argsort(self.tasks.arrival_s, kind="stable")
        self._clock = Clock()
        self._arrived = 0  # tasks so far
        self._noise = episode.rng("noise")
        self._rng = episode.rng("policy")
        self.models = served_models(self.tasks, self.cluster)
        sizes = dict.fromkeys(sorted(set(self.models)), 1.0)
        self._inventory = ModelInventory(
            sizes,
            max_loaded=self.cluster.max_loaded,
            helper_group="" if scenario.helpers else None,
            max_cached=self.cluster.max_cached,
        )
        self.runs: list[list[Run]] = [[] for _ in self.cluster.per_image_s]
        self.workers = [self._new_worker(j) for j in range(len(self.runs))]
        self._stations: dict[int, Scheduler] = {}
        self._opened: tuple[OpenTask, View] | None = None
        self._alarm_at: float | None = None
        count = len(self.order)
        self.makespan_s, self._compute_s, self._transfer_s = np.zeros((3, count))
        self.failed, self._refused = np.zeros((2, count), bool)
        self._workers_used: list[set[int]] = [set() for _ in range(count)]
        for outage in scenario.outages:
            self._clock.after(outage.at_s, self._die, outage.node)
            back_at = outage.at_s + max(outage.for_s, _LOSS_DETECTION_S * 1.01)
            self._clock.after(back_at, self._revive, outage.node)

    def run(self, planner: Planner) -> None:
        while decision := self.next_task():
            self.place(planner.select(*decision))

    def next_task(self) -> tuple[Task, View] | None:
        scenario = self._scenario
        while self._arrived < len(self.order):
            i = self.current = int(self.order[self._arrived])
            arrival_s, index, images, steps, deadline_s = (c[i].item() for c in self.tasks[:5])
            self._clock.advance(arrival_s)
            self._arrived += 1
            station = self._station(index)
            if not len(station.cluster.up_workers()):
                self.tasks.deadline_s[i] = deadline_s or images * scenario.deadline_per_image_s
                self._fail(i, refused=True)
                continue
            loras = (f"lora-{i}",) if self.tasks.loras[i] and self.cluster.lora_load_s else ()
            task, view = self._opened = station.new_task(
                str(i),
                images,
                Shape(_PIXELS, steps, self.models[i], loras),
                images * scenario.image_mbit,
                self._queueing,
                arrival_s,
                deadline_s,
                scenario.deadline_per_image_s,
                str(self.tasks.user[i]),
            )
            self.tasks.deadline_s[i] = task.policy_task.deadline_s
            return task.policy_task, view
        self._clock.advance(np.inf)
        return None

    def place(self, subset: np.ndarray) -> None:
        assert self._opened
        task, view = self._opened
        plan = self._planner.split(task.policy_task, view, subset)
        station = self._stations[task.policy_task.station]
        try:
            station.start_task(task, view, plan, self._clock.now, self._scenario.admission)
        except Refused:
            self._fail(int(task.id), refused=True)
        else:
            self._clock.after(task.policy_task.deadline_s, self._expire, task)
            self._set_alarm(station)

    def columns(self) -> dict[str, np.ndarray]:
        """Compute and transfer times are those of the batch that came back last."""
        return self.tasks._asdict() | {
            "makespan_s": self.makespan_s,
            "failed": self.failed,
            "refused": self._refused,
            "wait_s": self.makespan_s - self._compute_s - self._transfer_s,
            "compute_s": self._compute_s,
            "transfer_s": self._transfer_s,
            "workers": np.array([len(used) for used in self._workers_used]),
        }

    # The stations' transport.

    def send(self, batch: SentBatch) -> None:
        self._call_worker(TwinWorker.receive, batch)

    def recall(self, batch: SentBatch) -> None:
        self._call_worker(TwinWorker.recall, batch)

    def cancel(self, batch: SentBatch) -> None:
        self._call_worker(TwinWorker.cancel, batch)

    def suggest(self, worker: int, shape: Shape) -> None:
        self._clock.after(self._scenario.latency_s / 2, self.workers[worker].suggest, shape)

    def _call_worker(
        self, method: Callable[[TwinWorker, SentBatch], None], batch: SentBatch
    ) -> None:
        latency_s = self._scenario.latency_s
        self._clock.after(latency_s / 2, lambda: method(self.workers[batch.worker], batch))

    # What the workers call.

    def on_report(self, worker: int, report: WorkerReport) -> None:
        for station in self._stations.values():
            if station.busy:
                station.on_report(worker, report, self._clock.now)
                self._balance(station)

    def on_batch_done(
        self, batch: SentBatch, report: WorkerReport, held_s: float, compute_s: float
    ) -> None:
        task = batch.task
        i = int(task.id)
        now = self._clock.now
        station = self._stations[task.policy_task.station]
        if station.on_batch_done(batch, report, held_s, now):
            self._workers_used[i].add(batch.worker)
            if not task.missing:
                self.makespan_s[i] = now - task.opened_at
                self._compute_s[i] = compute_s
                self._transfer_s[i] = now - batch.sent_at - held_s
            self._balance(station)

    def on_recalled(self, batch: SentBatch, report: WorkerReport) -> None:
        self._stations[batch.task.policy_task.station].on_batch_recalled(
            batch, report, self._clock.now
        )

    # The stations.

    def _station(self, index: int) -> Scheduler:
        """A station's scheduler. One with no task skips reports, and catches up on them here."""
        if index not in self._stations:
            new = self._stations[index] = Scheduler(index, len(self.workers), self, self._rng)
            for j, state in enumerate(new.cluster.workers):
                state.link_cost = LinkCost(self._scenario.latency_s, 1 / self._scenario.link_mbit_s)
                new.cluster.set_inventory(j, self._inventory)
        station = self._stations[index]
        if not station.busy:
            for j, worker in enumerate(self.workers):
                if worker.published is None:
                    station.cluster.mark_down(j)
                elif worker.published is not station.cluster.workers[j].report:
                    station.on_report(j, worker.published, worker.published_at)
        return station

    def _balance(self, station: Scheduler) -> None:
        station.balance(self._clock.now)
        self._set_alarm(station)

    def _set_alarm(self, station: Scheduler) -> None:
        """Balance again when the station's shared queue asks for it."""
        if (due_at := station.shared_queue.due_at) and due_at != self._alarm_at:
            self._alarm_at = due_at
            self._clock.after(due_at - self._clock.now + 1e-9, self._balance, station)

    def _expire(self, task: OpenTask) -> None:
        if task.missing:
            self._stations[task.policy_task.station].close_task(task)
            self._fail(int(task.id), refused=False)

    def _fail(self, i: int, refused: bool) -> None:
        self.makespan_s[i] = self.tasks.deadline_s[i]
        self.failed[i] = True
        self._refused[i] = refused

    # Workers' starts and outages.

    def _new_worker(self, j: int) -> TwinWorker:
        """As in the service, it starts with the first model by name."""
        scenario = self._scenario
        cluster = self.cluster
        model = min(self._inventory.sizes)
        cost = CostModel(
            setup_s=float(cluster.setup_s[j]),
            per_image_s=float(cluster.per_image_s[j]),
            shape=Shape(_PIXELS, scenario.steps, model),
            max_batch=scenario.max_batch,
            loads_s={model: cluster.load_s},
            lora_load_s=cluster.lora_load_s,
            cached_loads_s={model: cluster.cached_load_s},
        )
        return TwinWorker(
            j, cost, self._inventory, scenario, self._clock, self, self._noise, self.runs[j].append
        )

    def _die(self, j: int) -> None:
        self.workers[j].die()
        self._clock.after(_LOSS_DETECTION_S, self._detect_loss, j, self.workers[j])

    def _detect_loss(self, j: int, worker: TwinWorker) -> None:
        worker.published = None
        for station in self._stations.values():
            station.on_worker_lost(j, self._clock.now, blame=False)

    def _revive(self, j: int) -> None:
        if not self.workers[j].alive:
            self.workers[j] = self._new_worker(j)
            self.workers[j].changed()
