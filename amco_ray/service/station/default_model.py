"""Which model draws a request that names none."""

import asyncio

from amco_ray.service.profiles import WorkerProfile
from amco_ray.service.station.catalogue import by_name


class DefaultModel:
    """The model for requests that name none, which stays the same while the service runs.

    It is the first by name of the models that the workers started with. Until every worker has been
    heard from, the next one may still change it. It is frozen then, or as soon as a caller depends
    on it. The roster keeps the first that any station freezes, so that all agree, and a station
    that restarts keeps it too.
    """

    def __init__(self) -> None:
        self.name: str | None = None
        self.frozen = asyncio.Event()
        self._first_of_worker: dict[int, str] = {}

    def consider(self, worker: int, profile: WorkerProfile, worker_count: int) -> None:
        """Take a worker's models into account, unless the choice is frozen."""
        usable = list(profile.inventory.sizes)
        # A request that names no model seldom brings a picture.
        usable = [name for name in usable if not profile.models[name].needs_picture] or usable
        if self.frozen.is_set() or not usable:
            return
        self._first_of_worker.setdefault(worker, min(usable, key=by_name))
        self.name = min(self._first_of_worker.values(), key=by_name)
        if len(self._first_of_worker) == worker_count:
            self.freeze()

    def freeze(self, name: str | None = None) -> None:
        """Stop changing. `name` is the roster's choice, which replaces this station's."""
        self.name = name or self.name
        if self.name:
            self.frozen.set()
