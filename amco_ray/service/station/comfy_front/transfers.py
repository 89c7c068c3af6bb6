"""A station's own calls to a ComfyUI server. Files go this way, and not through its worker."""

import asyncio
import contextlib
import weakref
from collections.abc import AsyncIterator, Awaitable, Callable
from pathlib import Path
from typing import Any

import httpx

from amco_ray.service.comfy.front.file_names import FileRef
from amco_ray.service.comfy.front.plain_json import read_json
from amco_ray.service.server_client import (
    CONNECT_TIMEOUT_S,
    LISTING_TIMEOUT_S,
    MAX_REPLY_BYTES,
    BadServerReply,
    ServerClient,
    check_available,
    unanswered,
)

_TRANSFER_SILENCE_S = 120.0
_PIECE_BYTES = 2**20
_AS_IT_IS = {"Accept-Encoding": "identity"}


class ServerFiles:
    """A client for a server's files and lists. It raises ServerUnavailable or BadServerReply."""

    def __init__(self, client: ServerClient) -> None:
        self.http = client.async_client()
        self._uploading = weakref.WeakValueDictionary[FileRef, asyncio.Lock]()

    async def get(self, path: str, timeout_s: float = LISTING_TIMEOUT_S) -> bytes:
        data = bytearray()
        async with self._call("GET", path, timeout_s) as response:
            _check(response)
            async for piece in response.aiter_bytes():
                data += piece
                if len(data) > MAX_REPLY_BYTES:
                    raise BadServerReply(f"its reply is above {MAX_REPLY_BYTES // 2**20} MB")
        return bytes(data)

    async def get_json(self, path: str, timeout_s: float = LISTING_TIMEOUT_S) -> Any:
        try:
            return read_json(await self.get(path, timeout_s))
        except ValueError:
            raise BadServerReply("its reply is not JSON") from None

    async def size_of(self, ref: FileRef) -> int | None:
        """A file's size. It is None if the server has no such file, and -1 if it does not say."""
        options = {"params": ref.as_json(), "headers": _AS_IT_IS}
        async with self._call("HEAD", "view", LISTING_TIMEOUT_S, **options) as response:
            length = response.headers.get("content-length", "")
            return (int(length) if length.isdecimal() else -1) if response.is_success else None

    async def put_input(self, ref: FileRef, path: Path) -> None:
        """Upload a file, unless it is there already. Its name must follow from its contents."""
        async with self._uploading.setdefault(ref, asyncio.Lock()):
            if await self.size_of(ref) == path.stat().st_size:
                return
            with path.open("rb") as file:
                fields = {"overwrite": "true", "subfolder": ref.subfolder}
                form = {"files": {"image": (ref.filename, file)}, "data": fields}
                async with self._call("POST", "upload/image", _TRANSFER_SILENCE_S, **form) as reply:
                    if reply.status_code == 413:
                        raise BadServerReply("it is above the server's --max-upload-size")
                    _check(reply)

    async def download(self, ref: FileRef, write: Callable[[bytes], Awaitable[None]]) -> bool:
        """Pass a file to `write` in pieces. Returns False if the server has no such file."""
        async with self._call("GET", "view", _TRANSFER_SILENCE_S, params=ref.as_json()) as response:
            if response.status_code in (400, 404):
                return False
            _check(response)
            async for piece in response.aiter_bytes(_PIECE_BYTES):
                await write(piece)
        return True

    @contextlib.asynccontextmanager
    async def _call(
        self, method: str, path: str, timeout_s: float, **options: Any
    ) -> AsyncIterator[httpx.Response]:
        timeout = httpx.Timeout(timeout_s, connect=CONNECT_TIMEOUT_S)
        try:
            async with self.http.stream(method, path, timeout=timeout, **options) as response:
                check_available(response.status_code)
                yield response
        except httpx.HTTPError as error:
            raise unanswered(error) from None


def _check(response: httpx.Response) -> None:
    if not response.is_success:
        raise BadServerReply(f"it answered {response.status_code}")
