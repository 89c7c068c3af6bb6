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

from amco_ray.client.tls import Trust, speaks_tls
from amco_ray.errors import UserError
from amco_ray.runtime.access import API_KEY_VARIABLE, is_loopback

_QUIET_S = 3.0  # a station that is silent for this long is asked whether it is alive
_HEALTH_TIMEOUT_S = 8.0  # and it must answer within this long


class StationLost(UserError):
    """The error for a station that cannot be used now. Another station may do."""


class TlsMismatch(StationLost):
    """The error for a station whose certificate or scheme does not fit. Waiting will not help."""


class ServiceError(UserError):
    """The error for a request that the service refused or failed."""

    def __init__(self, message: str, retry_after_s: float | None = None) -> None:
        super().__init__(message)
        self.retry_after_s = retry_after_s


def connection_options(url: str, trust: Trust) -> dict[str, Any]:
    """The arguments for an httpx client of one station.

    There is no read timeout, since the service enforces each task's deadline.
    """
    url = (url if "://" in url else f"http://{url}").rstrip("/").removesuffix("/v1")
    key = os.environ.get(API_KEY_VARIABLE, "").strip()
    try:
        scheme = httpx.URL(url).scheme
        host = urlsplit(url).hostname or ""
    except (httpx.InvalidURL, ValueError) as error:
        raise UserError(f"{url} is not a URL: {error}") from None
    return {
        "base_url": url,
        "headers": {"Authorization": f"Bearer {key}".encode()} if key else {},
        "timeout": httpx.Timeout(None, connect=10),
        "verify": trust.context_for(scheme),
        "trust_env": not is_loopback(host),  # a proxy cannot reach our loopback
    }


class Connection:
    """An HTTP client of one station, whose errors say what went wrong and whether to go on."""

    def __init__(self, url: str, trust: Trust) -> None:
        options = connection_options(url, trust)
        self.url: str = options["base_url"]
        self._http = httpx.Client(**options)
        self._trust = trust
        self._has_answered = False

    def check_alive(self) -> None:
        """Raise unless the station answers its health check in time."""
        with self._request("GET", "/healthz", timeout=_HEALTH_TIMEOUT_S):
            pass

    def read(self, method: str, path: str, **request: Any) -> bytes:
        return b"\n".join(line.encode() for line in self.lines(method, path, **request))

    def lines(self, method: str, path: str, **request: Any) -> Iterator[str]:
        """Yield a reply's lines as they arrive.

        A frozen station and a slow request are both silent. So another thread reads the reply,
        while this one checks the station's health whenever it is quiet.
        """
        lines = queue.SimpleQueue[str | Exception | None]()  # None marks the reply's end
        abandoned = threading.Event()

        def fetch() -> None:
            try:
                with self._request(method, path, **request) as response:
                    for line in response.iter_lines():
                        if abandoned.is_set():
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
                    self.check_alive()
                    continue
                if isinstance(line, Exception):
                    raise line
                if line is None:
                    return
                yield line
        finally:
            abandoned.set()

    @contextlib.contextmanager
    def _request(self, method: str, path: str, **request: Any) -> Iterator[httpx.Response]:
        try:
            with self._http.stream(method, path, **request) as response:
                if not response.is_success:
                    raise self._error_in_reply(response)
                self._has_answered = True
                yield response
        except httpx.TransportError as error:
            raise self._transport_error(error) from None

    def _transport_error(self, error: httpx.TransportError) -> StationLost:
        if problem := self._trust.explain(error, self.url):
            return TlsMismatch(problem)
        hung_up = isinstance(error, httpx.ReadError | httpx.WriteError | httpx.RemoteProtocolError)
        if hung_up and (mismatch := self._needs_https()):
            return mismatch
        return StationLost(f"cannot reach the service at {self.url}: {error}")

    def _needs_https(self) -> TlsMismatch | None:
        """An HTTPS port hangs up on plain HTTP as a dying station does. A handshake tells which."""
        url = self._http.base_url
        if url.scheme != "http" or self._has_answered or not speaks_tls(url.host, url.port or 80):
            return None
        return TlsMismatch(f"{self.url} expects HTTPS; use https://{self.url.partition('://')[2]}")

    def _error_in_reply(self, response: httpx.Response) -> UserError:
        if response.status_code == 401:
            return ServiceError(f"{self.url} needs its API key; set {API_KEY_VARIABLE}")
        try:
            message = json.loads(response.read())["error"]["message"]
        except (ValueError, KeyError, TypeError):
            # Proxies such as nginx answer plain HTTP on an HTTPS port with a page of their own.
            if response.status_code == 400 and (mismatch := self._needs_https()):
                return mismatch
            message = f"{self.url} answered {response.status_code}, and is not an amco service"
        # A proxy has lost the station, or the station may be cut off from the workers.
        if response.status_code in (502, 503):
            return StationLost(message)
        retry_after = response.headers.get("retry-after", "")
        return ServiceError(message, float(retry_after) if retry_after.isdecimal() else None)
