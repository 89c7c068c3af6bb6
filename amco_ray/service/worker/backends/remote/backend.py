"""A worker's backend for a remote server, whose kind is found by asking it."""

from collections.abc import Callable
from typing import Any

from amco_ray.core.cost import Shape
from amco_ray.core.memory import MemoryState
from amco_ray.service.config import NodeConfig, ServiceConfig
from amco_ray.service.messages import DrawRequest, PromptEvent, PromptRequest
from amco_ray.service.profiles import WorkerProfile
from amco_ray.service.server_client import OtherKindOfServer, ServerClient, ServerUnavailable
from amco_ray.service.worker.backends.protocol import (
    CannotLoad,
    Drawing,
    LoadTimes,
    PromptOutcome,
    RunStep,
    ServerActivity,
    run_alone,
)
from amco_ray.service.worker.backends.remote.comfy.backend import ComfyBackend
from amco_ray.service.worker.backends.remote.sdapi_backend import SdApiBackend
from amco_ray.service.worker.backends.remote.server_kind import ServerKind


class RemoteBackend:
    """A backend that has another program's server draw its batches."""

    def __init__(self, config: ServiceConfig, node: NodeConfig) -> None:
        assert node.remote
        client = ServerClient(node.remote, node.remote_key_file)
        self.run_step: RunStep = run_alone
        self.on_activity: Callable[[], None] = lambda: None
        server_name = f"{node.name}'s server"  # as warnings and errors name it
        self._sdapi = SdApiBackend(config, server_name, client)
        self._comfy = ComfyBackend(config, server_name, client, lambda: self.on_activity())
        self._kind: ServerKind = self._sdapi

    @property
    def profile(self) -> WorkerProfile:
        return self._kind.profile

    def rescan(self) -> None:
        """Find which API the server has, and list its files.

        The API that it last had is tried first. The other is tried next, since another program may
        have taken its port.
        """
        causes = {}
        other_kind = self._comfy if self._kind is self._sdapi else self._sdapi
        for kind in (self._kind, other_kind):
            try:
                kind.rescan()
            except OtherKindOfServer as error:
                causes[kind] = error
                continue
            except ServerUnavailable:
                if kind.profile.server:  # it is of this kind, and its profile says what it lacks
                    self._kind = kind
                raise
            self._kind = kind
            return
        raise ServerUnavailable(f"it is no ComfyUI, and {causes[self._sdapi]}")

    def memory_state(self) -> MemoryState:
        return self._kind.memory_state()

    def activity(self, prompt_guess_s: float) -> ServerActivity:
        return self._kind.activity(prompt_guess_s)

    def note_probe(self, succeeded: bool) -> None:
        self._kind.note_probe(succeeded)

    def load(self, request: DrawRequest, keep: MemoryState) -> LoadTimes:
        return self._kind.load(request)

    def draw(self, request: DrawRequest, on_step: Callable[[], None]) -> list[Drawing]:
        return self._kind.draw(request, on_step)

    def run_prompt(
        self,
        request: PromptRequest,
        on_step: Callable[[], None],
        on_event: Callable[[PromptEvent], None],
    ) -> PromptOutcome:
        if self._kind is not self._comfy:
            raise CannotLoad("its server is no longer a ComfyUI")
        return self._comfy.prompts.run(request, on_step, on_event)

    def read_ahead(
        self, shape: Shape, keep: MemoryState, on_progress: Callable[[], None]
    ) -> LoadTimes:
        raise ValueError("a server manages its own memory, so its profile offers no cache")

    def trim_cache(self) -> None:
        """A server manages its own memory."""

    def help(self, request: DrawRequest, inputs: dict[str, Any]) -> bytes:
        raise ValueError("a server draws only whole images")
