"""What the roster needs of Ray. Tests give it a stand-in."""

from typing import Protocol

from amco_ray.service.deploy.placement import Part


class Cluster(Protocol):
    """Ray's nodes, its store, and the Serve applications of stations and workers."""

    def save_state(self, state: bytes) -> None:
        """Keep the roster's state where its next replica will find it."""

    async def machines(self) -> dict[str, str]:
        """The ids of the living Ray nodes that can compute, by name."""

    async def apps(self) -> set[str]:
        """The stations' and workers' applications that Serve has."""

    async def deploy(self, parts: list[Part]) -> None:
        """Have Serve start these, in place of any of the same name. It does not wait for them."""

    async def delete(self, app: str, wait: bool = False) -> None:
        """Have Serve take an application down. A station first finishes its requests."""
