"""A route that takes its body as a form or as JSON. FastAPI gives a route only one kind."""

import json
from collections.abc import Awaitable, Callable, Coroutine
from typing import Any, TypeVar

from fastapi import APIRouter, Request, Response
from fastapi.routing import APIRoute
from pydantic import BaseModel, ValidationError

from amco_ray.service.http.errors import ApiError

JsonBody = TypeVar("JsonBody", bound=BaseModel)


def add_form_or_json_route(
    router: APIRouter,
    path: str,
    form_endpoint: Callable[..., Awaitable[Response]],
    json_body: type[JsonBody],
    json_endpoint: Callable[[JsonBody, Request], Awaitable[Response]],
    **options: Any,
) -> None:
    class FormOrJsonRoute(APIRoute):
        """A POST route that leaves forms to FastAPI, and validates JSON itself."""

        def get_route_handler(self) -> Callable[[Request], Coroutine[Any, Any, Response]]:
            handle_form = super().get_route_handler()

            async def handle(request: Request) -> Response:
                content_type = request.headers.get("content-type", "").lower()
                if content_type.startswith("application/json"):
                    return await json_endpoint(await _validated(json_body, request), request)
                return await handle_form(request)

            return handle

    schema = json_body.model_json_schema()
    json_content = {"application/json": {"schema": _inlined(schema, schema.pop("$defs"))}}
    router.add_api_route(
        path,
        form_endpoint,
        methods=["POST"],
        route_class_override=FormOrJsonRoute,
        openapi_extra={"requestBody": {"content": json_content}},
        **options,
    )


async def _validated(json_body: type[JsonBody], request: Request) -> JsonBody:
    try:
        fields = json.loads(await request.body())
    except (ValueError, RecursionError) as error:
        raise ApiError(f"the body is not valid JSON: {error}") from None
    try:
        return json_body.model_validate(fields)
    except ValidationError as error:
        raise ApiError.of_invalid_body(error) from None


def _inlined(schema: Any, definitions: dict[str, Any]) -> Any:
    """The schema with each reference replaced by its definition."""
    if isinstance(schema, list):
        return [_inlined(item, definitions) for item in schema]
    if not isinstance(schema, dict):
        return schema
    if "$ref" in schema:
        return _inlined(definitions[schema["$ref"].rpartition("/")[2]], definitions)
    return {key: _inlined(value, definitions) for key, value in schema.items()}
