"""An open-loop load generator: requests leave on time, however the service is coping."""

import asyncio
from collections.abc import Callable, Sequence
from typing import NamedTuple

import httpx

from amco_ray.service.client import connection_options

_GRACE_S = 30.0  # past a request's deadline, until the client gives up too


class Shot(NamedTuple):
    at_s: float
    url: str
    images: int
    steps: int
    deadline_s: float


class Answer(NamedTuple):
    status: int
    """0 if the connection failed."""
    seconds: float
    """From when the request was due, so that a slow client cannot flatter the service."""
    workers: int


def fire(shots: Sequence[Shot], on_answer: Callable[[], None] = lambda: None) -> list[Answer]:
    return asyncio.run(_fire(shots, on_answer))


async def _fire(shots: Sequence[Shot], on_answer: Callable[[], None]) -> list[Answer]:
    unlimited = httpx.Limits(max_connections=None)
    clients = {
        url: httpx.AsyncClient(limits=unlimited, **connection_options(url))
        for url in {shot.url for shot in shots}
    }
    clock = asyncio.get_running_loop().time
    started = clock()

    async def one(seed: int, shot: Shot) -> Answer:
        await asyncio.sleep(started + shot.at_s - clock())
        body = {
            "prompt": "a red circle on a blue background",
            "n": shot.images,
            "steps": shot.steps,
            "seed": seed,
            "deadline_s": shot.deadline_s,
        }
        try:
            response = await clients[shot.url].post(
                "/v1/images/generations", json=body, timeout=shot.deadline_s + _GRACE_S
            )
        except httpx.TransportError:
            response = None
        seconds = clock() - started - shot.at_s
        on_answer()
        origins = response.json()["amco"]["images"] if response and response.is_success else []
        workers = len({origin["node"] for origin in origins})
        return Answer(response.status_code if response else 0, seconds, workers)

    try:
        return await asyncio.gather(*(one(seed, shot) for seed, shot in enumerate(shots)))
    finally:
        for client in clients.values():
            await client.aclose()
