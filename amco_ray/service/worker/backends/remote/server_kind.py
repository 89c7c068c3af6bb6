"""What the remote backend needs of the code for each API."""

from collections.abc import Callable
from typing import Protocol

from amco_ray.core.memory import MemoryState
from amco_ray.service.messages import DrawRequest
from amco_ray.service.profiles import WorkerProfile
from amco_ray.service.worker.backends.protocol import Drawing, LoadTimes, ServerActivity

UNKNOWN_SERVER = WorkerProfile(
    model="", models={}, loras={}, device="remote", emulated=False, max_loaded=1, remote=True
)
"""The profile of a server that has not answered yet."""


class ServerKind(Protocol):
    """Draws on a server through one API. Its methods are those of a Backend."""

    profile: WorkerProfile

    def rescan(self) -> None:
        """Raises OtherKindOfServer if the server does not have this API."""

    def memory_state(self) -> MemoryState: ...

    def activity(self, prompt_guess_s: float) -> ServerActivity: ...

    def note_probe(self, succeeded: bool) -> None: ...

    def load(self, request: DrawRequest) -> LoadTimes: ...

    def draw(self, request: DrawRequest, on_step: Callable[[], None]) -> list[Drawing]: ...
