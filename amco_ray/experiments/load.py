"""An open-loop load generator: requests leave on time, however the service is coping."""

import asyncio
from collections.abc import Callable, Sequence
from typing import NamedTuple

import httpx

from amco_ray.client.connection import connection_options
from amco_ray.client.tls import Trust

_GRACE_S = 30.0  # the client gives up on a request this long after its deadline


class Request(NamedTuple):
    """A request for pictures, and when and where to send it."""

    at_s: float
    """The time from the start of the load."""
    url: str
    images: int
    steps: int
    deadline_s: float
    model: str | None = None
    loras: tuple[str, ...] = ()


class Answer(NamedTuple):
    """How one request fared."""

    status: int
    """0 if the connection failed."""
    seconds: float
    """From when the request was due, so that a slow client cannot flatter the service."""
    workers: int
    """How many workers drew its pictures."""


def send_all(
    requests: Sequence[Request],
    on_answer: Callable[[], None] = lambda: None,
    trust: Trust | None = None,
) -> list[Answer]:
    """Send each request at its time, and return the answers in the requests' order."""
    return asyncio.run(_send_all(requests, on_answer, trust or Trust()))


async def _send_all(
    requests: Sequence[Request], on_answer: Callable[[], None], trust: Trust
) -> list[Answer]:
    unlimited = httpx.Limits(max_connections=None)
    clients = {
        url: httpx.AsyncClient(limits=unlimited, **connection_options(url, trust))
        for url in {request.url for request in requests}
    }
    clock = asyncio.get_running_loop().time
    started = clock()

    async def send(seed: int, request: Request) -> Answer:
        await asyncio.sleep(started + request.at_s - clock())
        body = {
            "prompt": "a red circle on a blue background",
            "n": request.images,
            "steps": request.steps,
            "seed": seed,
            "model": request.model,
            "loras": [{"name": name} for name in request.loras],
            "deadline_s": request.deadline_s,
        }
        try:
            response = await clients[request.url].post(
                "/v1/images/generations", json=body, timeout=request.deadline_s + _GRACE_S
            )
        except httpx.TransportError:
            response = None
        seconds = clock() - started - request.at_s
        on_answer()
        if response is None:
            return Answer(status=0, seconds=seconds, workers=0)
        origins = response.json()["amco"]["images"] if response.is_success else []
        workers = len({origin["node"] for origin in origins})
        return Answer(response.status_code, seconds, workers)

    try:
        return await asyncio.gather(*(send(seed, request) for seed, request in enumerate(requests)))
    finally:
        for client in clients.values():
            await client.aclose()
