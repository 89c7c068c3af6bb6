"""The live service's twin: its own scheduler and queue classes, on a virtual clock."""

from collections.abc import Callable

import numpy as np

from amco_ray.core.admission import Refused
from amco_ray.core.cost import CostModel, Shape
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

_PIXELS = 512 * 512  # of every image; tasks differ in cost only by their steps
_LOSS_DETECTION_S = 2.5  # until the stations give up on a worker that has gone silent
_MIN_OUTAGE_S = _LOSS_DETECTION_S * 1.01  # so that a worker is never back before it is missed


class Twin:
    """A simulation of the whole service for one episode, event by event.

    Step it with `next_task` and `place`, or call `run`. It also stands for the network: it is its
    schedulers' `Transport` and its workers' `TwinCluster`. A task's id is its row in `tasks`.
    """

    def __init__(self, scenario: EventScenario, episode: Episode, planner: Planner) -> None:
        self._scenario = scenario
        self._planner = planner
        self._clock = Clock()
        self._noise_rng = episode.rng("noise")
        self._policy_rng = episode.rng("policy")

        self.cluster = draw_cluster(scenario, episode)
        self.tasks = image_tasks(scenario, self.cluster, episode)
        self._models = served_models(self.tasks, self.cluster)
        self._queueing: Queueing = planner.queueing
        if planner.queueing != "fair":  # the services that these policies copy have one front end
            self.tasks.station[:] = 0
        elif scenario.order == "arrival":
            self._queueing = "arrival"
        self.order = np.argsort(self.tasks.arrival_s, kind="stable")
        """The tasks' rows, in order of arrival."""
        self.current = 0
        """The row of the task that awaits `place`."""
        self._tasks_arrived = 0
        self._task_in_hand: tuple[OpenTask, View] | None = None  # the task that awaits `place`

        nodes = len(self.cluster.per_image_s)
        self._inventory = ModelInventory(
            sizes=dict.fromkeys(sorted(set(self._models)), 1.0),
            max_loaded=self.cluster.max_loaded,
            helper_group="" if scenario.helpers else None,
            max_cached=self.cluster.max_cached,
        )
        self.runs: list[list[Run]] = [[] for _ in range(nodes)]
        """The batches that each node has finished, in order of time."""
        self.workers = [self._new_worker(node) for node in range(nodes)]
        self._stations: dict[int, Scheduler] = {}  # each is made when its first task arrives
        self._alarm_at: float | None = None

        count = len(self.order)
        self.makespan_s = np.zeros(count)
        """Each task's make-span, in input order. It is 0 until the task has ended."""
        self.failed = np.zeros(count, bool)
        self._refused = np.zeros(count, bool)
        self._compute_s = np.zeros(count)
        self._transfer_s = np.zeros(count)
        self._workers_used: list[set[int]] = [set() for _ in range(count)]

        for outage in scenario.outages:
            back_at = outage.at_s + max(outage.for_s, _MIN_OUTAGE_S)
            self._clock.after(outage.at_s, self._begin_outage, outage.node)
            self._clock.after(back_at, self._end_outage, outage.node)

    def run(self, planner: Planner) -> None:
        """Place every task where the planner's policy says, and run until all have ended."""
        while decision := self.next_task():
            self.place(planner.select(*decision))

    def next_task(self) -> tuple[Task, View] | None:
        """Run until the next task arrives, and return it with the view to plan it with.

        Tasks that find every worker down are refused on the way. After the last task, this runs
        until all have ended, and returns None.
        """
        while self._tasks_arrived < len(self.order):
            row = int(self.order[self._tasks_arrived])
            self._clock.advance(self.tasks.arrival_s[row].item())
            self._tasks_arrived += 1
            station = self._updated_station(self.tasks.station[row].item())
            if not len(station.cluster.up_workers()):
                self._refuse_unplanned(row)
                continue
            task, view = self._open_task(station, row)
            self.tasks.deadline_s[row] = task.policy_task.deadline_s
            self.current = row
            self._task_in_hand = (task, view)
            return task.policy_task, view
        self._clock.advance(np.inf)
        return None

    def place(self, subset: np.ndarray) -> None:
        """Share the task that `next_task` gave among the workers with these indices."""
        assert self._task_in_hand
        task, view = self._task_in_hand
        plan = self._planner.split(task.policy_task, view, subset)
        station = self._station_of(task)
        try:
            station.start_task(task, view, plan, self._clock.now, admit=self._scenario.admission)
        except Refused:
            self._fail(int(task.id), refused=True)
        else:
            self._clock.after(task.policy_task.deadline_s, self._expire, task)
            self._set_alarm(station)

    def columns(self) -> dict[str, np.ndarray]:
        """The episode's results, with a row for each task.

        A task's compute and transfer times are those of its batch that came back last.
        """
        return self.tasks._asdict() | {
            "makespan_s": self.makespan_s,
            "failed": self.failed,
            "refused": self._refused,
            "wait_s": self.makespan_s - self._compute_s - self._transfer_s,
            "compute_s": self._compute_s,
            "transfer_s": self._transfer_s,
            "workers": np.array([len(used) for used in self._workers_used]),
        }

    # What the stations call. Each message takes half of a round trip.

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
        """The worker is looked up when the message arrives, since an outage may replace it."""
        one_way_s = self._scenario.latency_s / 2
        self._clock.after(one_way_s, lambda: method(self.workers[batch.worker], batch))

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
        row = int(task.id)
        now = self._clock.now
        station = self._station_of(task)
        if not station.on_batch_done(batch, report, held_s, now):
            return
        self._workers_used[row].add(batch.worker)
        if not task.missing:
            self.makespan_s[row] = now - task.opened_at
            self._compute_s[row] = compute_s
            self._transfer_s[row] = now - batch.sent_at - held_s
        self._balance(station)

    def on_recalled(self, batch: SentBatch, report: WorkerReport) -> None:
        self._station_of(batch.task).on_batch_recalled(batch, report, self._clock.now)

    # The stations and their tasks.

    def _station_of(self, task: OpenTask) -> Scheduler:
        return self._stations[task.policy_task.station]

    def _updated_station(self, node: int) -> Scheduler:
        """A node's station, which knows the workers' latest reports.

        As in the service, a station with no task skips reports. It catches up on them here.
        """
        if node not in self._stations:
            self._stations[node] = self._new_station(node)
        station = self._stations[node]
        if not station.busy:
            for index, worker in enumerate(self.workers):
                if worker.last_report is None:
                    station.cluster.mark_down(index)
                elif worker.last_report is not station.cluster.workers[index].report:
                    station.on_report(index, worker.last_report, worker.last_report_at)
        return station

    def _new_station(self, node: int) -> Scheduler:
        """A station that already knows the links' true costs, and the workers' models."""
        station = Scheduler(node, len(self.workers), transport=self, rng=self._policy_rng)
        for index, state in enumerate(station.cluster.workers):
            state.link_cost = self._scenario.link_cost
            station.cluster.set_inventory(index, self._inventory)
        return station

    def _open_task(self, station: Scheduler, row: int) -> tuple[OpenTask, View]:
        """Tell the station of the task that has just arrived."""
        tasks = self.tasks
        images = tasks.images[row].item()
        loras: tuple[str, ...] = ()
        if tasks.loras[row] and self.cluster.lora_load_s:
            loras = (f"lora-{row}",)  # no other task has it, so it must be loaded
        return station.new_task(
            task_id=str(row),
            images=images,
            shape=Shape(_PIXELS, tasks.steps[row].item(), self._models[row], loras),
            size_mbit=images * self._scenario.image_mbit,
            queueing=self._queueing,
            now=self._clock.now,
            deadline_s=tasks.deadline_s[row].item(),
            deadline_per_image_s=self._scenario.deadline_per_image_s,
            user=str(tasks.user[row]),
        )

    def _balance(self, station: Scheduler) -> None:
        station.balance(self._clock.now)
        self._set_alarm(station)

    def _set_alarm(self, station: Scheduler) -> None:
        """Balance again at the time that the station's shared queue asks for, if it names one."""
        due_at = station.shared_queue.due_at
        if due_at and due_at != self._alarm_at:
            self._alarm_at = due_at
            # The margin keeps rounding from waking it just too early.
            self._clock.after(due_at - self._clock.now + 1e-9, self._balance, station)

    def _expire(self, task: OpenTask) -> None:
        """At a task's deadline, give it up unless it is done."""
        if task.missing:
            self._station_of(task).close_task(task)
            self._fail(int(task.id), refused=False)

    def _refuse_unplanned(self, row: int) -> None:
        """Refuse a task that no station has seen, and so none has given a default deadline."""
        if not self.tasks.deadline_s[row]:
            images = self.tasks.images[row]
            self.tasks.deadline_s[row] = images * self._scenario.deadline_per_image_s
        self._fail(row, refused=True)

    def _fail(self, row: int, refused: bool) -> None:
        self.makespan_s[row] = self.tasks.deadline_s[row]
        self.failed[row] = True
        self._refused[row] = refused

    # Workers' starts and outages.

    def _new_worker(self, node: int) -> TwinWorker:
        """A worker that has just started. As in the service, it has the first model by name."""
        cluster = self.cluster
        model = min(self._inventory.sizes)
        true_cost = CostModel(
            setup_s=float(cluster.setup_s[node]),
            per_image_s=float(cluster.per_image_s[node]),
            shape=Shape(_PIXELS, self._scenario.steps, model),
            max_batch=self._scenario.max_batch,
            loads_s={model: cluster.load_s},
            lora_load_s=cluster.lora_load_s,
            cached_loads_s={model: cluster.cached_load_s},
        )
        return TwinWorker(
            index=node,
            true_cost=true_cost,
            inventory=self._inventory,
            scenario=self._scenario,
            clock=self._clock,
            cluster=self,
            noise_rng=self._noise_rng,
            on_run=self.runs[node].append,
        )

    def _begin_outage(self, node: int) -> None:
        worker = self.workers[node]
        worker.die()
        self._clock.after(_LOSS_DETECTION_S, self._detect_loss, node, worker)

    def _detect_loss(self, node: int, worker: TwinWorker) -> None:
        """The stations give up on a worker that has died, and plan its images again."""
        worker.last_report = None
        for station in self._stations.values():
            station.on_worker_lost(node, self._clock.now, blame=False)

    def _end_outage(self, node: int) -> None:
        if not self.workers[node].alive:  # the end of another outage may have replaced it already
            self.workers[node] = self._new_worker(node)
            self.workers[node].on_queue_changed()
