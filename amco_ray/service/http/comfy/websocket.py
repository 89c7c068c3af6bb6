"""The websocket, on which a client hears of the queue and of its own prompts."""

import asyncio
import contextlib
import uuid

from starlette.routing import WebSocketRoute
from starlette.websockets import WebSocket, WebSocketDisconnect

from amco_ray.errors import TaskError
from amco_ray.service.comfy.front.clients import Connection
from amco_ray.service.comfy.front.narrator import text_message
from amco_ray.service.comfy.front.plain_json import read_json
from amco_ray.service.comfy.front.submission import checked_client_id
from amco_ray.service.http.comfy.lists import features
from amco_ray.service.station.comfy_front.front import ComfyFront

MAX_WEBSOCKETS = 500
MAX_MESSAGE_BYTES = 2**16  # from a client, which has only its feature flags to send
_TRY_AGAIN_LATER = 1013


def websocket_route(front: ComfyFront) -> WebSocketRoute:
    async def serve(websocket: WebSocket) -> None:
        client_id = checked_client_id(websocket.query_params.get("clientId")) or uuid.uuid4().hex
        if len(front.clients) >= MAX_WEBSOCKETS:
            raise TaskError("refused", f"the limit of {MAX_WEBSOCKETS} websockets is reached")
        connection = front.clients.connect(client_id)
        connection.send(text_message("status", {"status": front.index.status(), "sid": client_id}))
        try:
            await websocket.accept()
            async with asyncio.TaskGroup() as tasks:
                sending = tasks.create_task(_keep_sending(websocket, connection))
                await listen(websocket, connection)
                sending.cancel()
        finally:
            front.clients.disconnect(client_id, connection)

    async def listen(websocket: WebSocket, connection: Connection) -> None:
        """Read until the websocket closes.

        As in ComfyUI, only the client's first message counts.
        """
        first = await websocket.receive()
        with contextlib.suppress(ValueError):
            match read_json(first.get("text") or ""):
                case {"type": "feature_flags", "data": dict(flags)}:
                    connection.takes_preview_metadata = bool(flags.get("supports_preview_metadata"))
                    connection.send(text_message("feature_flags", features(front)))
        message = first
        while message["type"] != "websocket.disconnect":
            message = await websocket.receive()

    return WebSocketRoute("/ws", serve)


async def _keep_sending(websocket: WebSocket, connection: Connection) -> None:
    with contextlib.suppress(WebSocketDisconnect, RuntimeError):  # it has just closed
        while (message := await connection.next_message()) is not None:
            kind = "text" if isinstance(message, str) else "bytes"
            await websocket.send({"type": "websocket.send", kind: message})
        await websocket.close(_TRY_AGAIN_LATER, "it fell too far behind")
