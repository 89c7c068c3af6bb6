"""Virtual time."""

import heapq
import itertools
from collections.abc import Callable
from typing import Any


class Clock:
    """A clock that jumps from one scheduled action to the next.

    Actions that are due at the same time run in the order in which they were scheduled.
    """

    def __init__(self) -> None:
        self.now = 0.0
        # A heap. Each entry has its time, a serial number, the action and its arguments.
        self._events: list[tuple[float, int, Callable[..., None], tuple[Any, ...]]] = []
        self._serials = itertools.count()

    def after(self, delay_s: float, action: Callable[..., None], *arguments: Any) -> None:
        """Schedule `action(*arguments)` for `delay_s` from now."""
        heapq.heappush(self._events, (self.now + delay_s, next(self._serials), action, arguments))

    def advance(self, until: float) -> None:
        """Run every action that is due by `until`, including any that those actions schedule."""
        while self._events and self._events[0][0] <= until:
            self.now, _, action, arguments = heapq.heappop(self._events)
            action(*arguments)
        self.now = until
