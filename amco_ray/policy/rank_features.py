"""What `adqn-rank` sees: a row of features for each candidate.

Times count in a typical worker's time for one image, never in seconds, so that one network fits
any cluster. Values with no bound are squashed, by a logarithm or by `arcsinh`.
"""

import numpy as np

from amco_ray.core.compiled import compiled
from amco_ray.core.rounding import place_images, shard_s
from amco_ray.core.task import Task, View
from amco_ray.policy.candidates import (
    RULES,
    RankVersion,
    images_to_rank,
    may_differ,
    must_sort_all,
    ranked_workers,
)

# Policy files store these names. A feature marked + compares the candidate's plan with the greedy
# best one in what its comment names, and is positive where the candidate does better.
_FEATURES = (
    "offered",  # 0 where the candidate only repeats a later one's plan
    "delay",  # its make-span beyond the best plan's
    "saving",  # + the worker time that it takes, loads included
    "sparing",  # + the same, with the time of faster workers weighing more
    "load",  # the cluster's utilisation
    "queued",  # backlog per worker
    "idle",  # the share of the cluster's speed that is idle
    "tasks",  # unfinished tasks per worker
    "makespan",  # the best plan's make-span
    "scarcity",  # one over the number of workers
    # From version 2:
    "kept",  # + the models that it evicts, by their demand
    "spread",  # + the copies that it adds for later tasks of its own model
    "crowding",  # + the worker time that it takes where there is a queue
    "switch",  # the longest wait for a load
    # From version 3:
    "overtaking",  # + how long it holds up the queued batches that it goes ahead of
    "queueing",  # + its own time in queues
    "blocking",  # + the squares of its shards' times, since a long one holds up more arrivals
    "next",  # + when a single image that came next would be done
    "reading",  # + the speed of its workers that must read the model from their disks
    "reloading",  # + `kept`, by what each evicted model takes to come back from cache or disk
    "reload",  # the longest that an evicted model takes to come back
    "in_memory",  # the share of the cluster's speed that has the model loaded or cached
    "images",  # how many the task has
)
FEATURES: dict[RankVersion, tuple[str, ...]] = {1: _FEATURES[:10], 2: _FEATURES[:14], 3: _FEATURES}
"""Each version's features. A later version only adds to the end."""

# The features' columns.
OFFERED, _DELAY, _SAVING, _SPARING, _LOAD, _QUEUED, _IDLE, _TASKS, _MAKESPAN, _SCARCITY = range(10)
_KEPT, _SPREAD, _CROWDING, _SWITCH = range(10, 14)
_OVERTAKING, _QUEUEING, _BLOCKING, _NEXT, _READING, _RELOADING = range(14, 20)
_RELOAD, _IN_MEMORY, _IMAGES, _FEATURE_COUNT = range(20, 24)
_COMPARED = (  # those marked +
    *(_SAVING, _SPARING, _KEPT, _SPREAD, _CROWDING),
    *(_OVERTAKING, _QUEUEING, _BLOCKING, _NEXT, _READING, _RELOADING),
)
_DEMAND_TASKS = 10  # scales a model's share of the demand to about one


def describe_candidates(task: Task, view: View, version: RankVersion) -> np.ndarray:
    """The version's features, with a row for each of its rules."""
    images = images_to_rank(task)
    loads = view.loads
    rows = _describe(
        RULES[version],
        images,
        view.wait_s,
        view.setup_s,
        view.whole_s / images,
        view.max_batch,
        view.overtaken,
        view.backlog_s,
        view.tasks,
        view.utilisation,
        loads.load_s,
        loads.loss,
        loads.reload_s,
        loads.holds,
        loads.cached,
        loads.demand,
        must_sort_all(view, version),
    )
    return np.ascontiguousarray(rows[:, : len(FEATURES[version])])


