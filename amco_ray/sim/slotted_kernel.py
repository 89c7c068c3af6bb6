"""The paper's delay model (equations 2 to 5), compiled."""

from typing import NamedTuple

import numpy as np

from amco_ray.core.compiled import compiled
from amco_ray.core.splitters import EXACT, makespan, split
from amco_ray.policy.network import Network, forward
from amco_ray.policy.per_station import pick
from amco_ray.policy.states import features, pooled_s
from amco_ray.sim.workload import SlottedTasks

LOCAL, ALL, RANDOM_PARTNER, NETWORK = range(4)
# The columns of `outcomes`.
MAKESPAN, FAILED, REFUSED, COMPUTE, TRANSFER, WORKERS = range(6)


class Rules(NamedTuple):
    capacity_ghz: np.ndarray
    link_mbit_s: np.ndarray
    slot_s: float
    splitter: int
    idle_waits_count: bool
    admission: bool


class State(NamedTuple):
    """The queues, and scratch space for the task in hand."""

    slot: np.ndarray
    backlog: np.ndarray
    backlog_at_start: np.ndarray
    link_s: np.ndarray
    wait_s: np.ndarray
    whole_s: np.ndarray
    shares: np.ndarray
    selected: np.ndarray

    @classmethod
    def empty(cls, nodes: int) -> "State":
        backlog, at_start, link_s, wait_s, whole_s, shares = np.zeros((6, nodes))
        slot, selected = np.zeros(1, np.int64), np.zeros(nodes, bool)
        return cls(slot, backlog, at_start, link_s, wait_s, whole_s, shares, selected)


class Chooser(NamedTuple):
    """A built-in policy, in a form that compiled code can run."""

    kind: int
    network: Network = Network(np.zeros((1, 1), np.float32), np.zeros(1, np.int64))
    method: int = 0
    state: int = 0
    top_k: int = 0
    explore: float = 0.0


class Record(NamedTuple):
    """What training needs of each decision. With no rows, nothing is recorded."""

    observations: np.ndarray
    actions: np.ndarray
    regret: np.ndarray

    @classmethod
    def empty(cls, tasks: int, inputs: int, nodes: int) -> "Record":
        observations = np.zeros((tasks, inputs), np.float32)
        return cls(observations, np.zeros((tasks, nodes), bool), np.zeros(tasks))


@compiled
def look(rules: Rules, state: State, slot: int, station: int, size: float, work: float) -> None:
    """Move on to the task's slot, and fill in its waits and whole-task times."""
    capacity, backlog = rules.capacity_ghz, state.backlog
    if slot > state.slot[0]:
        elapsed_s = (slot - state.slot[0]) * rules.slot_s
        for j in range(len(backlog)):
            backlog[j] = max(backlog[j] - capacity[j] * elapsed_s, 0.0)
            state.backlog_at_start[j] = backlog[j]
            state.link_s[j] = 0.0
        state.slot[0] = slot
    wait_s, whole_s, link_s = state.wait_s, state.whole_s, state.link_s[station]
    for j in range(len(backlog)):
        wait_s[j] = backlog[j] / capacity[j] + link_s
        whole_s[j] = work / capacity[j] + size / rules.link_mbit_s[j]
    wait_s[station] = backlog[station] / capacity[station]
    whole_s[station] = work / capacity[station]


@compiled
def place(
    rules: Rules,
    state: State,
    station: int,
    size: float,
    work: float,
    deadline_s: float,
    outcome: np.ndarray,
) -> float:
    """Split the task over `state.selected` and queue it. Returns the make-span, uncapped."""
    selected, shares = state.selected, state.shares
    split(rules.splitter, selected, state.wait_s, state.whole_s, shares)
    makespan_s = makespan(selected, state.wait_s, state.whole_s, shares, rules.idle_waits_count)
    failed = makespan_s > deadline_s
    outcome[MAKESPAN] = min(makespan_s, deadline_s)
    outcome[FAILED] = failed
    if failed and rules.admission:
        outcome[REFUSED] = True
        return makespan_s
    # A task that fails still occupies the queues, as in the authors' code.
    for j in range(len(shares)):
        if shares[j] > 0:
            transfer_s = 0.0 if j == station else shares[j] * size / rules.link_mbit_s[j]
            state.backlog[j] += shares[j] * work
            state.link_s[station] += transfer_s
            outcome[COMPUTE] += shares[j] * shares[j] * work / rules.capacity_ghz[j]
            outcome[TRANSFER] += shares[j] * transfer_s
            outcome[WORKERS] += 1
    return makespan_s


@compiled
def _regret(state: State, makespan_s: float) -> float:
    """How much later than the best plan, in pooled task times. Spoils the scratch space."""
    state.selected[:] = True
    split(EXACT, state.selected, state.wait_s, state.whole_s, state.shares)
    best_s = makespan(state.selected, state.wait_s, state.whole_s, state.shares, False)
    return (makespan_s - best_s) / pooled_s(state.whole_s)


@compiled
def run(
    rules: Rules,
    state: State,
    tasks: SlottedTasks,
    slots: np.ndarray,
    order: np.ndarray,
    chooser: Chooser,
    rng: np.random.Generator,
    outcomes: np.ndarray,
    record: Record,
) -> None:
    """Place all tasks in the given order. `outcomes` is in input order, `record` in that one."""
    selected, recording = state.selected, len(record.regret) > 0
    for step, i in enumerate(order):
        station, size, work = tasks.station[i], tasks.size_mbit[i], tasks.work_gcycles[i]
        look(rules, state, slots[i], station, size, work)
        if chooser.kind == NETWORK:
            seen = features(
                chooser.state, size, state.backlog_at_start, state.wait_s, state.whole_s
            )
            if chooser.explore and rng.random() < chooser.explore:
                q = rng.random(chooser.network.widths[-1]).astype(np.float32)
            else:
                q = forward(chooser.network.parameters[station], chooser.network.widths, seen)
            pick(chooser.method, q, station, chooser.top_k, selected)
            if recording:
                for k in range(len(seen)):
                    record.observations[step, k] = seen[k]
                for j in range(len(selected)):
                    record.actions[step, j] = selected[j]
        else:
            selected[:] = chooser.kind == ALL
            selected[station] = True
            if chooser.kind == RANDOM_PARTNER:
                selected[int(rng.random() * len(selected))] = True
        makespan_s = place(rules, state, station, size, work, tasks.deadline_s[i], outcomes[i])
        if recording:
            record.regret[step] = _regret(state, makespan_s)
