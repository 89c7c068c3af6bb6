"""Baselines that schedule as other image services do.

Each names a plain `queueing`, and so gets none of this service's ordering, admission or take-overs.
"""

import numpy as np

from amco_ray.core.task import Task, View

_MAX_ONGOING_TASKS = 5  # Ray Serve's default limit on the requests at one replica
_SPEED_JITTER = (0.9, 1.1)  # `SpeedShare` ranks each speed times a random factor in this range
_MIN_SHARE_IMAGES = 0.99  # it leaves out a worker whose share would be less than one image,
_FAST_SPEED_SHARE = 0.8  # unless that worker has this share of the fastest one's speed


class PowerOfTwo:
    """Ray Serve's router: the whole task goes to the shorter of two queues drawn at random."""

    queueing = "first-come"

    def select(self, task: Task, view: View) -> list[int]:
        return [_shorter_of_two_queues(view.up, view)]


class SharedQueuePolicy:
    """SwarmUI: images wait in one queue, and each goes singly to the next worker that is free.

    The station's `SharedQueue` places the images, whatever is selected here. The selection matters
    only to `/v1/plan` and for divisible work, where handing out ever smaller pieces in this way
    comes to the exact split.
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
        order = np.argsort(-speed * view.rng.uniform(*_SPEED_JITTER, len(workers)))
        speed = speed[order]
        # Each worker's share of the images, if it were the last to be taken.
        share_images = task.images * speed / speed.cumsum()
        takes_part = (share_images > _MIN_SHARE_IMAGES) | (speed > _FAST_SPEED_SHARE * speed.max())
        return workers[order[takes_part][: task.images]]


class EarliestFinish:
    """The best simple rule: the whole task goes to the worker that would finish it soonest."""

    queueing = "first-come"

    def select(self, task: Task, view: View) -> list[int]:
        batches = np.maximum(1, -(-task.images // view.max_batch))  # rounded up
        finish_s = view.wait_s + batches * view.setup_s + view.whole_s
        return [int(finish_s.argmin())]


class Multiplexed:
    """Ray Serve's rule for many models: as `PowerOfTwo`, among the workers that hold the model.

    If there are none, or all are full, it takes those that hold the fewest models. Serve waits a
    second or two before it does that, and this does not.
    """

    queueing = "first-come"

    def select(self, task: Task, view: View) -> list[int]:
        workers = view.up[view.tasks[view.up] < _MAX_ONGOING_TASKS]
        if not len(workers):
            workers = view.up
        holds_model = view.loads.holds[workers]
        if holds_model.any():
            preferred = workers[holds_model]
        else:
            models_held = view.loads.held[workers]
            preferred = workers[models_held == models_held.min()]
        return [_shorter_of_two_queues(preferred, view)]


def _shorter_of_two_queues(workers: np.ndarray, view: View) -> int:
    """Draw two of the workers at random, and return the one that has fewer tasks."""
    pair = view.rng.permutation(workers)[:2]
    return pair[view.tasks[pair].argmin()]
