"""Keeping a worker's profile true as its files, and its remote server, come and go."""

import asyncio
import logging
import time
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor

from amco_ray.core.cost import UNMEASURED
from amco_ray.core.queue import WorkerQueue
from amco_ray.service.profiles import WorkerProfile, changed_workflows
from amco_ray.service.server_client import ServerUnavailable
from amco_ray.service.worker.backends.protocol import Backend
from amco_ray.service.worker.sendable import sendable_profile

logger = logging.getLogger("ray.serve")

_RESCAN_S = 5.0
_SLOW_SCAN_S = 60.0  # a scan that outlasts this is logged


class ProfilePublisher:
    """The profile that a worker shows to stations, and the scans that keep it up to date.

    A scan that hangs, as on a lost network disk, does not stall the worker, since its loaded models
    still draw. Scans have a thread to themselves, so that such a hang holds up only other scans.
    """

    def __init__(self, backend: Backend, queue: WorkerQueue, on_change: Callable[[], None]) -> None:
        self._backend = backend
        self._queue = queue
        self._on_change = on_change
        self._scan_thread = ThreadPoolExecutor(1, "scan")
        self.profile = sendable_profile(backend.profile)
        self.version = time.time_ns()
        """Rises with every change. It starts from the clock, so that it rises at a restart too."""

    @property
    def remote_server_is_down(self) -> bool:
        """Whether the worker draws on a remote server, which cannot be used now."""
        return bool(self.profile.problem)

    def publish(self) -> None:
        """Take up any change in the backend's profile."""
        self.set_server_problem(self.profile.problem)

    def set_server_problem(self, problem: str) -> None:
        """Publish the profile with why the remote server cannot be used, or with "" if it can."""
        profile = sendable_profile(self._backend.profile._replace(problem=problem))
        if profile != self.profile:
            self._forget_outdated_times(profile)
            self.profile = profile
            self.version += 1
            self._queue.inventory = profile.inventory
            self._on_change()

    def _forget_outdated_times(self, new_profile: WorkerProfile) -> None:
        """A workflow that has changed or gone was timed as another graph."""
        if self._queue.cost is UNMEASURED:
            return
        for name in changed_workflows(self.profile.models, new_profile.models):
            if name in self.profile.models:
                self._queue.cost = self._queue.cost.without_times_of(name)

    async def scan(self) -> None:
        """Have the backend look at its files. This may raise ServerUnavailable."""
        await asyncio.wrap_future(self._scan_thread.submit(self._backend.rescan))

    async def scan_and_publish(self) -> None:
        try:
            await self.scan()
        except ServerUnavailable as error:
            if not self._queue.running:  # a busy server may be slow to answer
                self.set_server_problem(str(error))
        self.publish()

    async def keep_scanning(self) -> None:
        while True:
            await asyncio.sleep(_RESCAN_S)
            warning = asyncio.get_running_loop().call_later(
                _SLOW_SCAN_S, logger.warning, "looking for new models makes no progress"
            )
            try:
                await self.scan_and_publish()
            except Exception:
                logger.exception("cannot look for new models")
            finally:
                warning.cancel()
