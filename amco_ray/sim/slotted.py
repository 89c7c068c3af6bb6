"""One episode of the paper's slotted model."""

import numpy as np

from amco_ray.core.splitters import SPLITTERS
from amco_ray.core.task import SplitterName, Task, View
from amco_ray.policy.per_station import STATION_METHODS, StationPolicy
from amco_ray.policy.planner import Planner
from amco_ray.policy.protocol import Policy
from amco_ray.policy.rules import All, Local, Optimal, RandCoEdge
from amco_ray.policy.states import STATES
from amco_ray.sim import slotted_kernel as kernel
from amco_ray.sim.quantities import node_values
from amco_ray.sim.scenario import SlottedScenario
from amco_ray.sim.workload import Episode, SlottedTasks, slotted_tasks

_COMPILED_KINDS: dict[type, int] = {
    Local: kernel.LOCAL,
    All: kernel.ALL,
    Optimal: kernel.ALL,  # it differs only in its splitter
    RandCoEdge: kernel.RANDOM_PARTNER,
}


def compile_policy(policy: Policy, explore: float = 0.0) -> kernel.CompiledPolicy | None:
    """The policy as compiled code can run it. None if it has no such form.

    A subclass has none, since it may decide differently.
    """
    if type(policy) is StationPolicy:
        return kernel.CompiledPolicy(
            kind=kernel.NETWORK,
            network=policy.network,
            method=STATION_METHODS.index(policy.method),
            state=STATES.index(policy.state),
            top_k=policy.top_k,
            explore=explore,
        )
    if type(policy) in _COMPILED_KINDS:
        return kernel.CompiledPolicy(_COMPILED_KINDS[type(policy)])
    return None


