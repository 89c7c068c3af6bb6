"""Compiling the planning code before the first request needs it."""

import numpy as np

from amco_ray.core.cost import Cost, Shape
from amco_ray.core.outlook import Outlook
from amco_ray.core.queue import WorkerQueue
from amco_ray.core.rounding import shard_s
from amco_ray.core.splitters import SPLITTERS
from amco_ray.core.task import Task
from amco_ray.core.turns import Entry
from amco_ray.policy.file import METHODS, Design
from amco_ray.policy.network import Layer
from amco_ray.policy.planner import Planner


def warm_up() -> None:
    """Covers every kind of policy, since compiling at a swap would silence the heartbeats."""
    shape, outlook = Shape(1, 1), Outlook(1, np.random.default_rng())
    outlook.heard(0, WorkerQueue(Cost(1.0, 1.0, shape, 1), 0.0).report(0.0), [], 0.0)
    task, view = Task(0, 1.0, 1, 1.0), outlook.view(Entry(0.0, "", "", 1, 0.0, shape), 1.0, 0.0)
    shard_s(1, 1.0, 1.0, 1)
    for method in METHODS:
        for split in SPLITTERS:
            design = Design(method=method, nodes=1, split=split)
            layer = Layer(np.zeros((1, 1, len(design.features))), np.zeros((1, 1)))
            Planner(design.build([layer])).plan(task, view)
