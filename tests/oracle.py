"""The slotted model written plainly, task by task, from the paper's equations."""

import itertools

import numpy as np


def solve(wait_s, whole_s):
    """Shares for equal finish times, by a linear solve; some may be negative."""
    # The unknowns are the shares x and the finish time L: x·T − L = −W for each worker, and Σx = 1.
    count = len(wait_s)
    system = np.zeros((count + 1, count + 1))
    system[:count, :count] = np.diag(whole_s)
    system[:count, count] = -1
    system[count, :count] = 1
    return np.linalg.solve(system, np.append(-wait_s, 1))[:count]


def cwa(wait_s, whole_s):
    """The paper's CWA: negative shares become 0, and the rest are rescaled."""
    shares = solve(wait_s, whole_s).clip(0)
    return shares / shares.sum()


def best_of_all_subsets(wait_s, whole_s):
    """The least make-span, and its shares."""
    best = (np.inf, None)
    for size in range(1, len(wait_s) + 1):
        for subset in map(list, itertools.combinations(range(len(wait_s)), size)):
            shares = np.zeros(len(wait_s))
            shares[subset] = cwa(wait_s[subset], whole_s[subset])
            makespan_s = (wait_s + shares * whole_s)[subset].max()
            if makespan_s < best[0]:
                best = (makespan_s, shares)
    return best


def water_fill(wait_s, whole_s):
    """As `best_of_all_subsets`, but it tries only subsets of the earliest workers."""
    order = np.argsort(wait_s)
    levels = (1 + np.cumsum((wait_s / whole_s)[order])) / np.cumsum(1 / whole_s[order])
    return levels.min(), ((levels.min() - wait_s) / whole_s).clip(0)


def run_optimal(tasks, capacity_ghz, link_mbit_s, choose, smallest_first=False, admission=False):
    """Make-spans in input order, for slots of one second.

    `choose` takes the waits and whole-task times, and gives a make-span and its shares.
    """
    nodes = len(capacity_ghz)
    makespans_s = np.zeros(len(tasks.station))
    backlog = np.zeros(nodes)  # in gigacycles
    link_s = np.zeros(nodes)  # the transfers that each station has queued in this slot
    slot = 0
    order_in_slot = tasks.work_gcycles if smallest_first else tasks.station
    rows = range(len(makespans_s))
    for row in sorted(rows, key=lambda row: (int(tasks.arrival_s[row]), order_in_slot[row])):
        arrival_s, station, size_mbit, work, deadline_s = (column[row] for column in tasks)
        while slot < int(arrival_s):
            slot += 1
            backlog = (backlog - capacity_ghz).clip(0)
            link_s = np.zeros(nodes)
        remote = np.arange(nodes) != station
        transfer_s = remote * size_mbit / link_mbit_s
        wait_s = backlog / capacity_ghz + remote * link_s[station]
        makespan_s, shares = choose(wait_s, work / capacity_ghz + transfer_s)
        makespans_s[row] = min(makespan_s, deadline_s)
        if makespan_s <= deadline_s or not admission:
            backlog += shares * work
            link_s[station] += shares @ transfer_s
    return makespans_s
