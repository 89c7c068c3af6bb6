"""`adqn-rank`: one small network scores a few candidate subsets, whatever the cluster's size."""

from collections.abc import Sequence
from typing import Any, Literal

import numpy as np

from amco_ray.core.compiled import compiled
from amco_ray.core.rounding import last_finish_s, place_images, shard_s
from amco_ray.core.task import SplitterName, Task, View
from amco_ray.policy.network import Layer, Network, forward

RankVersion = Literal[1, 2]
"""Version 2 adds candidates and features for model loads."""

# A candidate is the WIDTH workers that would finish an equal part soonest, where a second on the
# fastest worker counts SPARE more, to keep it free for others; a second of loading counts THRIFT
# more; and one that evicts a model in demand, up to GUARD more. The last is every worker, which
# makes it the greedy best plan.
_WIDTH, _SPARE, _THRIFT, _GUARD = range(4)
_PLAIN = [(width, 3, 0, 0) for width in (1, 2, 3)]
_PLAIN += [(width, 0, 0, 0) for width in (1, 2, 3, 4, 6, 8, 12, 16, 24, 2**40)]
_LOADING = [(width, 0, thrift, 0) for thrift in (1.5, 20) for width in (1, 2, 3, 5)]
_LOADING += [(1, 0, 0, 20), (2, 0, 0, 20), (1, 1, 1.5, 20), (1, 3, 20, 0)]
CANDIDATES = {1: np.array(_PLAIN, float), 2: np.array(_LOADING + _PLAIN, float)}
_FEATURES = (
    "offered",  # 0 where the candidate only repeats a later one's plan
    "delay",  # its make-span beyond the best plan's
    "saving",  # the worker time that it saves on the best plan, loads included
    "sparing",  # the same, with the time of faster workers weighing more
    "load",
    "queued",  # backlog per worker
    "idle",  # the share of the cluster's speed that is idle
    "tasks",  # unfinished tasks per worker
    "makespan",  # the best plan's
    "scarcity",  # one over the number of workers
    "kept",  # load times that it spares evicted models, by their demand, against the best plan
    "spread",  # the same for later tasks of its own model
    "crowding",  # the worker time that it saves, where that time would lengthen a queue
    "switch",  # a model's load time
)
FEATURES = {1: _FEATURES[:10], 2: _FEATURES}
OFFERED, DELAY, SAVING, SPARING, _CONTEXT = range(5)
_KEPT, _SPREAD, _CROWDING, _SWITCH, _FEATURE_COUNT = range(10, 15)
_DIVISIBLE_PARTS = 64  # divisible work is ranked as if it were this many images
_DEMAND_TASKS = 10  # scales a share of demand to about one


