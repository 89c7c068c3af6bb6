"""Waiting for a worker's remote server to become usable."""

import asyncio

from amco_ray.service.server_client import ServerUnavailable
from amco_ray.service.worker.backends.protocol import CannotLoad, SharedBackend
from amco_ray.service.worker.model_runner import ModelRunner
from amco_ray.service.worker.profile_publisher import ProfilePublisher
from amco_ray.service.worker.recalibrator import Recalibrator
from amco_ray.service.worker.watchdog import Aborted

_RETRY_S = 1.0


class RemoteServerWaiter:
    """Tries a remote server that is unavailable. It counts as back once it has drawn something."""

    def __init__(
        self,
        backend: SharedBackend | None,
        runner: ModelRunner,
        publisher: ProfilePublisher,
        recalibrator: Recalibrator,
    ) -> None:
        self._backend = backend
        self._runner = runner
        self._publisher = publisher
        self._recalibrator = recalibrator

    async def try_server(self) -> None:
        """Try once, and publish the result. After a failure, pause before returning."""
        try:
            await self._publisher.scan()
            await self._draw_probes()
        except (ServerUnavailable, CannotLoad) as error:
            self._publisher.set_server_problem(str(error))
            await asyncio.sleep(_RETRY_S)
        except Aborted:  # by a batch that was given up just as the server went away
            pass
        else:
            self._runner.sync_memory_state()
            self._publisher.set_server_problem("")

    async def _draw_probes(self) -> None:
        """The server has just answered a scan, so a failure now may be the model's."""
        try:
            if self._recalibrator.has_calibrated:
                await self._runner.probe()
            else:
                await self._recalibrator.calibrate_first()
        except (ServerUnavailable, CannotLoad):
            self._note_probe(succeeded=False)
            raise
        self._note_probe(succeeded=True)

    def _note_probe(self, succeeded: bool) -> None:
        if self._backend:
            self._backend.note_probe(succeeded)
