"""A worker's account of itself, and the heartbeats that carry it to the stations."""

import asyncio
import time
from collections.abc import Callable

from amco_ray.core.queue import WorkerQueue, WorkerReport
from amco_ray.service.messages import HEARTBEAT_S, Heartbeat
from amco_ray.service.notifier import Notifier
from amco_ray.service.worker.backends.protocol import SharedBackend
from amco_ray.service.worker.health import WorkerHealth
from amco_ray.service.worker.profile_publisher import ProfilePublisher

_COALESCE_S = 0.01  # changes this close together share one heartbeat


class Reporter:
    """Makes a worker's reports, and sends one after every change and once a second anyway."""

    def __init__(
        self,
        queue: WorkerQueue,
        health: WorkerHealth,
        publisher: ProfilePublisher,
        shared_backend: SharedBackend | None,
    ) -> None:
        self._queue = queue
        self._health = health
        self._publisher = publisher
        self._shared_backend = shared_backend
        self._listeners: set[Callable[[Heartbeat], None]] = set()

    def report(self) -> WorkerReport:
        report = self._queue.report(time.monotonic())
        if self._shared_backend:
            activity = self._shared_backend.activity(report.cost.one_image_s)
            report = report._replace(others_s=activity.others_s, share_drawn=activity.share_drawn)
        if self._health.is_stalled_outside_batch():  # so no batch is to blame
            return report._replace(running=None, takes_no_work=True)
        if self._publisher.remote_server_is_down:
            return report._replace(takes_no_work=True)
        return report

    async def stream_to(self, send: Callable[[Heartbeat], None]) -> None:
        """Send a heartbeat at once, and every later one until this call is cancelled."""
        self._listeners.add(send)
        try:
            send(self._heartbeat())
            await asyncio.Future()
        finally:
            self._listeners.remove(send)

    async def keep_reporting(self, changed: Notifier) -> None:
        while True:
            await changed.wait(HEARTBEAT_S)
            await asyncio.sleep(_COALESCE_S)
            heartbeat = self._heartbeat()
            for send in list(self._listeners):
                send(heartbeat)

    def _heartbeat(self) -> Heartbeat:
        return Heartbeat(self.report(), self._publisher.version, stalled=self._health.is_stalled())
