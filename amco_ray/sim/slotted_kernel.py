"""The paper's delay model (equations 2 to 5), compiled.

Arrays have one entry a worker unless they say otherwise, and `j` is a worker's index.
"""

from typing import NamedTuple

import numpy as np

from amco_ray.core.compiled import compiled
from amco_ray.core.splitters import EXACT, makespan, split
from amco_ray.policy.network import Network, forward
from amco_ray.policy.per_station import mark_favoured_workers
from amco_ray.policy.states import pooled_s, state_features
from amco_ray.sim.workload import SlottedTasks

# The kinds of `CompiledPolicy`.
LOCAL, ALL, RANDOM_PARTNER, NETWORK = range(4)
# The columns of `outcomes`, which has a row for each task.
OUTCOME_COLUMNS = 6
MAKESPAN, FAILED, REFUSED, COMPUTE, TRANSFER, WORKERS = range(OUTCOME_COLUMNS)


class Parameters(NamedTuple):
    """What stays the same throughout an episode: the nodes' speeds, and the rules of the queue."""

    capacity_ghz: np.ndarray
    link_mbit_s: np.ndarray
    """The rate of the link to each worker."""
    slot_s: float
    splitter: int
    """Its index in `SPLITTERS`."""
    idle_waits_count: bool
    """Whether a task also waits for the selected workers that get no share of it."""
    admission: bool


class Queues(NamedTuple):
    """The queues as they change in an episode, and scratch space for the task that is in hand."""

    slot: np.ndarray
    """The present slot's number, as an array of one entry so that it can be changed in place."""
    backlog_gcycles: np.ndarray
    backlog_at_slot_start: np.ndarray
    link_backlog_s: np.ndarray
    """For each station, the time of the transfers that it has queued in this slot."""
    wait_s: np.ndarray
    """The task's wait on each worker (the paper's W)."""
    whole_s: np.ndarray
    """The time of the whole task on each worker, with its transfer (the paper's T)."""
    shares: np.ndarray
    selected: np.ndarray

    @classmethod
    def empty(cls, nodes: int) -> "Queues":
        return cls(
            slot=np.zeros(1, np.int64),
            backlog_gcycles=np.zeros(nodes),
            backlog_at_slot_start=np.zeros(nodes),
            link_backlog_s=np.zeros(nodes),
            wait_s=np.zeros(nodes),
            whole_s=np.zeros(nodes),
            shares=np.zeros(nodes),
            selected=np.zeros(nodes, bool),
        )


class CompiledPolicy(NamedTuple):
    """A built-in policy, in a form that compiled code can run. Only `NETWORK` uses the rest."""

    kind: int
    network: Network = Network(np.zeros((1, 1), np.float32), np.zeros(1, np.int64))
    method: int = 0
    """Its index in `STATION_METHODS`."""
    state: int = 0
    """Its index in `STATES`."""
    top_k: int = 0
    explore: float = 0.0
    """The chance that a decision is made at random, as training needs."""


class Record(NamedTuple):
    """What training needs of an episode: a row for each decision, in the order that they came.

    A record with no rows is not filled in.
    """

    observations: np.ndarray
    actions: np.ndarray
    """The mask of the workers that were selected."""
    regret: np.ndarray

    @classmethod
    def empty(cls, tasks: int, inputs: int, nodes: int) -> "Record":
        return cls(
            observations=np.zeros((tasks, inputs), np.float32),
            actions=np.zeros((tasks, nodes), bool),
            regret=np.zeros(tasks),
        )


@compiled
def begin_task(
    parameters: Parameters,
    queues: Queues,
    slot: int,
    station: int,
    size_mbit: float,
    work_gcycles: float,
) -> None:
    """Move on to the task's slot, and fill in its `wait_s` and `whole_s`."""
    capacity_ghz = parameters.capacity_ghz
    backlog = queues.backlog_gcycles
    if slot > queues.slot[0]:
        elapsed_s = (slot - queues.slot[0]) * parameters.slot_s
        for j in range(len(backlog)):
            backlog[j] = max(backlog[j] - capacity_ghz[j] * elapsed_s, 0.0)
            queues.backlog_at_slot_start[j] = backlog[j]
            queues.link_backlog_s[j] = 0.0
        queues.slot[0] = slot
    wait_s = queues.wait_s
    whole_s = queues.whole_s
    link_wait_s = queues.link_backlog_s[station]
    for j in range(len(backlog)):
        wait_s[j] = backlog[j] / capacity_ghz[j] + link_wait_s
        whole_s[j] = work_gcycles / capacity_ghz[j] + size_mbit / parameters.link_mbit_s[j]
    # The station's own worker needs no link.
    wait_s[station] = backlog[station] / capacity_ghz[station]
    whole_s[station] = work_gcycles / capacity_ghz[station]


