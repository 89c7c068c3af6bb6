"""The subsets of workers among which `adqn-rank` chooses.

Each comes from a rule: rank the workers by when they would finish an equal part of the task, plus
the rule's penalties, and take the first few.

In compiled code, arrays have one entry a worker, and `j` is a worker's index.
"""

from typing import Literal, NamedTuple

import numpy as np

from amco_ray.core.compiled import compiled
from amco_ray.core.rounding import shard_s
from amco_ray.core.task import Task, View

RankVersion = Literal[1, 2, 3]
"""Version 2 adds candidates and features for model loads, and 3 for queues and the cache."""

_DIVISIBLE_PARTS = 64  # divisible work is ranked as if it were this many images
_MAX_SORTED_WORKERS = 16  # up to so many workers, sorting all of them is quick enough
_ALL_WORKERS = 2**40  # a width that no cluster reaches


class Rule(NamedTuple):
    """How one candidate is made: the number of workers to take, and how to rank them.

    A worker's score is the time until it would finish. Each penalty is the number of seconds that
    is added to that for every second of the kind that it names.
    """

    width: int
    """How many workers it takes."""
    fast_worker: float = 0
    """The penalty for running on the fastest worker, which keeps that free for other tasks.

    For a slower worker, it falls with the square of the speed.
    """
    loading: float = 0
    """The penalty for loading a model or a LoRA."""
    evicting: float = 0
    """The penalty for a load, scaled by how much the evicted models will be missed (`loss`)."""
    queueing: float = 0
    """The penalty for waiting in a queue, where later tasks may still get ahead."""
    overtaking: float = 0
    """The penalty for holding up a queued batch. It is paid once for each such batch."""


# Compiled code gets a rule as an array, with these indices.
_WIDTH, _FAST_WORKER, _LOADING, _EVICTING, _QUEUEING, _OVERTAKING = range(len(Rule._fields))

# The last rule takes every worker, which makes its plan the greedy best one.
_PLAIN_RULES = [
    *(Rule(width, fast_worker=3) for width in (1, 2, 3)),
    *(Rule(width) for width in (1, 2, 3, 4, 6, 8, 12, 16, 24, _ALL_WORKERS)),
]
_LOAD_RULES = [
    *(Rule(width, loading=1.5) for width in (1, 2, 3, 5)),
    *(Rule(width, loading=20) for width in (1, 2, 3, 5)),
    Rule(1, evicting=20),
    Rule(2, evicting=20),
    Rule(1, fast_worker=1, loading=1.5, evicting=20),
    Rule(1, fast_worker=3, loading=20),
]
# These add the plans that a search in hindsight chose, and that the rules above do not make.
_QUEUE_RULES = [
    Rule(1, overtaking=1),
    Rule(1, queueing=1, overtaking=1),
    Rule(2, fast_worker=8, queueing=1, overtaking=1),
    Rule(2, fast_worker=3, loading=1.5, queueing=1, overtaking=3),
    Rule(3, fast_worker=8, loading=1.5, overtaking=3),
    Rule(4, fast_worker=8, loading=1.5),
]
RULES: dict[RankVersion, np.ndarray] = {
    1: np.array(_PLAIN_RULES, float),
    2: np.array(_LOAD_RULES + _PLAIN_RULES, float),
    3: np.array(_QUEUE_RULES + _LOAD_RULES + _PLAIN_RULES, float),
}
"""Each version's rules, a row each. Policy files depend on them, so they never change."""


def images_to_rank(task: Task) -> int:
    """The number of images for which the workers are ranked."""
    return task.images or _DIVISIBLE_PARTS


def must_sort_all(view: View, version: RankVersion) -> bool:
    """Whether to rank by sorting all the workers, and not by picking out the best few.

    The two break ties differently, and the choices of older files depend on the sort's way.
    """
    return version < 3 or len(view.wait_s) <= _MAX_SORTED_WORKERS


def candidate(task: Task, view: View, index: int, version: RankVersion) -> np.ndarray:
    """The workers that the rule at `index` takes."""
    images = images_to_rank(task)
    return ranked_workers(
        RULES[version][index],
        images,
        view.wait_s,
        view.setup_s,
        view.whole_s / images,
        view.max_batch,
        view.loads.load_s,
        view.loads.loss,
        view.overtaken,
        must_sort_all(view, version),
    )


@compiled
def ranked_workers(
    rule: np.ndarray,
    images: int,
    wait_s: np.ndarray,
    setup_s: np.ndarray,
    per_image_s: np.ndarray,
    max_batch: np.ndarray,
    load_s: np.ndarray,
    loss: np.ndarray,
    overtaken: np.ndarray,
    sort_all: bool,
) -> np.ndarray:
    """The workers that the rule takes, the best first. It takes no more than there are images."""
    workers_up = 0
    fastest_s = np.inf
    for j in range(len(wait_s)):
        if wait_s[j] < np.inf:
            workers_up += 1
            fastest_s = min(fastest_s, per_image_s[j])
    width = min(int(rule[_WIDTH]), images, workers_up)
    shard_images = -(-images // width)  # rounded up
    score_s = wait_s.copy()
    for j in range(len(wait_s)):
        if wait_s[j] < np.inf:
            run_s = shard_s(shard_images, setup_s[j], per_image_s[j], max_batch[j])
            score_s[j] += run_s * (1 + rule[_FAST_WORKER] * (fastest_s / per_image_s[j]) ** 2)
            score_s[j] += load_s[j] * (rule[_LOADING] + rule[_EVICTING] * loss[j])
            score_s[j] += rule[_QUEUEING] * (wait_s[j] - load_s[j])
            score_s[j] += rule[_OVERTAKING] * (run_s + load_s[j]) * overtaken[j]
    if sort_all:
        return np.argsort(score_s)[:width]
    return _indices_of_lowest(score_s, width)


@compiled
def _indices_of_lowest(scores: np.ndarray, count: int) -> np.ndarray:
    """The indices of the lowest scores, in order. Of equal scores, the earlier comes first."""
    # An insertion sort that keeps only its first `count` entries.
    indices = np.empty(count, np.int64)
    for j in range(len(scores)):
        if j >= count and scores[j] >= scores[indices[-1]]:
            continue
        place = min(j, count - 1)
        while place > 0 and scores[indices[place - 1]] > scores[j]:
            indices[place] = indices[place - 1]
            place -= 1
        indices[place] = j
    return indices


@compiled
def may_differ(rule: np.ndarray, images: int, workers_up: int, has_loads: bool) -> bool:
    """Whether the rule is worth trying. One that can only repeat another rule's plan is not."""
    weighs_loads = rule[_LOADING] + rule[_EVICTING] > 0
    weighs_queues = rule[_QUEUEING] + rule[_OVERTAKING] > 0
    if weighs_loads and not (has_loads or weighs_queues):
        return False  # no worker has anything to load, so those penalties change nothing
    has_penalty = weighs_loads or weighs_queues or rule[_FAST_WORKER] > 0
    # The last rule finds the best plan of all. So does any that takes every worker, and any with
    # no penalty that takes a worker for each image.
    if rule[_WIDTH] >= workers_up:
        return False
    return rule[_WIDTH] <= images if has_penalty else rule[_WIDTH] < images
