"""SwarmUI's rule: single images wait in one queue for a free worker that has their model.

It is kinder than the real one, which knows no speeds and commits two images to each worker.
"""

from collections import Counter
from collections.abc import Iterator
from typing import NamedTuple

from amco_ray.core.cluster_state import ClusterState
from amco_ray.core.open_task import OpenTask

# A task waits this long for a worker that has its model, before another worker loads it,
_MAX_WAIT_BEFORE_LOAD_S = 1.5
# or this share of the load's time, if that is less.
_WAIT_SHARE_OF_LOAD = 0.375
# In choosing which model to load, each image that waits for it counts as this many seconds waited.
_SECONDS_PER_WAITING_IMAGE = 10


class _Assignment(NamedTuple):
    """A task, and the idle worker that would draw its next image."""

    task: OpenTask
    worker: int


class SharedQueue:
    """A station's queue of single images, for the peer policies that send no work ahead.

    It is true while any image waits.
    """

    def __init__(self, cluster: ClusterState) -> None:
        self._cluster = cluster
        self._images: dict[OpenTask, list[int]] = {}  # in order of arrival
        self.due_at: float | None = None
        """When to call `assign` again, even if no worker has reported."""

    def __bool__(self) -> bool:
        return bool(self._images)

    def add(self, task: OpenTask, images: list[int]) -> None:
        self._images.setdefault(task, []).extend(images)

    def drop(self, task: OpenTask) -> None:
        self._images.pop(task, None)

    def assign(self, now: float) -> Iterator[tuple[OpenTask, int, int]]:
        """Yield a task, one of its images and a worker, for as long as idle workers can take any.

        Send each image before asking for the next, so that its worker no longer counts as idle.
        """
        self.due_at = None
        while self._images and (assignment := self._choose(now)):
            task = assignment.task
            image = self._images[task].pop(0)
            if not self._images[task]:
                del self._images[task]
            yield task, image, assignment.worker

    def _choose(self, now: float) -> _Assignment | None:
        """The oldest task whose model an idle worker has, or else the one most worth a load."""
        idle = set(self._cluster.idle_workers())
        if not idle:
            return None
        overdue: list[_Assignment] = []
        for task in self._images:
            workers = self._fastest_first(task, idle)
            for worker in workers:
                if self._cluster.workers[worker].holds(task.shape.model):
                    return _Assignment(task, worker)
            if workers:
                assignment = _Assignment(task, workers[0])
                load_at = task.opened_at + self._wait_before_load_s(assignment)
                if now >= load_at:
                    overdue.append(assignment)
                elif self.due_at is None or load_at < self.due_at:
                    self.due_at = load_at
        return self._most_worth_a_load(overdue, now) if overdue else None

    def _fastest_first(self, task: OpenTask, idle: set[int]) -> list[int]:
        """The idle workers that could draw the task."""
        able = self._cluster.able_workers(task.shape, task.unable)
        per_image_s = self._cluster.prices(task.shape).per_image_s
        return sorted(idle.intersection(able), key=lambda worker: (per_image_s[worker], worker))

    def _wait_before_load_s(self, assignment: _Assignment) -> float:
        state = self._cluster.workers[assignment.worker]
        load_s = state.inventory.load_s(state.cost, assignment.task.shape.model)
        wait_s = min(_MAX_WAIT_BEFORE_LOAD_S, _WAIT_SHARE_OF_LOAD * load_s)
        return max(wait_s, 1e-9)  # scores divide by it

    def _most_worth_a_load(self, overdue: list[_Assignment], now: float) -> _Assignment:
        """Weigh how long each task has waited, and how many images wait for its model."""
        images_by_model = Counter[str]()
        for task, images in self._images.items():
            images_by_model[task.shape.model] += len(images)

        def score(assignment: _Assignment) -> float:
            task = assignment.task
            waited_s = now - task.opened_at
            # Where quick loads shorten the wait, each second of it counts for more.
            scaled_s = waited_s * _MAX_WAIT_BEFORE_LOAD_S / self._wait_before_load_s(assignment)
            return scaled_s + _SECONDS_PER_WAITING_IMAGE * images_by_model[task.shape.model]

        return max(overdue, key=score)