@compiled
def _ranked(
    rule: np.ndarray,
    images: int,
    wait_s: np.ndarray,
    setup_s: np.ndarray,
    per_image_s: np.ndarray,
    batch: np.ndarray,
    load_s: np.ndarray,
    loss: np.ndarray,
) -> np.ndarray:
    up = wait_s < np.inf
    width = min(int(rule[_WIDTH]), images, up.sum())
    fastest_s, finish_s = per_image_s[up].min(), wait_s.copy()
    for j in range(len(wait_s)):
        run_s = shard_s(-(-images // width), setup_s[j], per_image_s[j], batch[j])
        finish_s[j] += run_s * (1 + rule[_SPARE] * (fastest_s / per_image_s[j]) ** 2)
        finish_s[j] += load_s[j] * (rule[_THRIFT] + rule[_GUARD] * loss[j])
    return np.argsort(finish_s)[:width]


@compiled
def _is_among(counts: np.ndarray, plans: np.ndarray) -> bool:
    for plan in plans:  # noqa: SIM110 (numba has no generator expressions)
        if np.array_equal(counts, plan):
            return True
    return False


@compiled
def _describe(
    rules: np.ndarray,
    images: int,
    wait_s: np.ndarray,
    setup_s: np.ndarray,
    per_image_s: np.ndarray,
    batch: np.ndarray,
    load_s: np.ndarray,
    loss: np.ndarray,
    holds: np.ndarray,
    demand: float,
    backlog_s: np.ndarray,
    tasks: np.ndarray,
    load: float,
) -> np.ndarray:
    """One row of features for each candidate. Times count in set-ups and images, never seconds."""
    up = np.flatnonzero(wait_s < np.inf)
    speed = 1 / per_image_s
    total_speed = held_speed = queued = idle_speed = open_tasks = switch_s = 0.0
    for j in up:
        total_speed += speed[j]
        held_speed += speed[j] * holds[j]
        queued += backlog_s[j] * speed[j]
        idle_speed += speed[j] * (backlog_s[j] == 0)
        open_tasks += tasks[j]
        switch_s = max(switch_s, load_s[j])
    image_s = len(up) / total_speed
    rows = np.zeros((len(rules), _FEATURE_COUNT), np.float32)
    plans = np.zeros((len(rules), len(wait_s)), np.int64)
    best = (0.0, 0.0, 0.0, 0.0, 0.0, 0.0)
    for i in range(len(rules) - 1, -1, -1):
        rule, is_best = rules[i], i == len(rules) - 1
        loading = rule[_THRIFT] + rule[_GUARD] > 0
        widest = min(images + (loading or rule[_SPARE] > 0), len(up))
        if not is_best and (rule[_WIDTH] >= widest or (loading and switch_s == 0)):
            continue
        workers = _ranked(rule, images, wait_s, setup_s, per_image_s, batch, load_s, loss)
        counts = place_images(workers, images, wait_s, setup_s, per_image_s, batch)
        if _is_among(counts, plans[i + 1 :]):
            continue
        work = fast_work = lost = gained_speed = crowding = 0.0
        for j in np.flatnonzero(counts):
            plans[i, j] = counts[j]
            own = (shard_s(counts[j], setup_s[j], per_image_s[j], batch[j]) + load_s[j]) * speed[j]
            work, fast_work = work + own, fast_work + own * speed[j] * image_s
            lost, gained_speed = lost + loss[j], gained_speed + speed[j] * (not holds[j])
            crowding += own * np.log1p(tasks[j])
        makespan_s = last_finish_s(counts, wait_s, setup_s, per_image_s, batch)
        spread = demand * np.log1p(gained_speed / (held_speed + 1 / image_s))
        if is_best:
            best = (makespan_s, work, fast_work, lost, spread, crowding)
        rows[i, OFFERED] = 1
        rows[i, DELAY] = np.arcsinh((makespan_s - best[0]) / image_s)
        rows[i, SAVING] = np.arcsinh(best[1] - work)
        rows[i, SPARING] = np.arcsinh(best[2] - fast_work)
        rows[i, _KEPT] = np.arcsinh(_DEMAND_TASKS * (best[3] - lost) * switch_s / image_s)
        rows[i, _SPREAD] = np.arcsinh(_DEMAND_TASKS * (spread - best[4]) * switch_s / image_s)
        rows[i, _CROWDING] = np.arcsinh(best[5] - crowding)
    for i in range(len(rules)):
        rows[i, _CONTEXT] = load
        rows[i, _CONTEXT + 1] = np.log1p(queued / len(up))
        rows[i, _CONTEXT + 2] = idle_speed / total_speed
        rows[i, _CONTEXT + 3] = np.log1p(open_tasks / len(up))
        rows[i, _CONTEXT + 4] = np.log1p(best[0] / image_s)
        rows[i, _CONTEXT + 5] = 1 / len(up)
        rows[i, _SWITCH] = np.log1p(switch_s / image_s)
    return rows


@compiled
def _scores(parameters: np.ndarray, widths: np.ndarray, rows: np.ndarray) -> np.ndarray:
    q = np.full(len(rows), -np.inf, np.float32)
    for i in range(len(rows)):
        if rows[i, OFFERED]:
            q[i] = forward(parameters, widths, rows[i])[0]
    return q


def _costs(task: Task, view: View) -> tuple[Any, ...]:
    images, loads = task.images or _DIVISIBLE_PARTS, view.loads
    times = (view.wait_s, view.setup_s, view.whole_s / images)
    return images, *times, view.max_batch, loads.load_s, loads.loss


def describe_candidates(task: Task, view: View, version: RankVersion) -> np.ndarray:
    context: Any = (
        view.loads.holds,
        view.loads.demand,
        view.backlog_s,
        view.tasks,
        view.utilisation,
    )
    rows = _describe(CANDIDATES[version], *_costs(task, view), *context)
    return np.ascontiguousarray(rows[:, : len(FEATURES[version])])


def candidate(task: Task, view: View, index: int, version: RankVersion) -> np.ndarray:
    return _ranked(CANDIDATES[version][index], *_costs(task, view))


class RankPolicy:
    def __init__(self, layers: Sequence[Layer], split: SplitterName, version: RankVersion) -> None:
        self.layers, self.split, self._version = layers, split, version
        self.network = Network.pack(layers)

    def observe(self, task: Task, view: View) -> np.ndarray:
        return describe_candidates(task, view, self._version)

    def q_values(self, task: Task, observation: np.ndarray) -> np.ndarray:
        """Minus infinity for the candidates that are not on offer."""
        return _scores(self.network.parameters[0], self.network.widths, observation)

    def act(self, task: Task, view: View, q: np.ndarray) -> tuple[int, np.ndarray]:
        """The action that `q` favours, and the workers that it stands for."""
        index = int(q.argmax())
        return index, candidate(task, view, index, self._version)

    def select(self, task: Task, view: View) -> np.ndarray:
        return self.act(task, view, self.q_values(task, self.observe(task, view)))[1]
