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
from amco_ray.sim.quantities import spread
from amco_ray.sim.scenario import SlottedScenario
from amco_ray.sim.workload import Episode, SlottedTasks, slotted_tasks

_COMPILED_RULES: dict[type, int] = {
    Local: kernel.LOCAL,
    All: kernel.ALL,
    Optimal: kernel.ALL,
    RandCoEdge: kernel.RANDOM_PARTNER,
}


def compile_policy(policy: Policy, explore: float = 0.0) -> kernel.Chooser | None:
    if type(policy) is StationPolicy:
        method, state = STATION_METHODS.index(policy.method), STATES.index(policy.state)
        return kernel.Chooser(kernel.NETWORK, policy.network, method, state, policy.top_k, explore)
    kind = _COMPILED_RULES.get(type(policy))
    return None if kind is None else kernel.Chooser(kind)


class SlottedEngine:
    """Step with `next_task` and `place`, or call `run`, which is compiled for built-in policies."""

    def __init__(
        self,
        scenario: SlottedScenario,
        episode: Episode,
        splitter: SplitterName,
        tasks: SlottedTasks | None = None,
    ) -> None:
        nodes = scenario.node_count
        self.tasks = tasks = tasks or slotted_tasks(scenario, episode)
        # The margin keeps 0.3 s out of slot 2 when slots last 0.1 s.
        self.slots = np.floor(tasks.arrival_s / scenario.slot_s + 1e-9).astype(np.int64)
        keys = [tasks.arrival_s, tasks.station]
        if scenario.order == "smallest-first":
            keys.append(tasks.work_gcycles)
        self.order = np.lexsort([*keys, self.slots])
        self._rules = kernel.Rules(
            spread(scenario.capacity_ghz, nodes),
            spread(scenario.link_mbit_s, nodes),
            scenario.slot_s,
            SPLITTERS.index(splitter),
            scenario.wait_rule == "selected",
            scenario.admission,
        )
        self._state = kernel.State.empty(nodes)
        self._rng = episode.rng("policy")
        self._outcomes = np.zeros((len(self.slots), 6))
        self._step = 0
        self._placed = np.zeros(nodes)  # tasks since the worker was last idle

    def run(self, planner: Planner) -> None:
        if chooser := compile_policy(planner.policy):
            self.run_compiled(chooser, kernel.Record.empty(0, 0, 0))
            return
        while decision := self.next_task():
            self.place(planner.select(*decision))

    def run_compiled(self, chooser: kernel.Chooser, record: kernel.Record) -> None:
        inputs = (self._rules, self._state, self.tasks, self.slots, self.order)
        kernel.run(*inputs, chooser, self._rng, self._outcomes, record)
        self._step = len(self.order)

    def next_task(self) -> tuple[Task, View] | None:
        if self._step == len(self.order):
            return None
        i, state = self.current, self._state
        _, station, size_mbit, work, deadline_s = (column[i].item() for column in self.tasks)
        kernel.look(self._rules, state, self.slots[i], station, size_mbit, work)
        self._placed[state.backlog == 0] = 0
        backlog_s = state.backlog / self._rules.capacity_ghz
        view = View(
            wait_s=state.wait_s.copy(),
            whole_s=state.whole_s.copy(),
            setup_s=np.zeros(len(backlog_s)),
            batch=np.ones(len(backlog_s), np.int64),
            backlog_s=backlog_s,
            backlog=state.backlog_at_start.copy(),
            tasks=self._placed.copy(),
            load=min(1.0, backlog_s.sum() / len(backlog_s) / self._rules.slot_s),
            rng=self._rng,
        )
        return Task(station, size_mbit, 0, deadline_s), view

    def place(self, subset: np.ndarray) -> None:
        i, state = self.current, self._state
        state.selected[:] = False
        state.selected[subset] = True
        task = (column[i] for column in self.tasks[1:])
        kernel.place(self._rules, state, *task, self._outcomes[i])  # type: ignore[call-arg]
        self._placed += (state.shares > 0) & (not self._outcomes[i, kernel.REFUSED])
        self._step += 1

    @property
    def current(self) -> int:
        """The input row of the task that awaits `place`."""
        return int(self.order[self._step])

    @property
    def makespan_s(self) -> np.ndarray:
        """By task, in input order; 0 until the task has ended."""
        return self._outcomes[:, kernel.MAKESPAN]

    @property
    def failed(self) -> np.ndarray:
        return self._outcomes[:, kernel.FAILED] > 0

    def columns(self) -> dict[str, np.ndarray]:
        """A task's compute and transfer times are its shards', weighted by their shares."""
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


def pooled_bound(scenario: SlottedScenario, episode: Episode) -> SlottedEngine:
    """The same tasks, smallest first, on one worker with all the capacity and free links."""
    tasks = slotted_tasks(scenario, episode)
    capacity_ghz = float(spread(scenario.capacity_ghz, scenario.node_count).sum())
    pooled = scenario.model_copy(
        update={
            "nodes": 1,
            "capacity_ghz": (capacity_ghz,),
            "link_mbit_s": (1.0,),
            "order": "smallest-first",
            "admission": True,
        }
    )
    engine = SlottedEngine(pooled, episode, "cwa", tasks._replace(station=tasks.station * 0))
    engine.run(Planner(Local()))
    return engine
