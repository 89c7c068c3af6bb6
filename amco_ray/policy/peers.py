"""How other image services schedule. Each comes with its own first-come queueing."""

import numpy as np

from amco_ray.core.task import Task, View

_MOST_ONGOING = 5  # Serve's default for the requests at one replica


class PowerOfTwo:
    """Ray Serve's router: the whole task goes to the shorter of two queues drawn at random."""

    queueing = "first-come"

    def select(self, task: Task, view: View) -> list[int]:
        drawn = view.rng.permutation(view.up)[:2]
        return [drawn[view.tasks[drawn].argmin()]]


class SharedQueue:
    """SwarmUI: images wait in one queue, and each goes singly to the next worker that is free.

    The station's queue does the placing. The selection serves `/v1/plan`, and divisible work,
    where ever smaller pieces end up as the exact split.
    """

    queueing = "shared"
    split = "exact"

    def select(self, task: Task, view: View) -> np.ndarray:
        return view.up


class SpeedShare:
    """stable-diffusion-webui-distributed: shares follow measured speed, whatever is queued.

    A worker sits out if a single image there would hold up the rest. Workers of about equal
    speed take turns at random, so that small tasks do not all land on one.
    """

    queueing = "first-come"
    split = "hecwa"

    def select(self, task: Task, view: View) -> np.ndarray:
        workers = view.up
        if not task.images:
            return workers
        speed = 1 / view.whole_s[workers]
        order = np.argsort(-speed * view.rng.uniform(0.9, 1.1, len(workers)))
        earns_an_image = task.images * speed[order] / speed[order].cumsum() > 0.99
        earns_an_image |= speed[order] > 0.8 * speed.max()
        return workers[order[earns_an_image][: task.images]]


class EarliestFinish:
    """The best simple rule: the whole task goes to the worker that would finish it soonest."""

    queueing = "first-come"

    def select(self, task: Task, view: View) -> list[int]:
        batches = np.maximum(1, -(-task.images // view.max_batch))
        return [int((view.wait_s + batches * view.setup_s + view.whole_s).argmin())]


class Multiplexed:
    """Ray Serve's rule for many models: two random queues, of the workers that hold the model.

    If there are none, or all are full, it takes those that hold the fewest models. Serve waits a
    second or two before it does that, and this does not.
    """

    queueing = "first-come"

    def select(self, task: Task, view: View) -> list[int]:
        workers = view.up[view.tasks[view.up] < _MOST_ONGOING]
        workers = workers if len(workers) else view.up
        holds, held = view.loads.holds[workers], view.loads.held[workers]
        drawn = view.rng.permutation(workers[holds if holds.any() else held == held.min()])[:2]
        return [drawn[view.tasks[drawn].argmin()]]
