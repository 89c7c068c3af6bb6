"""Passing one request on to a server, and streaming its reply back."""

import contextlib
from collections.abc import AsyncIterator

import httpx
from starlette.requests import Request
from starlette.responses import Response, StreamingResponse
from starlette.types import Receive, Scope, Send

from amco_ray.service.server_client import CONNECT_TIMEOUT_S, check_available, unanswered
from amco_ray.service.station.comfy_front.front_server import FrontServer

_TIMEOUT = httpx.Timeout(30.0, connect=CONNECT_TIMEOUT_S)
# No others go either way, so that neither side sees the other's keys or cookies.
_REQUEST_HEADERS = (
    *(b"accept", b"accept-encoding", b"comfy-user", b"content-type"),
    *(b"if-modified-since", b"if-none-match", b"if-range", b"range"),
)
_REPLY_HEADERS = (
    *(b"accept-ranges", b"cache-control", b"content-encoding", b"content-length", b"content-range"),
    *(b"content-security-policy", b"content-type", b"etag", b"last-modified", b"vary"),
)


class _PassedOn(StreamingResponse):
    """A server's reply. Its connection is closed however the sending ends."""

    def __init__(self, reply: httpx.Response) -> None:
        super().__init__(self._pieces(), reply.status_code)
        self._reply = reply
        headers = [(name.lower(), value) for name, value in reply.headers.raw]
        self.raw_headers = [header for header in headers if header[0] in _REPLY_HEADERS]

    async def __call__(self, scope: Scope, receive: Receive, send: Send) -> None:
        try:
            with contextlib.suppress(httpx.HTTPError):  # the client sees that it was cut short
                await super().__call__(scope, receive, send)
        finally:
            await self._reply.aclose()

    async def _pieces(self) -> AsyncIterator[bytes]:
        async for piece in self._reply.aiter_raw():
            yield piece


async def pass_on(request: Request, server: FrontServer, target: bytes) -> Response:
    """Send a request on to a server.

    Raises ServerUnavailable. `target` is the path and any query, exactly as they are to be sent.
    """
    http = server.files.http
    headers = {b"accept-encoding": b"identity"}
    headers |= {name: value for name, value in request.headers.raw if name in _REQUEST_HEADERS}
    url = http.base_url.copy_with(raw_path=http.base_url.raw_path.rstrip(b"/") + target)
    upstream = http.build_request(
        request.method, url, headers=headers, content=await request.body(), timeout=_TIMEOUT
    )
    upstream.headers.pop("cookie", None)
    try:
        reply = await http.send(upstream, stream=True)
    except httpx.HTTPError as error:
        raise unanswered(error) from None
    try:
        if reply.status_code != 403:  # which is also its answer to a bad path
            check_available(reply.status_code)
    except BaseException:
        await reply.aclose()
        raise
    return _PassedOn(reply)
