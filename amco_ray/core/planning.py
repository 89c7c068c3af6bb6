"""From a subset of workers to a plan."""

import numpy as np

from amco_ray.core.rounding import last_finish_s, place_images, round_shares
from amco_ray.core.splitters import SPLITTERS, makespan, split
from amco_ray.core.task import Plan, Shard, SplitterName, Task, View


def make_plan(task: Task, view: View, subset: np.ndarray, splitter: SplitterName) -> Plan:
    """Share the task among `subset`: the indices of one or more workers that are up."""
    if not task.images:
        return _divisible_plan(view, subset, splitter)
    per_image_s = view.whole_s / task.images
    if splitter == "exact":
        counts = place_images(
            subset, task.images, view.wait_s, view.setup_s, per_image_s, view.max_batch
        )
    else:
        _, shares = _split(view, subset, splitter)
        counts = round_shares(shares, task.images)
    shards = tuple(
        Shard(worker, images / task.images, images)
        for worker, images in enumerate(counts.tolist())
        if images
    )
    return Plan(
        shards, last_finish_s(counts, view.wait_s, view.setup_s, per_image_s, view.max_batch)
    )


def best_plan(task: Task, view: View) -> Plan:
    """The plan that finishes this task soonest, whatever it costs later ones."""
    return make_plan(task, view, view.up, "exact")


def _divisible_plan(view: View, subset: np.ndarray, splitter: SplitterName) -> Plan:
    """The plan for the paper's work, which can be cut anywhere."""
    selected, shares = _split(view, subset, splitter)
    shards = tuple(
        Shard(worker, share, images=0) for worker, share in enumerate(shares.tolist()) if share
    )
    start_s = view.wait_s + view.setup_s
    return Plan(shards, makespan(selected, start_s, view.whole_s, shares, False))


def _split(view: View, subset: np.ndarray, splitter: SplitterName) -> tuple[np.ndarray, np.ndarray]:
    """A mask of the workers that the splitter kept, and every worker's share of the work."""
    selected = np.zeros(len(view.wait_s), bool)
    selected[subset] = True
    shares = np.empty(len(selected))
    split(SPLITTERS.index(splitter), selected, view.wait_s + view.setup_s, view.whole_s, shares)
    return selected, shares
