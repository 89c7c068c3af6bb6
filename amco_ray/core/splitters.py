"""Splitters share divisible work among the selected workers.

Each takes a mask of selected workers, their waits W and their whole-task times T, and fills
`shares`. They allocate nothing, because the slotted engine calls them millions of times a second.
"""

from typing import get_args

import numpy as np

from amco_ray.core.compiled import compiled
from amco_ray.core.task import SplitterName

SPLITTERS: tuple[SplitterName, ...] = get_args(SplitterName)
CWA, HECWA, EXACT = range(len(SPLITTERS))  # compiled code knows a splitter by its index


@compiled
def _equal_finish(
    selected: np.ndarray, wait_s: np.ndarray, whole_s: np.ndarray, shares: np.ndarray
) -> None:
    """Solve x·T + W = L with Σx = 1 in closed form. A share is negative where W exceeds L."""
    # Counting from the earliest start keeps a tiny T from vanishing beside a huge W.
    earliest_s = np.inf
    for j in range(len(shares)):
        if selected[j]:
            earliest_s = min(earliest_s, wait_s[j])
    # L = (1 + ΣW/T) / Σ(1/T): the task and the waits, as work, over the total speed.
    work = 1.0
    speed = 0.0
    for j in range(len(shares)):
        if selected[j]:
            work += (wait_s[j] - earliest_s) / whole_s[j]
            speed += 1 / whole_s[j]
    level_s = work / speed
    for j in range(len(shares)):
        shares[j] = (level_s - (wait_s[j] - earliest_s)) / whole_s[j] if selected[j] else 0.0


@compiled
def _drop_latecomers(selected: np.ndarray, shares: np.ndarray) -> bool:
    """Deselect the workers that would start too late to get a share. False if there are none."""
    dropped = False
    for j in range(len(shares)):
        if selected[j] and shares[j] <= 0:
            selected[j] = False
            dropped = True
    return dropped


@compiled
def split(
    splitter: int, selected: np.ndarray, wait_s: np.ndarray, whole_s: np.ndarray, shares: np.ndarray
) -> None:
    """Fill `shares`, which come out non-negative and sum to 1.

    - CWA aims at equal finish times, then zeroes negative shares and rescales the rest.
    - HECWA shares by speed and ignores waits.
    - EXACT gives the least make-span that any subset of the selection can reach. It also
      deselects the workers that it leaves out, so their waits never count.
    """
    if splitter == HECWA:
        for j in range(len(shares)):
            shares[j] = 1 / whole_s[j] if selected[j] else 0.0
    else:
        _equal_finish(selected, wait_s, whole_s, shares)
        # Dropping a worker only lowers the level, so none that is dropped could be wanted back.
        while splitter == EXACT and _drop_latecomers(selected, shares):
            _equal_finish(selected, wait_s, whole_s, shares)
    total = 0.0
    for j in range(len(shares)):
        shares[j] = max(shares[j], 0.0)
        total += shares[j]
    for j in range(len(shares)):
        shares[j] /= total


@compiled
def makespan(
    selected: np.ndarray,
    wait_s: np.ndarray,
    whole_s: np.ndarray,
    shares: np.ndarray,
    idle_waits_count: bool,
) -> float:
    """Equations 2 and 5. The authors' code also counts selected workers that got no share."""
    last_s = 0.0
    for j in range(len(shares)):
        if shares[j] > 0 or (idle_waits_count and selected[j]):
            last_s = max(last_s, wait_s[j] + shares[j] * whole_s[j])
    return last_s
