"""An open-loop load generator: requests leave on time, however the service is coping."""

import asyncio
from collections.abc import Callable, Sequence
from typing import NamedTuple

import httpx

from amco_ray.client.connection import connection_options
from amco_ray.client.tls import Trust

_GRACE_S = 30.0  # past a request's deadline, until the client gives up too


class Request(NamedTuple):
    at_s: float
    url: str
    images: int
    steps: int
    deadline_s: float
    model: str | None = None
    loras: tuple[str, ...] = ()


class Answer(NamedTuple):
    status: int
    """0 if the connection failed."""
    seconds: float
    """From when the request was due, so that a slow client cannot flatter the service."""
    workers: int


def send_all(
    requests: Sequence[Request],
    on_answer: Callable[[], None] = lambda: None,
    trust: Trust | None = None,
) -> list[Answer]:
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

    async def one(seed: int, request: Request) -> Answer:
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
        origins = response.json()["amco"]["images"] if response and response.is_success else []
        workers = len({origin["node"] for origin in origins})
        return Answer(response.status_code if response else 0, seconds, workers)

    try:
        return await asyncio.gather(*(one(seed, request) for seed, request in enumerate(requests)))
    finally:
        for client in clients.values():
            await client.aclose()
