"""The slotted model written plainly, task by task, from the paper's equations."""

import itertools

import numpy as np


def solve(wait_s, whole_s):
    """Shares for equal finish times, by a linear solve; some may be negative."""
    count = len(wait_s)
    system = np.zeros((count + 1, count + 1))
    system[:count, :count], system[:count, count], system[count, :count] = np.diag(whole_s), -1, 1
    return np.linalg.solve(system, np.append(-wait_s, 1))[:count]


def cwa(wait_s, whole_s):
    shares = solve(wait_s, whole_s).clip(0)
    return shares / shares.sum()


def best_of_all_subsets(wait_s, whole_s):
    """The least make-span, and its shares."""
    best = (np.inf, None)
    for size in range(1, len(wait_s) + 1):
        for subset in map(list, itertools.combinations(range(len(wait_s)), size)):
            shares = np.zeros(len(wait_s))
            shares[subset] = cwa(wait_s[subset], whole_s[subset])
            if (makespan_s := (wait_s + shares * whole_s)[subset].max()) < best[0]:
                best = (makespan_s, shares)
    return best


def water_fill(wait_s, whole_s):
    """The same as the above, without enumerating."""
    order = np.argsort(wait_s)
    levels = (1 + np.cumsum((wait_s / whole_s)[order])) / np.cumsum(1 / whole_s[order])
    return levels.min(), ((levels.min() - wait_s) / whole_s).clip(0)


def run_optimal(tasks, capacity_ghz, link_mbit_s, choose, smallest_first=False, admission=False):
    """Make-spans in input order, for slots of one second."""
    nodes, result = len(capacity_ghz), np.zeros(len(tasks.station))
    backlog, link_s, slot = np.zeros(nodes), np.zeros(nodes), 0
    within = tasks.work_gcycles if smallest_first else tasks.station
    for i in sorted(range(len(result)), key=lambda i: (int(tasks.arrival_s[i]), within[i])):
        arrival_s, station, size_mbit, work, deadline_s = (column[i] for column in tasks)
        for _ in range(slot, slot := int(arrival_s)):
            backlog, link_s = (backlog - capacity_ghz).clip(0), np.zeros(nodes)
        remote = np.arange(nodes) != station
        transfer_s = remote * size_mbit / link_mbit_s
        wait_s = backlog / capacity_ghz + remote * link_s[station]
        makespan_s, shares = choose(wait_s, work / capacity_ghz + transfer_s)
        result[i] = min(makespan_s, deadline_s)
        if makespan_s <= deadline_s or not admission:
            backlog += shares * work
            link_s[station] += shares @ transfer_s
    return result
