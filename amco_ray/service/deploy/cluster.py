"""What the roster needs of Ray. Tests give it a stand-in."""

from typing import NamedTuple, Protocol

from amco_ray.service.deploy.placement import Part


class AppStatus(NamedTuple):
    """What Serve says of one application. While it starts or stops, neither field is set."""

    running: bool = False
    failure: str | None = None
    """The cause, once its replica has failed to start several times in a row."""


class Cluster(Protocol):
    """Ray's nodes, its store, and the Serve applications of stations and workers."""

    def save_state(self, state: bytes) -> None:
        """Keep the roster's state where its next replica will find it."""

    async def machines(self) -> dict[str, str]:
        """The ids of the living Ray nodes that can compute, by name."""

    async def apps(self) -> dict[str, AppStatus]:
        """The stations' and workers' applications that Serve has, by name."""

    async def deploy(self, parts: list[Part]) -> None:
        """Have Serve start these, in place of any of the same name. It does not wait for them."""

    async def delete(self, app: str, wait: bool = False) -> None:
        """Have Serve take an application down. A station first finishes its requests."""
