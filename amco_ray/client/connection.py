"""A connection to one station."""

import contextlib
import json
import os
import queue
import threading
from collections.abc import Iterator
from typing import Any
from urllib.parse import urlsplit

import httpx

from amco_ray.errors import UserError
from amco_ray.runtime.access import API_KEY_VARIABLE, is_loopback

_QUIET_S = 3.0  # after which a station is asked whether it is alive
_ALIVE_S = 8.0


class StationLost(UserError):
    """Another station may do."""


class ServiceError(UserError):
    def __init__(self, message: str, retry_after_s: float | None = None) -> None:
        super().__init__(message)
        self.retry_after_s = retry_after_s


def connection_options(url: str) -> dict[str, Any]:
    """For httpx. There is no read timeout, since the service enforces each task's deadline."""
    url = (url if "://" in url else f"http://{url}").rstrip("/").removesuffix("/v1")
    key = os.environ.get(API_KEY_VARIABLE, "").strip()
    try:
        httpx.URL(url)
        host = urlsplit(url).hostname or ""
    except (httpx.InvalidURL, ValueError) as error:
        raise UserError(f"{url} is not a URL: {error}") from None
    return {
        "base_url": url,
        "headers": {"Authorization": f"Bearer {key}".encode()} if key else {},
        "timeout": httpx.Timeout(None, connect=10),
        "trust_env": not is_loopback(host),  # a proxy cannot reach our loopback
    }


class Connection:
    def __init__(self, url: str) -> None:
        options = connection_options(url)
        self.url: str = options["base_url"]
        self._http = httpx.Client(**options)

    def read(self, method: str, path: str, **request: Any) -> bytes:
        return b"\n".join(line.encode() for line in self.lines(method, path, **request))

    def lines(self, method: str, path: str, **request: Any) -> Iterator[str]:
        """A frozen station and a slow request are both silent, so a thread does the waiting."""
        lines, unwanted = queue.SimpleQueue[str | Exception | None](), threading.Event()

        def fetch() -> None:
            try:
                with self._request(method, path, **request) as response:
                    for line in response.iter_lines():
                        if unwanted.is_set():
                            return
                        lines.put(line)
                lines.put(None)
            except Exception as error:
                lines.put(error)

        threading.Thread(target=fetch, daemon=True).start()
        try:
            while True:
                try:
                    line = lines.get(timeout=_QUIET_S)
                except queue.Empty:
                    with self._request("GET", "/healthz", timeout=_ALIVE_S):
                        continue
                if isinstance(line, Exception):
                    raise line
                if line is None:
                    return
                yield line
        finally:
            unwanted.set()

    @contextlib.contextmanager
    def _request(self, method: str, path: str, **request: Any) -> Iterator[httpx.Response]:
        try:
            with self._http.stream(method, path, **request) as response:
                if not response.is_success:
                    raise self._error(response)
                yield response
        except httpx.TransportError as error:
            raise StationLost(f"cannot reach the service at {self.url}: {error}") from None

    def _error(self, response: httpx.Response) -> UserError:
        if response.status_code == 401:
            return ServiceError(f"{self.url} needs its API key; set {API_KEY_VARIABLE}")
        try:
            message = json.loads(response.read())["error"]["message"]
        except (ValueError, KeyError, TypeError):
            message = f"{self.url} answered {response.status_code}, and is not an amco service"
        if response.status_code in (502, 503):  # the second may be cut off from the workers
            return StationLost(message)
        wait = response.headers.get("retry-after", "")
        return ServiceError(message, float(wait) if wait.isdecimal() else None)