@compiled
def place_task(
    parameters: Parameters,
    queues: Queues,
    station: int,
    size_mbit: float,
    work_gcycles: float,
    deadline_s: float,
    outcome: np.ndarray,
) -> float:
    """Split the task among `queues.selected`, queue it, and fill in its row of the outcomes.

    Returns its make-span. Unlike the one in `outcome`, that is not cut off at the deadline.
    """
    selected = queues.selected
    shares = queues.shares
    split(parameters.splitter, selected, queues.wait_s, queues.whole_s, shares)
    makespan_s = makespan(
        selected, queues.wait_s, queues.whole_s, shares, parameters.idle_waits_count
    )
    failed = makespan_s > deadline_s
    outcome[MAKESPAN] = min(makespan_s, deadline_s)
    outcome[FAILED] = failed
    if failed and parameters.admission:
        outcome[REFUSED] = True
        return makespan_s
    # A task that fails still occupies the queues, as in the authors' code.
    for j in range(len(shares)):
        if shares[j] > 0:
            transfer_s = 0.0 if j == station else shares[j] * size_mbit / parameters.link_mbit_s[j]
            queues.backlog_gcycles[j] += shares[j] * work_gcycles
            queues.link_backlog_s[station] += transfer_s
            # These two are means of the shards' times, weighted by their shares.
            outcome[COMPUTE] += shares[j] * shares[j] * work_gcycles / parameters.capacity_ghz[j]
            outcome[TRANSFER] += shares[j] * transfer_s
            outcome[WORKERS] += 1
    return makespan_s


@compiled
def _regret_of(queues: Queues, makespan_s: float) -> float:
    """How much later the task ends than its best plan would, in units of its `pooled_s`.

    This overwrites `queues.selected` and `queues.shares`.
    """
    queues.selected[:] = True
    split(EXACT, queues.selected, queues.wait_s, queues.whole_s, queues.shares)
    best_s = makespan(queues.selected, queues.wait_s, queues.whole_s, queues.shares, False)
    return (makespan_s - best_s) / pooled_s(queues.whole_s)


@compiled
def run_episode(
    parameters: Parameters,
    queues: Queues,
    tasks: SlottedTasks,
    slots: np.ndarray,
    order: np.ndarray,
    policy: CompiledPolicy,
    rng: np.random.Generator,
    outcomes: np.ndarray,
    record: Record,
) -> None:
    """Place every task. `order` lists their rows in `tasks`, `slots` and `outcomes`."""
    selected = queues.selected
    is_recording = len(record.regret) > 0
    for step, row in enumerate(order):
        station = tasks.station[row]
        size_mbit = tasks.size_mbit[row]
        work_gcycles = tasks.work_gcycles[row]
        begin_task(parameters, queues, slots[row], station, size_mbit, work_gcycles)
        if policy.kind == NETWORK:
            network = policy.network
            observation = state_features(
                policy.state, size_mbit, queues.backlog_at_slot_start, queues.wait_s, queues.whole_s
            )
            if policy.explore and rng.random() < policy.explore:
                q_values = rng.random(network.widths[-1]).astype(np.float32)
            else:
                q_values = forward(network.parameters[station], network.widths, observation)
            mark_favoured_workers(policy.method, q_values, station, policy.top_k, selected)
            if is_recording:
                for k in range(len(observation)):
                    record.observations[step, k] = observation[k]
                for j in range(len(selected)):
                    record.actions[step, j] = selected[j]
        else:
            selected[:] = policy.kind == ALL
            selected[station] = True
            if policy.kind == RANDOM_PARTNER:
                selected[int(rng.random() * len(selected))] = True
        deadline_s = tasks.deadline_s[row]
        makespan_s = place_task(
            parameters, queues, station, size_mbit, work_gcycles, deadline_s, outcomes[row]
        )
        if is_recording:
            record.regret[step] = _regret_of(queues, makespan_s)
