"""A station's routes, put together."""

import sys
from importlib.metadata import version

from fastapi import FastAPI
from starlette.formparsers import MultiPartParser
from starlette.types import ASGIApp

from amco_ray.service.http.access import AccessRules
from amco_ray.service.http.console import add_console
from amco_ray.service.http.errors import ErrorReply, install_handlers
from amco_ray.service.http.guard import Guard
from amco_ray.service.http.openai.images import image_routes
from amco_ray.service.http.openai.jobs import job_routes
from amco_ray.service.http.openai.models import model_routes
from amco_ray.service.http.plan import plan_routes
from amco_ray.service.http.policy import SwapPolicy, policy_routes
from amco_ray.service.http.sdapi.choices import CallerChoices
from amco_ray.service.http.sdapi.images import sdapi_image_routes
from amco_ray.service.http.sdapi.lists import sdapi_list_routes
from amco_ray.service.http.sdapi.options import sdapi_option_routes
from amco_ray.service.http.sdapi.png_info import png_info_routes
from amco_ray.service.http.sdapi.progress import CallerTasks, sdapi_progress_routes
from amco_ray.service.http.status import status_routes
from amco_ray.service.station.jobs.router import JobRouter
from amco_ray.service.station.station import Station

# The time to parse a number grows with the square of its digits. This is Python's lowest limit.
_MAX_DIGITS = 640


def build_app(
    station: Station, jobs: JobRouter, key_digest: str | None, swap_policy: SwapPolicy
) -> ASGIApp:
    MultiPartParser.spool_max_size = sys.maxsize  # or uploads would pass through temporary files
    sys.set_int_max_str_digits(_MAX_DIGITS)
    # FastAPI's own docs pages load their scripts from the internet, which edge sites may lack.
    app = FastAPI(
        title="amco-ray",
        version=version("amco-ray"),
        docs_url=None,
        redoc_url=None,
        responses={"4XX": {"model": ErrorReply}, "5XX": {"model": ErrorReply}},
    )
    install_handlers(app)
    choices = CallerChoices(station.config.state_folder / "choices" / f"{station.name}.json")
    sdapi_tasks = CallerTasks()
    for router in (
        image_routes(station, jobs),
        job_routes(jobs),
        model_routes(station),
        sdapi_image_routes(station, choices, sdapi_tasks),
        sdapi_progress_routes(station, sdapi_tasks),
        sdapi_option_routes(station, choices),
        sdapi_list_routes(station),
        png_info_routes(),
        plan_routes(station),
        policy_routes(station, swap_policy),
        status_routes(station),
    ):
        app.include_router(router)
    add_console(app)

    access = AccessRules(key_digest, station.config)
    return Guard(app, access, station.config.limits, station.metrics.answered)
