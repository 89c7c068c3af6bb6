"""Waiting for the next change."""

import asyncio
import contextlib


class Notifier:
    """Wakes all who are waiting whenever something changes. It remembers no earlier change."""

    def __init__(self) -> None:
        self._event = asyncio.Event()

    def notify(self) -> None:
        self._event.set()
        self._event = asyncio.Event()

    async def wait(self, timeout_s: float) -> bool:
        """Wait for the next change. Returns False if there was none in that time."""
        return await wait_for(self._event, timeout_s)


async def wait_for(event: asyncio.Event, timeout_s: float | None) -> bool:
    """Wait until the event is set. Returns False if it was not set in that time."""
    with contextlib.suppress(TimeoutError):
        async with asyncio.timeout(timeout_s):
            return await event.wait()
    return False