class SlottedEngine:
    """A simulation of the paper's model for one episode, task by task.

    Step it with `next_task` and `place`, or call `run`, which is compiled for the paper's policies.
    """

    def __init__(
        self,
        scenario: SlottedScenario,
        episode: Episode,
        splitter: SplitterName,
        tasks: SlottedTasks | None = None,
    ) -> None:
        """`tasks`, if given, take the place of the episode's own."""
        nodes = scenario.node_count
        self.tasks = slotted_tasks(scenario, episode) if tasks is None else tasks
        # Without the margin, rounding would put 0.3 s into slot 2 when slots last 0.1 s.
        self._slots = np.floor(self.tasks.arrival_s / scenario.slot_s + 1e-9).astype(np.int64)
        self.order = self._placing_order(smallest_first=scenario.order == "smallest-first")
        """The tasks' rows, in the order in which they are placed."""
        self._parameters = kernel.Parameters(
            capacity_ghz=node_values(scenario.capacity_ghz, nodes),
            link_mbit_s=node_values(scenario.link_mbit_s, nodes),
            slot_s=scenario.slot_s,
            splitter=SPLITTERS.index(splitter),
            idle_waits_count=scenario.wait_rule == "selected",
            admission=scenario.admission,
        )
        self._queues = kernel.Queues.empty(nodes)
        self._rng = episode.rng("policy")
        self._outcomes = np.zeros((len(self.order), kernel.OUTCOME_COLUMNS))
        self._tasks_placed = 0
        self._tasks_since_idle = np.zeros(nodes)  # on each worker; counted only when stepping

    def run(self, planner: Planner) -> None:
        """Place every task where the planner's policy says."""
        if compiled_policy := compile_policy(planner.policy):
            no_record = kernel.Record.empty(tasks=0, inputs=0, nodes=0)
            self.run_compiled(compiled_policy, no_record)
            return
        while decision := self.next_task():
            self.place(planner.select(*decision))

    def run_compiled(self, policy: kernel.CompiledPolicy, record: kernel.Record) -> None:
        """Place every task without leaving compiled code, and fill in `record`."""
        kernel.run_episode(
            self._parameters,
            self._queues,
            self.tasks,
            self._slots,
            self.order,
            policy,
            self._rng,
            self._outcomes,
            record,
        )
        self._tasks_placed = len(self.order)

    def next_task(self) -> tuple[Task, View] | None:
        """The next task, and the view to plan it with. None once all have been placed."""
        if self._tasks_placed == len(self.order):
            return None
        row = self.current
        queues = self._queues
        task = Task(
            station=self.tasks.station[row].item(),
            size_mbit=self.tasks.size_mbit[row].item(),
            images=0,
            deadline_s=self.tasks.deadline_s[row].item(),
        )
        work_gcycles = self.tasks.work_gcycles[row].item()
        kernel.begin_task(
            self._parameters, queues, self._slots[row], task.station, task.size_mbit, work_gcycles
        )
        self._tasks_since_idle[queues.backlog_gcycles == 0] = 0
        backlog_s = queues.backlog_gcycles / self._parameters.capacity_ghz
        nodes = len(backlog_s)
        # A View takes its `max_batch` as `batch`, and its `utilisation` as `load`.
        view = View(
            wait_s=queues.wait_s.copy(),
            whole_s=queues.whole_s.copy(),
            setup_s=np.zeros(nodes),
            batch=np.ones(nodes, np.int64),
            backlog_s=backlog_s,
            backlog=queues.backlog_at_slot_start.copy(),
            tasks=self._tasks_since_idle.copy(),
            load=min(1.0, backlog_s.sum() / nodes / self._parameters.slot_s),
            rng=self._rng,
        )
        return task, view

    def place(self, subset: np.ndarray) -> None:
        """Share the task that `next_task` gave among the workers with these indices."""
        row = self.current
        queues = self._queues
        queues.selected[:] = False
        queues.selected[subset] = True
        kernel.place_task(
            self._parameters,
            queues,
            self.tasks.station[row],
            self.tasks.size_mbit[row],
            self.tasks.work_gcycles[row],
            self.tasks.deadline_s[row],
            self._outcomes[row],
        )
        if not self._outcomes[row, kernel.REFUSED]:
            self._tasks_since_idle += queues.shares > 0
        self._tasks_placed += 1

    @property
    def current(self) -> int:
        """The input row of the task that awaits `place`."""
        return int(self.order[self._tasks_placed])

    @property
    def makespan_s(self) -> np.ndarray:
        """Each task's make-span, in input order. It is 0 until the task has been placed."""
        return self._outcomes[:, kernel.MAKESPAN]

    @property
    def failed(self) -> np.ndarray:
        return self._outcomes[:, kernel.FAILED] > 0

    def columns(self) -> dict[str, np.ndarray]:
        """The episode's results, with a row for each task.

        A task's compute and transfer times are the means of its shards', weighted by their shares.
        """
        compute_s = np.minimum(self._outcomes[:, kernel.COMPUTE], self.makespan_s)
        transfer_s = np.minimum(self._outcomes[:, kernel.TRANSFER], self.makespan_s - compute_s)
        return self.tasks._asdict() | {
            "makespan_s": self.makespan_s,
            "failed": self.failed,
            "refused": self._outcomes[:, kernel.REFUSED] > 0,
            "wait_s": self.makespan_s - compute_s - transfer_s,
            "compute_s": compute_s,
            "transfer_s": transfer_s,
            "workers": self._outcomes[:, kernel.WORKERS].astype(np.int64),
        }

    def _placing_order(self, smallest_first: bool) -> np.ndarray:
        """Slot by slot; within one, by work if `smallest_first`, then by station, then by time."""
        sort_keys = [self.tasks.arrival_s, self.tasks.station]  # the most important comes last
        if smallest_first:
            sort_keys.append(self.tasks.work_gcycles)
        return np.lexsort([*sort_keys, self._slots])


def run_on_pooled_worker(scenario: SlottedScenario, episode: Episode) -> SlottedEngine:
    """Run the episode's tasks, smallest first, on one worker with all the capacity and no links."""
    tasks = slotted_tasks(scenario, episode)
    capacity_ghz = float(node_values(scenario.capacity_ghz, scenario.node_count).sum())
    pooled = scenario.model_copy(
        update={
            "nodes": 1,
            "capacity_ghz": (capacity_ghz,),
            "link_mbit_s": (1.0,),  # never used
            "order": "smallest-first",
            "admission": True,
        }
    )
    local_tasks = tasks._replace(station=np.zeros_like(tasks.station))
    engine = SlottedEngine(pooled, episode, "cwa", local_tasks)
    engine.run(Planner(Local()))
    return engine
