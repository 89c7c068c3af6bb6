"""The newest entries of /history, ready to be sent. Some clients ask for all ten times a second."""

import asyncio
import secrets
import zlib
from collections.abc import Iterable

MAX_ENTRIES = 10_000  # as in ComfyUI
MAX_BYTES = 2**27
_GZIP = 16 + zlib.MAX_WBITS


class HistoryPage:
    """A reply of /history: some or all of its entries, as they were at one moment."""

    def __init__(self, members: list[bytes]) -> None:
        self.etag = f'W/"{secrets.token_hex(8)}"'
        self._members = members
        self._bodies: dict[bool, asyncio.Future[bytes]] = {}

    async def body(self, is_gzipped: bool) -> bytes:
        """The reply's bytes. They are made once, on a thread, however many ask for them."""
        if is_gzipped not in self._bodies:
            making = asyncio.to_thread(self._make_body, is_gzipped)
            self._bodies[is_gzipped] = asyncio.ensure_future(making)
        return await asyncio.shield(self._bodies[is_gzipped])

    def _make_body(self, is_gzipped: bool) -> bytes:
        body = as_object(self._members)
        return zlib.compress(body, level=1, wbits=_GZIP) if is_gzipped else body


class HistoryCache:
    """The history's entries as JSON, oldest first.

    Past its limits, the oldest are dropped, and can be read only from the job store.
    """

    def __init__(self) -> None:
        self._members: dict[str, bytes] = {}
        self._size_bytes = 0
        self._page: HistoryPage | None = None

    def add(self, prompt_id: str, entry: bytes) -> None:
        self.remove(prompt_id)
        member = as_member(prompt_id, entry)
        self._members[prompt_id] = member
        self._size_bytes += len(member)
        self._page = None
        while len(self._members) > 1 and (
            len(self._members) > MAX_ENTRIES or self._size_bytes > MAX_BYTES
        ):
            self.remove(next(iter(self._members)))

    def remove(self, prompt_id: str) -> None:
        if member := self._members.pop(prompt_id, None):
            self._size_bytes -= len(member)
            self._page = None

    def entry(self, prompt_id: str) -> bytes | None:
        member = self._members.get(prompt_id)
        return member.partition(b":")[2] if member else None

    def page(self, max_items: int | None, offset: int) -> HistoryPage:
        """The entries that a query asks for. As in ComfyUI, a negative offset means the newest."""
        count = len(self._members)
        limit = count if max_items is None else max(max_items, 0)
        start = offset if offset >= 0 else max(count - limit, 0)
        if start or limit < count:
            return HistoryPage(list(self._members.values())[start : start + limit])
        self._page = self._page or HistoryPage(list(self._members.values()))
        return self._page


def as_member(prompt_id: str, entry: bytes) -> bytes:
    """An entry with its key, as a JSON object holds it. The id is a UUID, and needs no escaping."""
    return b'"' + prompt_id.encode() + b'":' + entry


def as_object(members: Iterable[bytes]) -> bytes:
    pieces = [piece for member in members for piece in (b",", member)]
    return b"".join([b"{", *pieces[1:], b"}"])
