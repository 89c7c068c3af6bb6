"""Sends a file that may expire at any moment."""

import contextlib
from collections.abc import Iterator

from starlette.responses import FileResponse
from starlette.types import Message, Receive, Scope, Send

from amco_ray.service.comfy.front.errors import ComfyError


def no_such_file() -> ComfyError:
    return ComfyError("not_found", "There is no such file; it may have expired", status=404)


@contextlib.contextmanager
def not_found_if_expired() -> Iterator[None]:
    """A file may be removed between the moment that it is looked up and its reading."""
    try:
        yield
    except FileNotFoundError:
        raise no_such_file() from None


class StoredFileResponse(FileResponse):
    """A reply with a file of the store, which comes whole or not at all.

    Starlette sends the status before it opens the file. This holds it back until the file is open,
    after which its removal does no harm.
    """

    chunk_size = 2**20

    async def __call__(self, scope: Scope, receive: Receive, send: Send) -> None:
        held: list[Message] = []

        async def send_once_open(message: Message) -> None:
            held.append(message)
            while held and message["type"] != "http.response.start":
                await send(held.pop(0))

        with not_found_if_expired():
            await super().__call__(scope, receive, send_once_open)
