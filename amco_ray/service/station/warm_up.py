"""Compiling the planning code before the first request needs it."""

import numpy as np

from amco_ray.core.cluster_state import ClusterState
from amco_ray.core.compiled import is_in_cache
from amco_ray.core.cost import CostModel, Shape
from amco_ray.core.queue import WorkerQueue
from amco_ray.core.queued_batch import QueuedBatch
from amco_ray.core.rounding import place_images, shard_s
from amco_ray.core.splitters import SPLITTERS, split
from amco_ray.core.task import Task
from amco_ray.policy import candidates, rank_features
from amco_ray.policy.file import METHODS, Design
from amco_ray.policy.network import Layer
from amco_ray.policy.planner import Planner
from amco_ray.runtime.imports import quick_imports


def is_cached() -> bool:
    """Whether `warm_up` will find its code compiled."""
    kernels = (shard_s, split, place_images, rank_features._describe, candidates.ranked_workers)
    return all(map(is_in_cache, kernels))


@quick_imports("scipy.linalg")  # numba loads it for matrix products, which are not used here
def warm_up() -> None:
    """Compile for every kind of policy, since compiling at a swap would silence the heartbeats."""
    shape = Shape(1, 1)
    cluster = ClusterState(1, np.random.default_rng())
    cluster.apply_report(0, WorkerQueue(CostModel(1.0, 1.0, shape, 1), 0.0).report(0.0), [], 0.0)
    task = Task(0, size_mbit=1.0, images=1, deadline_s=1.0)
    view = cluster.view(QueuedBatch("", "", 1, shape, 0.0), 1.0, 0.0)
    shard_s(1, 1.0, 1.0, 1)
    for method in METHODS:
        for splitter in SPLITTERS:
            design = Design(method=method, nodes=1, split=splitter)
            layer = Layer(np.zeros((1, 1, len(design.features))), np.zeros((1, 1)))
            Planner(design.build([layer])).plan(task, view)
