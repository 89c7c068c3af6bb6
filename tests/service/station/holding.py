"""Holding a worker in the middle of a batch, so that a test need not race with it."""

import threading

from tests.commands import eventually


class Release(threading.Event):
    """The event that a held thread waits for."""

    def __init__(self):
        super().__init__()
        self._is_awaited = threading.Event()

    def hold_here(self):
        """The thread that is to be held calls this."""
        self._is_awaited.set()
        self.wait(30)

    def wait_until_held(self):
        assert self._is_awaited.wait(30), "nothing came to be held"


def hold(backend, prompt):
    """That prompt's batches wait until the returned event is set."""
    release = Release()

    def before(request):
        if request.prompt == prompt:
            release.hold_here()

    backend.before = before
    return release


def held_after(backend, batches):
    """After so many batches, the backend waits until the returned event is set."""
    release = Release()
    begun = []

    def before(request):
        begun.append(request)
        if len(begun) > batches:
            release.hold_here()

    backend.before = before
    return release


def wait_until_worker_has(local, images):
    """Wait until the first worker itself reports so many images, running or queued.

    `local.backlog()` also counts batches that are still on their way to it. A task's batches are
    cancelled in order, so once its queued ones have gone, its running one has been told to stop.
    """

    async def reported_images():
        report = local.station.workers.cluster.workers[0].report
        if report:
            return sum(batch.images for batch in (report.running, *report.queued) if batch)
        return None

    eventually(lambda: local.run(reported_images()) == images)
