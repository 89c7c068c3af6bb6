"""What every request passes first: the key, the size limit, and a watch for disconnects."""

import asyncio
import base64
import contextlib
import hmac
import secrets
from collections.abc import Callable
from typing import NamedTuple
from urllib.parse import urlsplit

from starlette.datastructures import Headers, MutableHeaders
from starlette.types import ASGIApp, Message, Receive, Scope, Send

from amco_ray.service.config import digest
from amco_ray.service.http.errors import ApiError
from amco_ray.service.station.live_task import Outcome

_OPEN_PATHS = ("/", "/docs", "/healthz", "/readyz", "/metrics")
_OPEN_FOLDERS = ("/console/", "/files/")
_UPLOAD_PATHS = ("/v1/images/edits", "/v1/images/repairs", "/v1/policy", "/sdapi/v1/img2img")
_IMAGE_PATHS = ("/v1/images/", "/sdapi/v1/txt2img", "/sdapi/v1/img2img")
_SMALL_BODY_BYTES = 2**20
_PAGE_RULES = "default-src 'self'; img-src 'self' data: blob:; frame-ancestors 'none'"


class Credentials(NamedTuple):
    scheme: str
    user: str = ""
    key: bytes = b""


def credentials(headers: Headers) -> Credentials:
    scheme, _, text = headers.get("authorization", "").partition(" ")
    if (scheme := scheme.lower()) == "bearer":
        return Credentials(scheme, "", text.strip().encode("latin-1"))
    with contextlib.suppress(ValueError):
        user, _, password = base64.b64decode(text if scheme == "basic" else "").partition(b":")
        return Credentials(scheme, user.decode(errors="replace"), password)
    return Credentials(scheme)


class Guard:
    """Gives each request `state.id`, and `state.cleanup`, which unwinds however it ends."""

    def __init__(
        self, app: ASGIApp, key_digest: str | None, body_mb: float, count: Callable[[Outcome], None]
    ) -> None:
        self._app, self._key_digest, self._count = app, key_digest, count
        self._body_bytes = int(body_mb * 2**20)

    async def __call__(self, scope: Scope, receive: Receive, send: Send) -> None:
        state = scope.setdefault("state", {})
        state["id"] = f"req_{secrets.token_hex(8)}"
        status = 0

        async def labelled_send(message: Message) -> None:
            nonlocal status
            if message["type"] == "http.response.start":
                status, headers = message["status"], MutableHeaders(scope=message)
                headers["x-request-id"] = state["id"]
                headers["x-content-type-options"] = "nosniff"
                headers["content-security-policy"] = _PAGE_RULES
            await send(message)

        limit = self._body_bytes
        limit = limit if scope["path"] in _UPLOAD_PATHS else min(limit, _SMALL_BODY_BYTES)
        try:
            if refusal := self._check(scope, limit):
                await refusal.response(scope["path"])(scope, receive, labelled_send)
            else:
                with contextlib.ExitStack() as state["cleanup"]:
                    await self._run_while_connected(scope, receive, labelled_send, limit)
        finally:
            if scope["method"] == "POST" and scope["path"].startswith(_IMAGE_PATHS):
                self._count(state.get("outcome") or _outcome_of(status))

    def _check(self, scope: Scope, limit: int) -> ApiError | None:
        headers, path = Headers(scope=scope), scope["path"]
        scheme, _, key = credentials(headers)
        guarded = path not in _OPEN_PATHS and not path.startswith(_OPEN_FOLDERS)
        if self._key_digest and guarded and not hmac.compare_digest(digest(key), self._key_digest):
            message = "this service needs its API key, as 'Authorization: Bearer KEY'"
            challenge = {"WWW-Authenticate": "Bearer"}
            if path.startswith("/sdapi/"):
                message = "this service needs its API key, as the password of any user name"
                challenge = {"WWW-Authenticate": 'Basic realm="amco-ray"'}
            return ApiError(message, None, 401, "invalid_api_key", challenge)
        # A browser adds a remembered password by itself, whichever page is asking.
        proven = self._key_digest and scheme == "bearer"
        if not proven and scope["method"] != "GET" and _is_cross_site(headers):
            return ApiError("pages from other sites may not use this service", None, 403)
        if int(headers.get("content-length", 0)) > limit:
            return _too_large(limit)
        return None

    async def _run_while_connected(
        self, scope: Scope, receive: Receive, send: Send, limit: int
    ) -> None:
        body_read, received, answered = asyncio.Event(), 0, False

        async def limited_receive() -> Message:
            nonlocal received
            if body_read.is_set():
                await asyncio.Future()  # from here on, the watcher alone listens
            message = await receive()
            received += len(message.get("body", b""))
            if received > limit:
                raise _too_large(limit)
            if not message.get("more_body"):
                body_read.set()
            return message

        async def noting_send(message: Message) -> None:
            nonlocal answered
            answered = message["type"] == "http.response.body" and not message.get("more_body")
            await send(message)

        async def watch() -> None:
            await body_read.wait()
            await receive()
            if not answered:
                scope["state"]["outcome"] = "cancelled"
                window.reschedule(0)

        with contextlib.suppress(TimeoutError):
            async with asyncio.timeout(None) as window:
                watcher = asyncio.create_task(watch())
                try:
                    await self._app(scope, limited_receive, noting_send)
                finally:
                    watcher.cancel()


def _is_cross_site(headers: Headers) -> bool:
    """Any page in the user's browser can post a form to loopback.

    The browser's own word comes first, since a proxy may have rewritten Host. It gives that word
    only to HTTPS sites and to loopback.
    """
    if site := headers.get("sec-fetch-site"):
        return site not in ("same-origin", "none")
    try:
        return "origin" in headers and urlsplit(headers["origin"]).netloc != headers.get("host")
    except ValueError:
        return True


def _too_large(limit: int) -> ApiError:
    message = f"the request body is above the limit of {limit / 2**20:g} MB"
    return ApiError(message, None, 413, "body_too_large")


def _outcome_of(status: int) -> Outcome:
    if 200 <= status < 300:
        return "ok"
    return "invalid" if 300 <= status < 500 else "failed"
