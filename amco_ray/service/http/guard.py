"""What every request passes first: access, the limits on its body, and a watch for disconnects."""

import asyncio
import contextlib
import time
from collections.abc import Callable

from starlette.datastructures import Headers, MutableHeaders
from starlette.types import ASGIApp, Message, Receive, Scope, Send

from amco_ray.errors import Outcome
from amco_ray.service.config import Limits
from amco_ray.service.http.access import AccessRules
from amco_ray.service.http.errors import ApiError
from amco_ray.service.station.live_task import new_task_id

_UPLOAD_PATHS = (
    "/v1/images/edits",
    "/v1/images/repairs",
    "/v1/policy",
    "/sdapi/v1/img2img",
    "/sdapi/v1/png-info",
)
_IMAGE_PATHS = ("/v1/images/", "/sdapi/v1/txt2img", "/sdapi/v1/img2img")
SMALL_BODY_BYTES = 2**20
_MAX_VALUES = 20_000
_VALUE_MARKS = (b",", b"[", b"{", b"&")  # each value of JSON, or of a form, follows one
_CONTENT_SECURITY_POLICY = "default-src 'self'; img-src 'self' data: blob:; frame-ancestors 'none'"


class Guard:
    """The ASGI middleware in front of all routes.

    Routes find three things in `request.state`: the request's `id`; `arrived_at`, the time when all
    of its body had come; and `cleanup`, an ExitStack that unwinds however the request ends. A route
    may set `outcome` there, if its status would give the metrics the wrong one.
    """

    def __init__(
        self,
        app: ASGIApp,
        access: AccessRules,
        limits: Limits,
        record_outcome: Callable[[Outcome], None],
    ) -> None:
        self._app = app
        self._access = access
        self._limits = limits
        self._record_outcome = record_outcome

    async def __call__(self, scope: Scope, receive: Receive, send: Send) -> None:
        state = scope.setdefault("state", {})
        state["id"] = new_task_id()
        state["arrived_at"] = time.monotonic()
        method = scope["method"]
        path = scope["path"]
        headers = Headers(scope=scope)
        status = 0

        async def send_with_headers(message: Message) -> None:
            nonlocal status
            if message["type"] == "http.response.start":
                status = message["status"]
                reply_headers = MutableHeaders(scope=message)
                reply_headers["x-request-id"] = state["id"]
                reply_headers["x-content-type-options"] = "nosniff"
                reply_headers["content-security-policy"] = _CONTENT_SECURITY_POLICY
            await send(message)

        try:
            self._access.check(method, path, headers)
            body_meter = _meter_for(path, headers, self._limits)
        except ApiError as refusal:
            await refusal.response(path)(scope, receive, send_with_headers)
        else:
            with contextlib.ExitStack() as state["cleanup"]:
                await self._run_while_connected(scope, receive, send_with_headers, body_meter)
        finally:
            if method == "POST" and path.startswith(_IMAGE_PATHS):
                self._record_outcome(state.get("outcome") or outcome_of(status))

    async def _run_while_connected(
        self, scope: Scope, receive: Receive, send: Send, body_meter: "BodyMeter"
    ) -> None:
        """Run the route, and cancel it if the client disconnects before it has been answered."""
        body_is_read = asyncio.Event()
        answered = False

        async def receive_body() -> Message:
            if body_is_read.is_set():
                await asyncio.Future()  # from here on, the watcher alone listens
            message = await receive()
            body_meter.count(message.get("body", b""))
            if not message.get("more_body"):
                scope["state"]["arrived_at"] = time.monotonic()
                body_is_read.set()
            return message

        async def send_reply(message: Message) -> None:
            nonlocal answered
            answered = message["type"] == "http.response.body" and not message.get("more_body")
            await send(message)

        async def watch_for_disconnect() -> None:
            await body_is_read.wait()
            await receive()
            if not answered:
                scope["state"]["outcome"] = "cancelled"
                cancel_scope.reschedule(0)

        cancel_scope = asyncio.timeout(None)  # it has no time limit, and serves only to cancel
        watcher = asyncio.create_task(watch_for_disconnect())
        try:
            async with cancel_scope:
                await self._app(scope, receive_body, send_reply)
        except TimeoutError:
            if not cancel_scope.expired():  # it is the route's own error, which must be logged
                raise
        finally:
            watcher.cancel()


class BodyMeter:
    """A count of one body's bytes and values as it arrives, which raises ApiError past a limit.

    Values are limited because parsing millions would stop the whole station for seconds, even on
    another thread. The parser of multipart forms has such a limit of its own.
    """

    def __init__(self, headers: Headers, max_bytes: int, max_values: int | None) -> None:
        self._max_bytes = max_bytes
        self._max_values = max_values
        self._bytes = 0
        self._values = 0
        self._check_size(int(headers.get("content-length", 0)))

    def count(self, part: bytes) -> None:
        self._bytes += len(part)
        self._check_size(self._bytes)
        if self._max_values is None:
            return
        self._values += sum(map(part.count, _VALUE_MARKS))
        if self._values > self._max_values:
            limit = f"the limit of {self._max_values} values, counted by its commas and brackets"
            raise _too_large(limit)

    def _check_size(self, size_bytes: int) -> None:
        if size_bytes > self._max_bytes:
            raise _too_large(f"the limit of {self._max_bytes / 2**20:g} MB")


def _meter_for(path: str, headers: Headers, limits: Limits) -> BodyMeter:
    max_bytes = int(limits.body_mb * 2**20)
    content_type = headers.get("content-type", "").strip().lower()
    # URL-encoded forms cannot hold a file, and are slow to parse.
    if path not in _UPLOAD_PATHS or content_type.startswith("application/x-www-form"):
        max_bytes = min(max_bytes, SMALL_BODY_BYTES)
    max_values = _MAX_VALUES + 2 * limits.prompt_characters  # prompts have commas too
    is_multipart = content_type.startswith("multipart/form-data")
    return BodyMeter(headers, max_bytes, None if is_multipart else max_values)


def _too_large(limit: str) -> ApiError:
    return ApiError(f"the request body is above {limit}", status=413, code="body_too_large")


def outcome_of(status: int) -> Outcome:
    """How a request ended, as far as its HTTP status tells. 0 means that nothing was sent."""
    if 200 <= status < 300:
        return "ok"
    return "invalid" if 300 <= status < 500 else "failed"
