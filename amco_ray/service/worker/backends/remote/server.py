"""Calls to one server's /sdapi/v1. Its credentials never leave this file."""

import base64
import json
import socket
from pathlib import Path
from typing import Any

import httpx

from amco_ray.errors import UserError
from amco_ray.files.disk import read_bytes
from amco_ray.files.text import decode
from amco_ray.service.worker.backends.protocol import ServerUnavailable

LISTING_S = 10.0
_CONNECT_S = 3.0
_MOST_BYTES = 2**28
_GONE = (401, 403, 408, 429, 502, 503, 504)
# A machine that loses power in mid-batch sends nothing, and is noticed by these in half a minute.
_KEEP_ALIVE = [(socket.SOL_SOCKET, socket.SO_KEEPALIVE, 1)] + [
    (socket.IPPROTO_TCP, getattr(socket, name), value)
    for name, value in (("TCP_KEEPIDLE", 10), ("TCP_KEEPINTVL", 5), ("TCP_KEEPCNT", 4))
    if hasattr(socket, name)
]


class Rejected(Exception):
    """The server is there, and did not do what was asked."""


class Server:
    def __init__(self, url: str, key_file: Path | None) -> None:
        key = decode(read_bytes(key_file), key_file).strip() if key_file else ""
        if key_file and not (key and key.isprintable()):
            raise UserError(f"{key_file} must hold one line: user:password, or a token")
        token = base64.b64encode(key.encode()).decode() if ":" in key else key
        self._secrets = [each for each in (token, key, key.partition(":")[2]) if each]
        header = f"{'Basic' if ':' in key else 'Bearer'} {token}".encode()
        # A new connection for each call: the server may close an idle one just as it is reused.
        limits = httpx.Limits(max_keepalive_connections=0)
        self._http = httpx.Client(
            base_url=f"{url}/sdapi/v1",
            headers={b"Authorization": header} if key else {},
            transport=httpx.HTTPTransport(socket_options=_KEEP_ALIVE, limits=limits),
            trust_env=False,
        )

    def call(self, path: str, body: object = None, timeout_s: float = LISTING_S) -> Any:
        """Raises Away or Rejected. Redirects are not followed."""
        method, timeout = (
            "GET" if body is None else "POST",
            httpx.Timeout(timeout_s, connect=_CONNECT_S),
        )
        data = bytearray()
        try:
            with self._http.stream(method, path, json=body, timeout=timeout) as response:
                for part in response.iter_bytes():
                    data += part
                    if len(data) > _MOST_BYTES:
                        raise Rejected(f"its reply is above {_MOST_BYTES // 2**20} MB")
        except httpx.HTTPError as error:
            raise ServerUnavailable(f"it does not answer ({type(error).__name__})") from None
        if (status := response.status_code) in _GONE:
            cause = "refuses the credentials in remote_key_file" if status < 404 else "is busy"
            raise ServerUnavailable(f"it {cause}, with status {status}")
        if not response.is_success:
            raise Rejected(f"it answered {status}: {self._safe(data)}")
        try:
            return json.loads(data)
        except (ValueError, RecursionError):
            raise Rejected("its reply is not JSON") from None

    def _safe(self, data: bytearray) -> str:
        text = data[: 2**16].decode(errors="replace")
        for secret in self._secrets:
            for form in (secret, json.dumps(secret)[1:-1]):
                text = text.replace(form, "…")
        return " ".join(text.split())[:200]