@compiled
def _describe(
    rules: np.ndarray,
    images: int,
    wait_s: np.ndarray,
    setup_s: np.ndarray,
    per_image_s: np.ndarray,
    max_batch: np.ndarray,
    overtaken: np.ndarray,
    backlog_s: np.ndarray,
    tasks: np.ndarray,
    utilisation: float,
    load_s: np.ndarray,
    loss: np.ndarray,
    reload_s: np.ndarray,
    holds: np.ndarray,
    cached: np.ndarray,
    demand: float,
    sort_all: bool,
) -> np.ndarray:
    """The latest version's features. The arrays are the view's, with one entry a worker."""
    # First, sums over the whole cluster. A speed is in images a second.
    up = np.flatnonzero(wait_s < np.inf)
    speed = 1 / per_image_s
    total_speed = 0.0
    holders_speed = 0.0  # of the workers that have the model on their device
    in_memory_speed = 0.0  # of those that have it there or in their cache
    idle_speed = 0.0
    queued_images = 0.0
    open_tasks = 0.0
    longest_load_s = 0.0
    longest_reload_s = 0.0
    for j in up:
        total_speed += speed[j]
        holders_speed += speed[j] * holds[j]
        in_memory_speed += speed[j] * (holds[j] or cached[j])
        idle_speed += speed[j] * (backlog_s[j] == 0)
        queued_images += backlog_s[j] * speed[j]
        open_tasks += tasks[j]
        longest_load_s = max(longest_load_s, load_s[j])
        longest_reload_s = max(longest_reload_s, reload_s[j])
    image_s = len(up) / total_speed  # a typical worker's time for one image
    load_weight = _DEMAND_TASKS * longest_load_s / image_s

    # Then each rule's plan and its costs. The last rule's comes first, since it is the greedy best
    # plan, with which the others are compared.
    rows = np.zeros((len(rules), _FEATURE_COUNT), np.float32)
    costs = np.zeros((len(rules), _FEATURE_COUNT))  # each in the column of its feature
    plans = np.zeros((len(rules), len(wait_s)), np.int64)  # images for each worker
    best = len(rules) - 1
    for i in range(best, -1, -1):
        if i != best and not may_differ(rules[i], images, len(up), longest_load_s > 0):
            continue
        workers = ranked_workers(
            rules[i],
            images,
            wait_s,
            setup_s,
            per_image_s,
            max_batch,
            load_s,
            loss,
            overtaken,
            sort_all,
        )
        counts = place_images(workers, images, wait_s, setup_s, per_image_s, max_batch)
        if _is_among_plans(counts, plans[i + 1 :]):
            continue
        plans[i] = counts
        cost = costs[i]
        cost[_NEXT] = np.inf
        added_speed = 0.0  # of the workers that the plan gives a new copy of the model
        for j in up:
            busy_s = 0.0
            if counts[j]:
                run_s = shard_s(counts[j], setup_s[j], per_image_s[j], max_batch[j])
                busy_s = run_s + load_s[j]
                work_images = busy_s * speed[j]
                cost[_DELAY] = max(cost[_DELAY], (wait_s[j] + run_s) / image_s)
                cost[_SAVING] += work_images
                cost[_SPARING] += work_images * speed[j] * image_s
                cost[_KEPT] += loss[j] * load_weight
                cost[_CROWDING] += work_images * np.log1p(tasks[j])
                cost[_OVERTAKING] += busy_s * overtaken[j] / image_s
                cost[_QUEUEING] += (wait_s[j] - load_s[j]) / image_s
                cost[_BLOCKING] += work_images * busy_s / image_s / len(up)
                cost[_READING] += speed[j] * image_s * (not (holds[j] or cached[j]))
                cost[_RELOADING] += _DEMAND_TASKS * loss[j] * reload_s[j] / image_s
                added_speed += speed[j] * (not holds[j])
            next_image_s = wait_s[j] - load_s[j] + busy_s + setup_s[j] + per_image_s[j]
            cost[_NEXT] = min(cost[_NEXT], next_image_s / image_s)
        cost[_SPREAD] = (
            -demand * np.log1p(added_speed / (holders_speed + 1 / image_s)) * load_weight
        )
        rows[i, OFFERED] = 1
        for column in _COMPARED:
            if cost[column] != costs[best, column]:
                rows[i, column] = np.arcsinh(costs[best, column] - cost[column])
        rows[i, _DELAY] = np.arcsinh(cost[_DELAY] - costs[best, _DELAY])

    # Last, the features that are the same for every candidate.
    rows[:, _LOAD] = utilisation
    rows[:, _QUEUED] = np.log1p(queued_images / len(up))
    rows[:, _IDLE] = idle_speed / total_speed
    rows[:, _TASKS] = np.log1p(open_tasks / len(up))
    rows[:, _MAKESPAN] = np.log1p(costs[best, _DELAY])
    rows[:, _SCARCITY] = 1 / len(up)
    rows[:, _SWITCH] = np.log1p(longest_load_s / image_s)
    rows[:, _RELOAD] = np.log1p(longest_reload_s / image_s)
    rows[:, _IN_MEMORY] = in_memory_speed / total_speed
    rows[:, _IMAGES] = np.log(images)
    return rows


@compiled
def _is_among_plans(counts: np.ndarray, plans: np.ndarray) -> bool:
    """Whether any row of `plans` equals `counts`. Comparing arrays would allocate memory."""
    for i in range(len(plans)):
        j = 0
        while j < len(counts) and plans[i, j] == counts[j]:
            j += 1
        if j == len(counts):
            return True
    return False
