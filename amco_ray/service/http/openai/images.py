"""The image routes: OpenAI's two, and repairs."""

from collections.abc import Awaitable, Callable, Coroutine
from dataclasses import replace
from typing import Annotated, Any

from fastapi import APIRouter, Form, Request, Response
from fastapi.exceptions import RequestValidationError
from fastapi.responses import StreamingResponse
from fastapi.routing import APIRoute
from pydantic import ValidationError

from amco_ray.service.http.bodies import user_of
from amco_ray.service.http.openai.jobs import JobReply, accepted, keep, wants_job
from amco_ray.service.http.openai.replies import ImagesReply, events, whole_reply
from amco_ray.service.http.openai.requests import (
    EditRequest,
    GenerationRequest,
    ImageRequest,
    JsonEditRequest,
    RepairRequest,
)
from amco_ray.service.station.delivery import Delivery, in_thread
from amco_ray.service.station.jobs.desk import Following, JobRouter
from amco_ray.service.station.station import Station

_DOCUMENTED: dict[str, Any] = {
    "response_model": ImagesReply,
    "responses": {200: {"content": {"text/event-stream": {}}}, 202: {"model": JobReply}},
}
_MULTIPART = Form(media_type="multipart/form-data")


def image_routes(station: Station, desk: JobRouter) -> APIRouter:
    router = APIRouter(prefix="/v1/images", tags=["images"])

    async def respond(body: ImageRequest, request: Request) -> Response:
        plain = type(body) is GenerationRequest
        spec = body.spec() if plain else await in_thread(body.spec)
        user = user_of(station, request, body.user or body.safety_identifier)
        spec = replace(spec, user=user)
        delivery: Delivery | Following
        if job := await keep(desk, body, spec, request):
            if wants_job(request):
                return accepted(job)
            delivery = Following(desk, job)
        else:
            delivery = await Delivery.start(station, request.state.id, spec)
            request.state.cleanup.callback(delivery.close)
        if not body.stream:
            return await whole_reply(delivery, body.output_format, request)
        kind = "image_generation" if plain else "image_edit"
        stream = events(delivery, body.output_format, kind, request)
        return StreamingResponse(stream, media_type="text/event-stream")

    @router.post("/generations", **_DOCUMENTED)
    async def generate(body: GenerationRequest, request: Request) -> Response:
        """Make n images from a prompt."""
        return await respond(body, request)

    async def edit(body: Annotated[EditRequest, _MULTIPART], request: Request) -> Response:
        """Make n variants of one picture: inpainting with a mask or a hole, else image-to-image."""
        return await respond(body, request)

    as_json = {"application/json": {"schema": _inlined(JsonEditRequest.model_json_schema())}}
    router.add_api_route(
        "/edits",
        edit,
        methods=["POST"],
        route_class_override=_also_as_json(respond),
        openapi_extra={"requestBody": {"content": as_json}},
        **_DOCUMENTED,
    )

    @router.post("/repairs", **_DOCUMENTED)
    async def repair(body: Annotated[RepairRequest, _MULTIPART], request: Request) -> Response:
        """Repaint the masked part of many pictures as one task. All other pixels stay the same."""
        return await respond(body, request)

    return router


def _also_as_json(
    respond: Callable[[ImageRequest, Request], Awaitable[Response]],
) -> type[APIRoute]:
    """FastAPI gives a route one kind of body, and an edit has two."""

    class Route(APIRoute):
        def get_route_handler(self) -> Callable[[Request], Coroutine[Any, Any, Response]]:
            as_form = super().get_route_handler()

            async def handle(request: Request) -> Response:
                if (
                    not request.headers.get("content-type", "")
                    .lower()
                    .startswith("application/json")
                ):
                    return await as_form(request)
                try:
                    body = await in_thread(
                        JsonEditRequest.model_validate_json, await request.body()
                    )
                except ValidationError as error:
                    first = error.errors()[0]
                    raise RequestValidationError(
                        [first | {"loc": ("body", *first["loc"])}]
                    ) from None
                return await respond(body, request)

            return handle

    return Route


def _inlined(schema: Any, definitions: Any = None) -> Any:
    definitions = definitions or schema.pop("$defs")
    if isinstance(schema, list):
        return [_inlined(each, definitions) for each in schema]
    if not isinstance(schema, dict):
        return schema
    if "$ref" in schema:
        return _inlined(definitions[schema["$ref"].rpartition("/")[2]], definitions)
    return {key: _inlined(value, definitions) for key, value in schema.items()}
