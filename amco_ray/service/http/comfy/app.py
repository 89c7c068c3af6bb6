"""The ComfyUI port's routes, put together."""

from starlette.routing import Route, Router
from starlette.types import ASGIApp

from amco_ray.service.http.comfy.access import SIGN_IN_PATH, ComfyAccess
from amco_ray.service.http.comfy.editor import editor_route
from amco_ray.service.http.comfy.files import file_routes
from amco_ray.service.http.comfy.guard import ComfyGuard
from amco_ray.service.http.comfy.jobs import job_routes
from amco_ray.service.http.comfy.lists import list_routes
from amco_ray.service.http.comfy.prompts import prompt_routes
from amco_ray.service.http.comfy.websocket import websocket_route
from amco_ray.service.station.comfy_front.front import ComfyFront


def build_comfy_app(front: ComfyFront, key_digest: str | None) -> ASGIApp:
    access = ComfyAccess(key_digest, front.station.config)
    routes = [
        *prompt_routes(front),
        *job_routes(front),
        *file_routes(front),
        *list_routes(front),
        websocket_route(front),
        Route(SIGN_IN_PATH, access.sign_in, methods=["GET", "POST"]),
        editor_route(front),  # last, since it takes every path
    ]
    router = Router(routes, redirect_slashes=False)
    return ComfyGuard(router, front, access, front.station.metrics.answered)
