"""`adqn-rank`: one small network scores a few candidate subsets, whatever the cluster's size."""

from collections.abc import Sequence

import numpy as np

from amco_ray.core.compiled import compiled
from amco_ray.core.rounding import last_finish_s, place_images, shard_s
from amco_ray.core.splitters import SplitterName
from amco_ray.core.task import Task, View
from amco_ray.policy.network import Layer, Network, forward

# Candidate i is the WIDTHS[i] workers that would finish an equal part soonest. The first few rank
# the fastest workers lower, to keep them free for others. The last is every worker, which makes it
# the greedy best plan.
WIDTHS = np.array([1, 2, 3, 1, 2, 3, 4, 6, 8, 12, 16, 24, np.iinfo(np.int64).max])
_SPARING_CANDIDATES = 3
_SPARING = 3.0  # there, a second on the fastest worker counts this many more
FEATURES = (
    "offered",  # 0 where the candidate only repeats a later one's plan
    "delay",  # its make-span beyond the best plan's
    "saving",  # the worker time that it saves on the best plan
    "sparing",  # the same, with the time of faster workers weighing more
    "load",
    "queued",  # backlog per worker
    "idle",  # the share of the cluster's speed that is idle
    "tasks",  # unfinished tasks per worker
    "makespan",  # the best plan's
    "scarcity",  # one over the number of workers
)
OFFERED, DELAY, SAVING, SPARING, _CONTEXT = range(5)
_FEATURE_COUNT = len(FEATURES)
_DIVISIBLE_PARTS = 64  # divisible work is ranked as if it were this many images


@compiled
def _ranked(
    index: int,
    images: int,
    wait_s: np.ndarray,
    setup_s: np.ndarray,
    per_image_s: np.ndarray,
    batch: np.ndarray,
) -> np.ndarray:
    up = wait_s < np.inf
    width = min(WIDTHS[index], images, up.sum())
    fastest_s, finish_s = per_image_s[up].min(), wait_s.copy()
    for j in range(len(wait_s)):
        run_s = shard_s(-(-images // width), setup_s[j], per_image_s[j], batch[j])
        if index < _SPARING_CANDIDATES:
            run_s *= 1 + _SPARING * (fastest_s / per_image_s[j]) ** 2
        finish_s[j] += run_s
    return np.argsort(finish_s)[:width]


@compiled
def _is_among(counts: np.ndarray, plans: np.ndarray) -> bool:
    for plan in plans:  # noqa: SIM110 (numba has no generator expressions)
        if np.array_equal(counts, plan):
            return True
    return False


@compiled
def _describe(
    images: int,
    wait_s: np.ndarray,
    setup_s: np.ndarray,
    per_image_s: np.ndarray,
    batch: np.ndarray,
    backlog_s: np.ndarray,
    tasks: np.ndarray,
    load: float,
) -> np.ndarray:
    """One row of FEATURES for each candidate. Times count in set-ups and images, never seconds."""
    up = np.flatnonzero(wait_s < np.inf)
    speed = 1 / per_image_s
    total_speed = speed[up].sum()
    image_s = len(up) / total_speed
    rows = np.zeros((len(WIDTHS), _FEATURE_COUNT), np.float32)
    plans = np.zeros((len(WIDTHS), len(wait_s)), np.int64)
    best_s = best_work = best_fast_work = 0.0
    for i in range(len(WIDTHS) - 1, -1, -1):
        is_best = i == len(WIDTHS) - 1
        if not is_best and WIDTHS[i] >= min(images + (i < _SPARING_CANDIDATES), len(up)):
            continue
        workers = _ranked(i, images, wait_s, setup_s, per_image_s, batch)
        counts = plans[i] = place_images(workers, images, wait_s, setup_s, per_image_s, batch)
        if _is_among(counts, plans[i + 1 :]):
            continue
        makespan_s = last_finish_s(counts, wait_s, setup_s, per_image_s, batch)
        work = fast_work = 0.0
        for j in np.flatnonzero(counts):
            own = shard_s(counts[j], setup_s[j], per_image_s[j], batch[j]) * speed[j]
            work, fast_work = work + own, fast_work + own * speed[j] * image_s
        if is_best:
            best_s, best_work, best_fast_work = makespan_s, work, fast_work
        rows[i, OFFERED] = 1
        rows[i, DELAY] = np.arcsinh((makespan_s - best_s) / image_s)
        rows[i, SAVING] = np.arcsinh(best_work - work)
        rows[i, SPARING] = np.arcsinh(best_fast_work - fast_work)
    rows[:, _CONTEXT] = load
    rows[:, _CONTEXT + 1] = np.log1p((backlog_s[up] * speed[up]).mean())
    rows[:, _CONTEXT + 2] = (speed[up] * (backlog_s[up] == 0)).sum() / total_speed
    rows[:, _CONTEXT + 3] = np.log1p(tasks[up].mean())
    rows[:, _CONTEXT + 4] = np.log1p(best_s / image_s)
    rows[:, _CONTEXT + 5] = 1 / len(up)
    return rows


@compiled
def _scores(parameters: np.ndarray, widths: np.ndarray, rows: np.ndarray) -> np.ndarray:
    q = np.full(len(rows), -np.inf, np.float32)
    for i in range(len(rows)):
        if rows[i, OFFERED]:
            q[i] = forward(parameters, widths, rows[i])[0]
    return q


def _costs(task: Task, view: View) -> tuple[int, np.ndarray, np.ndarray, np.ndarray, np.ndarray]:
    images = task.images or _DIVISIBLE_PARTS
    return images, view.wait_s, view.setup_s, view.whole_s / images, view.batch


def describe_candidates(task: Task, view: View) -> np.ndarray:
    return _describe(*_costs(task, view), view.backlog_s, view.tasks, view.load)


def candidate(task: Task, view: View, index: int) -> np.ndarray:
    return _ranked(index, *_costs(task, view))


class RankPolicy:
    def __init__(self, layers: Sequence[Layer], split: SplitterName) -> None:
        self.layers, self.split = layers, split
        self.network = Network.pack(layers)

    def observe(self, task: Task, view: View) -> np.ndarray:
        return describe_candidates(task, view)

    def q_values(self, task: Task, observation: np.ndarray) -> np.ndarray:
        """Minus infinity for the candidates that are not on offer."""
        return _scores(self.network.parameters[0], self.network.widths, observation)

    def act(self, task: Task, view: View, q: np.ndarray) -> tuple[int, np.ndarray]:
        """The action that `q` favours, and the workers that it stands for."""
        index = int(q.argmax())
        return index, candidate(task, view, index)

    def select(self, task: Task, view: View) -> np.ndarray:
        return self.act(task, view, self.q_values(task, self.observe(task, view)))[1]
