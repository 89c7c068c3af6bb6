"""The routes that read and swap the policy."""

import asyncio
import base64
import re
from collections.abc import Awaitable, Callable
from typing import Annotated

from fastapi import APIRouter
from pydantic import Base64Bytes, Field

from amco_ray.core.task import SplitterName
from amco_ray.files.settings import as_choice
from amco_ray.policy.catalogue import BUILT_IN, PolicySource
from amco_ray.service.http.bodies import ANY_CASE, StrictBody
from amco_ray.service.http.errors import ApiError
from amco_ray.service.station.station import Station

SwapPolicy = Callable[[PolicySource], Awaitable[None]]


class PolicyRequest(StrictBody):
    """A policy to swap in."""

    name: str = Field(min_length=1, max_length=255, description="Built in, or the file's.")
    file: Base64Bytes = Field(b"", description="A policy file from amco train, in base64.")
    split: Annotated[SplitterName | None, ANY_CASE] = None


def policy_routes(station: Station, swap: SwapPolicy) -> APIRouter:
    router = APIRouter(prefix="/v1", tags=["policy"])

    @router.get("/policy")
    async def get_policy() -> dict[str, str | None]:
        """The policy in use, in the form that PUT takes."""
        source = station.membership.policy
        file = base64.b64encode(source.data).decode()
        return {"name": source.name, "file": file, "split": source.split}

    @router.put("/policy")
    async def put_policy(body: PolicyRequest) -> dict[str, str]:
        """Swap the policy on every station. If it is refused, the old one stays."""
        name = body.name if body.file else as_choice(body.name, BUILT_IN)
        if not body.file and name not in BUILT_IN:  # never a class: that would import code
            raise ApiError(f"without a file, name must be one of {', '.join(BUILT_IN)}", "name")
        source = PolicySource(re.sub(r"[^\w.+-]", "_", name), body.file, body.split)
        planner = await asyncio.to_thread(source.load)
        planner.check_fits(len(station.workers.clients))
        if not station.head_up:
            raise ApiError("the policy cannot be swapped while the head is away", status=503)
        try:
            await swap(source)
        except Exception as error:
            raise ApiError(f"the roster does not answer: {error!r}", status=503) from error
        return {"policy": station.planner.name, "split": station.planner.splitter}

    return router
