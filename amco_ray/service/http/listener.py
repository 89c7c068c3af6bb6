"""The socket and the server under a station's routes."""

import asyncio
import ipaddress
import socket
import ssl
from typing import Any

import uvicorn

from amco_ray.errors import UserError

_KEEP_ALIVE_S = 75  # longer than clients keep idle connections, so they never reuse a closed one


def bind(host: str, port: int) -> socket.socket:
    """A socket that listens there. Raises UserError."""
    family = socket.AF_INET6 if ":" in host else socket.AF_INET
    # asyncio turns off Nagle's 40 ms delay only on sockets that name TCP outright.
    listener = socket.socket(family, socket.SOCK_STREAM, socket.IPPROTO_TCP)
    listener.setsockopt(socket.SOL_SOCKET, socket.SO_REUSEADDR, 1)
    try:
        listener.bind((host, port))
        listener.listen()
    except OSError as error:
        listener.close()
        raise UserError(f"cannot listen on {host} port {port}: {error.strerror}") from None
    return listener


def host_and_port(host: str, port: int) -> str:
    """The two as a URL has them, with an IPv6 address in brackets."""
    return f"[{host}]:{port}" if ":" in host else f"{host}:{port}"


class Listener:
    """A station's HTTP server, or with `tls` its HTTPS server. It holds its port from the start."""

    def __init__(self, host: str, port: int, tls: ssl.SSLContext | None = None) -> None:
        self._socket = bind(host, port)
        self._tls = tls

    def url(self, node_address: str) -> str:
        """Where others reach it. `node_address` is used if it listens on every interface."""
        host, port = self._socket.getsockname()[:2]
        host = node_address if ipaddress.ip_address(host).is_unspecified else host
        return f"{'https' if self._tls else 'http'}://{host_and_port(host, port)}"

    def start(self, app: Any, websocket_bytes: int = 0) -> None:
        """Begin to serve. It takes websockets only if `websocket_bytes` limits their messages."""
        config = uvicorn.Config(
            app,
            lifespan="off",
            ws="websockets-sansio" if websocket_bytes else "none",
            ws_max_size=websocket_bytes,
            ws_per_message_deflate=False,
            ws_ping_timeout=None,  # a script may read its websocket only now and then
            log_config=None,
            access_log=False,
            timeout_keep_alive=_KEEP_ALIVE_S,
        )
        config.load()
        config.ssl = self._tls  # in place of the context that uvicorn would make from files
        self._server = uvicorn.Server(config)
        self._serving = asyncio.create_task(self._server.serve([self._socket]))

    def check(self) -> None:
        """Raises RuntimeError if the server has stopped without being told to."""
        if self._serving.done() and not self._server.should_exit:
            raise RuntimeError(f"the HTTP server stopped: {self._serving.exception()!r}")

    async def stop(self, timeout_s: int) -> None:
        """Stop accepting, and let open requests finish."""
        self._server.config.timeout_graceful_shutdown = timeout_s
        self._server.should_exit = True
        await self._serving
