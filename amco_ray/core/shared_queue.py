"""SwarmUI's rule: single images wait in one queue for a free worker that has their model.

It is kinder than the real one, which knows no speeds and commits two images to each worker.
"""

from collections import Counter
from collections.abc import Iterator

from amco_ray.core.cluster_state import ClusterState
from amco_ray.core.open_task import OpenTask

_PATIENCE_S = 1.5  # before a model is loaded
_PATIENCE_LOADS = 0.375  # the same, where loads are so quick that this is less
_SCORE_OF_AN_IMAGE = 10  # against one for each second waited


class SharedQueue:
    def __init__(self, cluster: ClusterState) -> None:
        self._cluster = cluster
        self._images: dict[OpenTask, list[int]] = {}
        self.due_at: float | None = None
        """When to call `deal` again, even if there is no news."""

    def __bool__(self) -> bool:
        return bool(self._images)

    def add(self, task: OpenTask, images: list[int]) -> None:
        self._images.setdefault(task, []).extend(images)

    def drop(self, task: OpenTask) -> None:
        self._images.pop(task, None)

    def deal(self, now: float) -> Iterator[tuple[OpenTask, int, int]]:
        """Tasks, images and workers. Send each before taking the next."""
        self.due_at = None
        while self._images and (choice := self._choose(set(self._cluster.idle_workers()), now)):
            task, worker = choice
            image = self._images[task].pop(0)
            if not self._images[task]:
                del self._images[task]
            yield task, image, worker

    def _choose(self, idle: set[int], now: float) -> tuple[OpenTask, int] | None:
        workers, waiting, scored = self._cluster.workers, Counter[str](), []
        for task, images in self._images.items() if idle else ():
            model = task.shape.model
            waiting[model] += len(images)
            free = [j for j in self._cluster.able_workers(task.shape, task.unable) if j in idle]
            free.sort(key=self._cluster.prices(task.shape)[1].__getitem__)
            if holding := [j for j in free if workers[j].holds(model)]:
                return task, holding[0]
            if free:
                load_s = workers[free[0]].inventory.load_s(workers[free[0]].cost, model)
                patience_s = max(min(_PATIENCE_S, _PATIENCE_LOADS * load_s), 1e-9)
                if now >= (due_at := task.arrived_at + patience_s):
                    scored.append(
                        ((now - task.arrived_at) * _PATIENCE_S / patience_s, task, free[0])
                    )
                else:
                    self.due_at = min(due_at, self.due_at or due_at)
        if not scored:
            return None
        return max(scored, key=lambda e: e[0] + _SCORE_OF_AN_IMAGE * waiting[e[1].shape.model])[1:]
