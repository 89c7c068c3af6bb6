"""The subsets of workers among which `adqn-rank` chooses.

Each comes from a rule: rank the workers by when they would finish an equal part of the task, plus
the rule's penalties, and take the first few.
"""

from typing import Literal, NamedTuple

import numpy as np

from amco_ray.core.compiled import compiled
from amco_ray.core.rounding import shard_s
from amco_ray.core.task import Task, View

RankVersion = Literal[1, 2, 3]
"""Version 2 adds candidates and features for model loads, and 3 for queues and the cache."""

_DIVISIBLE_PARTS = 64  # divisible work is ranked as if it were this many images
_MAX_SORTED_WORKERS = 16  # up to here, sorting all of them is quick enough


class Rule(NamedTuple):
    """How one candidate is made. Each penalty is what a second counts beyond itself."""

    width: int
    """How many workers it takes."""
    spare: float = 0
    """For a second on the fastest worker, to keep that one free for others."""
    thrift: float = 0
    """For a second of loading."""
    guard: float = 0
    """For a second of loading that evicts the only copy of the model in most demand."""
    queue: float = 0
    """For a second in a queue, where later tasks may still get ahead."""
    overtake: float = 0
    """For a second by which it holds up a queued batch."""


_WIDTH, _SPARE, _THRIFT, _GUARD, _QUEUE, _OVERTAKE = range(len(Rule._fields))

# The last rule takes every worker, which makes its plan the greedy best one.
_PLAIN_RULES = [
    *(Rule(width, spare=3) for width in (1, 2, 3)),
    *(Rule(width) for width in (1, 2, 3, 4, 6, 8, 12, 16, 24, 2**40)),
]
_LOAD_RULES = [
    *(Rule(width, thrift=thrift) for thrift in (1.5, 20) for width in (1, 2, 3, 5)),
    Rule(1, guard=20),
    Rule(2, guard=20),
    Rule(1, spare=1, thrift=1.5, guard=20),
    Rule(1, spare=3, thrift=20),
]
# These add the plans that a search in hindsight chose, and that the rules above do not make.
_QUEUE_RULES = [
    Rule(1, overtake=1),
    Rule(1, queue=1, overtake=1),
    Rule(2, spare=8, queue=1, overtake=1),
    Rule(2, spare=3, thrift=1.5, queue=1, overtake=3),
    Rule(3, spare=8, thrift=1.5, overtake=3),
    Rule(4, spare=8, thrift=1.5),
]
RULES: dict[RankVersion, np.ndarray] = {
    1: np.array(_PLAIN_RULES, float),
    2: np.array(_LOAD_RULES + _PLAIN_RULES, float),
    3: np.array(_QUEUE_RULES + _LOAD_RULES + _PLAIN_RULES, float),
}
"""A row for each rule. Policy files depend on these, so a version's rules never change."""


def images_to_rank(task: Task) -> int:
    return task.images or _DIVISIBLE_PARTS


def must_sort_all(view: View, version: RankVersion) -> bool:
    """A full sort breaks ties in its own way, on which the choices of older files depend."""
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
    workers_up = 0
    fastest_s = np.inf
    for j in range(len(wait_s)):
        if wait_s[j] < np.inf:
            workers_up += 1
            fastest_s = min(fastest_s, per_image_s[j])
    width = min(int(rule[_WIDTH]), images, workers_up)
    part = -(-images // width)
    score_s = wait_s.copy()
    for j in range(len(wait_s)):
        if wait_s[j] < np.inf:
            run_s = shard_s(part, setup_s[j], per_image_s[j], max_batch[j])
            score_s[j] += run_s * (1 + rule[_SPARE] * (fastest_s / per_image_s[j]) ** 2)
            score_s[j] += load_s[j] * (rule[_THRIFT] + rule[_GUARD] * loss[j])
            score_s[j] += rule[_QUEUE] * (wait_s[j] - load_s[j])
            score_s[j] += rule[_OVERTAKE] * (run_s + load_s[j]) * overtaken[j]
    return np.argsort(score_s)[:width] if sort_all else _lowest(score_s, width)


@compiled
def _lowest(scores: np.ndarray, count: int) -> np.ndarray:
    """The indices of the lowest scores, in order. Of equal scores, the earlier comes first."""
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
    """False if the rule can only repeat the plan of the last rule, or of a plainer one."""
    weighs_loads = rule[_THRIFT] + rule[_GUARD] > 0
    weighs_queues = rule[_QUEUE] + rule[_OVERTAKE] > 0
    if weighs_loads and not (has_loads or weighs_queues):
        return False
    has_penalty = weighs_loads or weighs_queues or rule[_SPARE] > 0
    return rule[_WIDTH] < min(images + has_penalty, workers_up)
