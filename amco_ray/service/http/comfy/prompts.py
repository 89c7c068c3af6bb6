"""The routes that queue and cancel prompts, and show the queue and the history."""

import contextlib
from collections.abc import Iterable
from typing import Any

from starlette.requests import Request
from starlette.responses import Response
from starlette.routing import Route

from amco_ray.service.comfy.front.errors import ComfyError
from amco_ray.service.comfy.front.submission import read_object
from amco_ray.service.http.access import Authorization, caller_name
from amco_ray.service.http.comfy.replies import JSON, json_reply
from amco_ray.service.station.comfy_front.front import Caller, ComfyFront
from amco_ray.service.station.comfy_front.history import as_member, as_object
from amco_ray.service.station.comfy_front.open_prompt import OpenPrompt

_MAX_DIGITS = 15


def prompt_routes(front: ComfyFront) -> list[Route]:
    index = front.index

    def caller_of(request: Request) -> Caller:
        user = Authorization.of(request.headers).user or request.headers.get("comfy-user", "")
        name = caller_name(request, user)
        user_id = front.station.user_id
        program = request.headers.get("user-agent", "")
        return Caller(user=user_id(name), program=user_id(f"{name} with {program}"))

    async def post_prompt(request: Request) -> Response:
        body = await request.body()
        return json_reply(await front.queue(body, request.state.id, caller_of(request)))

    async def get_prompt(request: Request) -> Response:
        return json_reply(index.status())

    async def get_queue(request: Request) -> Response:
        prompts = sorted(index.queued(), key=lambda prompt: prompt.spec.number)
        running = _rows(prompt for prompt in prompts if prompt.is_running)
        pending = _rows(prompt for prompt in prompts if not prompt.is_running)
        body = b'{"queue_running":[%b],"queue_pending":[%b]}' % (running, pending)
        return Response(body, media_type=JSON)

    async def post_queue(request: Request) -> Response:
        """As in ComfyUI, this removes only what has not started."""
        body = read_object(await request.body())
        named = _ids_to_delete(body)
        await front.cancel(
            (
                prompt
                for prompt in index.queued()
                if body.get("clear") or prompt.spec.prompt_id in named
            ),
            only_waiting=True,
        )
        return Response()

    async def interrupt(request: Request) -> Response:
        """Stop a running prompt. With none named, this stops those of the calling program."""
        body: dict[str, Any] = {}
        with contextlib.suppress(ComfyError):
            body = read_object(await request.body())
        program = caller_of(request).program

        def is_meant(prompt: OpenPrompt) -> bool:
            if body.get("prompt_id"):
                return bool(prompt.spec.prompt_id == body["prompt_id"])
            if body.get("client_id"):
                return bool(prompt.spec.client_id == body["client_id"])
            return prompt.spec.caller == program

        await front.cancel(
            prompt for prompt in index.queued() if prompt.has_started and is_meant(prompt)
        )
        return Response()

    async def get_history(request: Request) -> Response:
        offset = whole_number(request, "offset")
        page = index.history.page(
            whole_number(request, "max_items"), -1 if offset is None else offset
        )
        headers = {"ETag": page.etag, "Cache-Control": "no-cache", "Vary": "Accept-Encoding"}
        if request.headers.get("if-none-match") == page.etag:
            return Response(status_code=304, headers=headers)
        if is_gzipped := "gzip" in request.headers.get("accept-encoding", ""):
            headers["Content-Encoding"] = "gzip"
        return Response(await page.body(is_gzipped), headers=headers, media_type=JSON)

    async def get_history_entry(request: Request) -> Response:
        prompt_id = request.path_params["prompt_id"]
        entry = await index.history_entry(prompt_id)
        return Response(as_object([as_member(prompt_id, entry)] if entry else []), media_type=JSON)

    async def post_history(request: Request) -> Response:
        body = read_object(await request.body())
        await front.forget(index.ended if body.get("clear") else _ids_to_delete(body))
        return Response()

    return [
        Route("/prompt", post_prompt, methods=["POST"]),
        Route("/prompt", get_prompt),
        Route("/queue", get_queue),
        Route("/queue", post_queue, methods=["POST"]),
        Route("/interrupt", interrupt, methods=["POST"]),
        Route("/history", get_history),
        Route("/history", post_history, methods=["POST"]),
        Route("/history/{prompt_id}", get_history_entry),
    ]


def whole_number(request: Request, name: str) -> int | None:
    """An integer from the query, or None if it is not there. Raises ComfyError."""
    if (text := request.query_params.get(name)) is None:
        return None
    with contextlib.suppress(ValueError):
        if len(text) <= _MAX_DIGITS:
            return int(text)
    raise ComfyError("invalid_request", f"{name} must be an integer")


def _ids_to_delete(body: dict[str, Any]) -> set[str]:
    if not isinstance(ids := body.get("delete", []), list):
        raise ComfyError("invalid_request", "delete must be a list of prompts' ids")
    return {prompt_id for prompt_id in ids if isinstance(prompt_id, str)}


def _rows(prompts: Iterable[OpenPrompt]) -> bytes:
    return b",".join(prompt.row for prompt in prompts)
