"""Calls to one server's /sdapi/v1."""

from typing import Any

from amco_ray.service.server_client import LISTING_TIMEOUT_S, BadServerReply, ServerClient

WORK_TIMEOUT_S = 3600.0  # for a load or a batch; stations move a late batch long before this


class SdApiClient:
    """A client for one server that speaks AUTOMATIC1111's API."""

    def __init__(self, server: ServerClient) -> None:
        self._server = server

    def call(self, path: str, body: object = None, timeout_s: float = LISTING_TIMEOUT_S) -> Any:
        """GET the path, or POST a body to it, and return the reply's JSON.

        Raises ServerUnavailable or BadServerReply.
        """
        return self._server.call(f"sdapi/v1/{path}", body, timeout_s)

    def entries(self, path: str, key: str = "name") -> list[dict[str, Any]]:
        """The entries of one of the server's lists that have text under `key`.

        A server may lack any list, which then counts as empty.
        """
        try:
            entries = [entry for entry in self.call(path) if isinstance(entry, dict)]
        except (BadServerReply, TypeError):
            return []
        return [entry for entry in entries if isinstance(entry.get(key), str)]

    def names(self, path: str, key: str = "name") -> tuple[str, ...]:
        return tuple(entry[key] for entry in self.entries(path, key))

    def options(self) -> dict[str, Any]:
        """The server's settings. These are read for a batch, so a slow server is waited for."""
        options = self.call("options", timeout_s=WORK_TIMEOUT_S)
        if not isinstance(options, dict):
            raise BadServerReply("its settings are in another form")
        return options
