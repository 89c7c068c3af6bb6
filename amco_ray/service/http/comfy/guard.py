"""What every request to the ComfyUI port passes first: access, and the limits on its body."""

import contextlib
import logging
from collections.abc import Callable

from starlette.datastructures import MutableHeaders
from starlette.exceptions import HTTPException
from starlette.requests import ClientDisconnect, HTTPConnection
from starlette.responses import Response
from starlette.types import ASGIApp, Message, Receive, Scope, Send
from starlette.websockets import WebSocket

from amco_ray.errors import Outcome, TaskError, UserError
from amco_ray.service.http.comfy.access import ComfyAccess, sign_in_page
from amco_ray.service.http.comfy.replies import error_reply
from amco_ray.service.http.errors import ApiError
from amco_ray.service.http.guard import SMALL_BODY_BYTES, BodyMeter, outcome_of
from amco_ray.service.station.comfy_front.front import ComfyFront
from amco_ray.service.station.live_task import new_task_id

logger = logging.getLogger("ray.serve")

_API_PREFIX = "/api"
_EXPECTED_ERRORS = (HTTPException, TaskError, UserError)  # any other is logged
_LARGE_BODY_PATHS = ("/prompt", "/upload/", "/userdata/", "/settings")
_MAX_JSON_VALUES = 500_000  # the editor's form of a workflow has a few hundred for each node


class ComfyGuard:
    """The ASGI middleware in front of ComfyUI's routes. They see each path without its /api."""

    def __init__(
        self,
        app: ASGIApp,
        front: ComfyFront,
        access: ComfyAccess,
        record_outcome: Callable[[Outcome], None],
    ) -> None:
        self._app = app
        self._front = front
        self._access = access
        self._record_outcome = record_outcome

    async def __call__(self, scope: Scope, receive: Receive, send: Send) -> None:
        scope = _without_api_prefix(scope)
        scope["state"] = {"id": new_task_id()}
        connection = HTTPConnection(scope)
        status = 0
        outcome: Outcome | None = None

        async def send_with_headers(message: Message) -> None:
            nonlocal status
            if message["type"] == "websocket.accept":
                status = 101
            if message["type"] == "http.response.start":
                status = message["status"]
                headers = MutableHeaders(scope=message)
                headers["x-request-id"] = connection.state.id
                headers["x-content-type-options"] = "nosniff"
                headers.append("content-security-policy", "frame-ancestors 'self'")
            await send(message)

        try:
            self._access.check(connection)
            metered = self._metered(connection, receive)
            await self._front.wait_until_loaded()
            with contextlib.suppress(ClientDisconnect):
                await self._app(scope, metered, send_with_headers)
        except Exception as error:
            if status:
                raise
            if not isinstance(error, _EXPECTED_ERRORS):
                logger.exception("request %s failed", connection.state.id)
            outcome = error.outcome if isinstance(error, TaskError) else None
            await _refuse(_reply_for(error, scope), scope, receive, send_with_headers)
        finally:
            if scope.get("method") == "POST" and scope["path"] == "/prompt":
                self._record_outcome(outcome or outcome_of(status))

    def _metered(self, connection: HTTPConnection, receive: Receive) -> Receive:
        """Wrap `receive` in the limits on a body. Only /prompt has its JSON values counted too."""
        path: str = connection.scope["path"]
        max_bytes = int(self._front.station.config.limits.body_mb * 2**20)
        if not path.startswith(_LARGE_BODY_PATHS):
            max_bytes = min(max_bytes, SMALL_BODY_BYTES)
        max_values = _MAX_JSON_VALUES if path == "/prompt" else None
        meter = BodyMeter(connection.headers, max_bytes, max_values)

        async def receive_and_count() -> Message:
            message = await receive()
            meter.count(message.get("body", b""))
            return message

        return receive_and_count


def _without_api_prefix(scope: Scope) -> Scope:
    raw_path: bytes = scope["raw_path"]
    if not raw_path.startswith(f"{_API_PREFIX}/".encode()):
        return dict(scope)
    return {
        **scope,
        "path": scope["path"][len(_API_PREFIX) :],
        "raw_path": raw_path[len(_API_PREFIX) :],
    }


def _reply_for(error: Exception, scope: Scope) -> Response:
    needs_key = isinstance(error, ApiError) and error.status_code == 401
    if needs_key and scope["path"] == "/":
        return sign_in_page()
    reply = error_reply(error)
    if needs_key:
        reply.headers["WWW-Authenticate"] = "Bearer"
    return reply


async def _refuse(reply: Response, scope: Scope, receive: Receive, send: Send) -> None:
    if scope["type"] == "websocket":
        await WebSocket(scope, receive, send).send_denial_response(reply)
    else:
        await reply(scope, receive, send)
