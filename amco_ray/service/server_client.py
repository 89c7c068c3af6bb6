"""HTTP calls to a remote server, of any kind. Only this file reads its credentials."""

import base64
import json
import socket
import ssl
from collections.abc import Callable, Iterable
from pathlib import Path
from typing import Any, NamedTuple

import httpx

from amco_ray.errors import UserError
from amco_ray.files.disk import read_bytes
from amco_ray.files.text import decode

CONNECT_TIMEOUT_S = 3.0
LISTING_TIMEOUT_S = 10.0
MAX_REPLY_BYTES = 2**28
_UNAUTHORISED_STATUSES = (401, 403)
_BUSY_STATUSES = (408, 429, 502, 503, 504)
# A machine that loses power in mid-batch sends nothing, and is noticed by these in half a minute.
_KEEP_ALIVE_OPTIONS = [(socket.SOL_SOCKET, socket.SO_KEEPALIVE, 1)] + [
    (socket.IPPROTO_TCP, getattr(socket, name), value)
    for name, value in (("TCP_KEEPIDLE", 10), ("TCP_KEEPINTVL", 5), ("TCP_KEEPCNT", 4))
    if hasattr(socket, name)
]


class ServerUnavailable(Exception):
    """A remote server cannot be used now. No request is at fault."""


class ServerDied(ServerUnavailable):
    """A server went away or broke off while it ran our work, which may therefore be the cause."""


class ServerSilent(ServerUnavailable):
    """A server takes connections and does not answer, as when it is frozen or very busy."""


class ServerBusy(ServerUnavailable):
    """A server, or a proxy in front of it, says that it cannot answer now."""


class OtherKindOfServer(ServerUnavailable):
    """A server answers, but not to the API in which it was asked."""


class BadServerReply(Exception):
    """The server is there, and did not do what was asked."""


class Reply(NamedTuple):
    """A server's answer."""

    status: int
    data: bytes

    def json(self) -> Any:
        try:
            return json.loads(self.data)
        except (ValueError, RecursionError):
            raise BadServerReply("its reply is not JSON") from None


class ServerClient:
    """An HTTP client for one server. It follows no redirect, and uses no proxy."""

    def __init__(self, url: str, key_file: Path | None) -> None:
        self.url = url
        self.headers: dict[str, str] = {}
        self._secrets: list[str] = []
        if key_file:
            key = _read_key(key_file)
            scheme = "Basic" if ":" in key else "Bearer"
            token = base64.b64encode(key.encode()).decode() if scheme == "Basic" else key
            password = key.partition(":")[2]
            self.headers["Authorization"] = f"{scheme} {token}"
            self._secrets = [secret for secret in (token, key, password) if secret]
        self.tls = httpx.create_ssl_context() if httpx.URL(url).scheme == "https" else None
        """It trusts the authorities in SSL_CERT_FILE or SSL_CERT_DIR, or else the public ones."""
        self._http = httpx.Client(**self._client_options(httpx.HTTPTransport))

    def async_client(self) -> httpx.AsyncClient:
        """Another client for the same server, for an event loop."""
        return httpx.AsyncClient(**self._client_options(httpx.AsyncHTTPTransport))

    def _client_options(self, transport_class: Callable[..., Any]) -> dict[str, Any]:
        transport = transport_class(
            verify=self.tls or ssl.SSLContext(ssl.PROTOCOL_TLS_CLIENT),  # which trusts nobody
            socket_options=_KEEP_ALIVE_OPTIONS,
            # A new connection for each call: the server may close an idle one just as it is reused.
            limits=httpx.Limits(max_keepalive_connections=0),
        )
        headers = {name.encode(): value.encode() for name, value in self.headers.items()}
        return {
            "base_url": self.url,
            "headers": headers,
            "transport": transport,
            "trust_env": False,
        }

    def call(self, path: str, body: object = None, timeout_s: float = LISTING_TIMEOUT_S) -> Any:
        """The reply's JSON. Raises ServerUnavailable or BadServerReply."""
        return self.checked(self.fetch(path, body, timeout_s)).json()

    def fetch(
        self, path: str, body: object = None, timeout_s: float = LISTING_TIMEOUT_S, **options: Any
    ) -> Reply:
        """GET the path, or POST a body or `files` to it. The options are httpx's.

        Raises ServerUnavailable, or BadServerReply if the reply is too long.
        """
        options["timeout"] = httpx.Timeout(timeout_s, connect=CONNECT_TIMEOUT_S)
        if body is not None:
            # In ASCII, unlike httpx's own JSON: a name that goes back may hold a lone surrogate.
            options["content"] = json.dumps(body)
            options["headers"] = {"Content-Type": "application/json"}
        method = "POST" if body is not None or "files" in options else "GET"
        data = bytearray()
        try:
            with self._http.stream(method, path, **options) as response:
                for chunk in response.iter_bytes():
                    data += chunk
                    if len(data) > MAX_REPLY_BYTES:
                        raise BadServerReply(f"its reply is above {MAX_REPLY_BYTES // 2**20} MB")
        except httpx.InvalidURL:
            raise BadServerReply("it cannot be asked for so long a name") from None
        except httpx.HTTPError as error:
            raise unanswered(error) from None
        check_available(response.status_code)
        return Reply(response.status_code, bytes(data))

    def checked(self, reply: Reply) -> Reply:
        """Return the reply if it is a success, and raise BadServerReply if not."""
        if not httpx.codes.is_success(reply.status):
            text = reply.data[: 2**16].decode(errors="replace")
            raise BadServerReply(f"it answered {reply.status}: {self.excerpt(text)}")
        return reply

    def excerpt(self, text: str, more_secrets: Iterable[str] = (), length: int = 200) -> str:
        """The start of a server's text, on one line and with no secrets."""
        return " ".join(self.without_secrets(text, more_secrets).split())[:length]

    def without_secrets(self, text: str, more_secrets: Iterable[str] = ()) -> str:
        """Hide the credentials and `more_secrets` in a server's text, which may quote them."""
        for secret in sorted([*self._secrets, *more_secrets], key=len, reverse=True):
            json_escaped = json.dumps(secret)[1:-1]
            text = text.replace(secret, "…").replace(json_escaped, "…")
        return text


def unanswered(error: httpx.HTTPError) -> ServerUnavailable:
    """The exception to raise for a call that got no reply."""
    kind = ServerSilent if isinstance(error, httpx.ReadTimeout) else ServerUnavailable
    return kind(f"it does not answer ({type(error).__name__})")


def check_available(status: int) -> None:
    """Raises ServerUnavailable if the status says that no request would fare better."""
    if status in _UNAUTHORISED_STATUSES:
        raise ServerUnavailable(
            f"it refuses the credentials in remote_key_file, with status {status}"
        )
    if status in _BUSY_STATUSES:
        raise ServerBusy(f"it is busy, with status {status}")


def _read_key(key_file: Path) -> str:
    key = decode(read_bytes(key_file), key_file).strip()
    if not key or not key.isprintable():
        raise UserError(f"{key_file} must hold one line: user:password, or a token")
    return key
