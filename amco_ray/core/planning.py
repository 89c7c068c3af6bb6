"""From a subset of workers to a plan."""

import numpy as np

from amco_ray.core.rounding import last_finish_s, place_images, round_shares
from amco_ray.core.splitters import EXACT, SPLITTERS, makespan, split
from amco_ray.core.task import Plan, Shard, SplitterName, Task, View


def make_plan(task: Task, view: View, subset: np.ndarray, splitter: SplitterName) -> Plan:
    """Share the task among `subset`: the indices of one or more workers that are up."""
    method = SPLITTERS.index(splitter)
    costs = (view.wait_s, view.setup_s, view.whole_s / max(task.images, 1), view.batch)
    if task.images and method == EXACT:
        counts = place_images(subset, task.images, *costs)
    else:
        selected = np.zeros(len(view.wait_s), bool)
        selected[subset] = True
        start_s, shares = view.wait_s + view.setup_s, np.empty(len(selected))
        split(method, selected, start_s, view.whole_s, shares)
        if not task.images:
            parts = tuple(Shard(j, share, 0) for j, share in enumerate(shares.tolist()) if share)
            return Plan(parts, makespan(selected, start_s, view.whole_s, shares, False))
        counts = round_shares(shares, task.images)
    shards = tuple(Shard(j, n / task.images, n) for j, n in enumerate(counts.tolist()) if n)
    return Plan(shards, last_finish_s(counts, *costs))


def best_plan(task: Task, view: View) -> Plan:
    """The plan that finishes this task soonest, whatever it costs later ones."""
    return make_plan(task, view, view.up, "exact")
