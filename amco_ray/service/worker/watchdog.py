"""Noticing that one of a worker's threads has hung.

Nothing can stop a hung thread. All that a worker can do is to say so, and to have itself restarted.
"""

import asyncio
import threading
import time
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from typing import Any, NamedTuple, TypeVar

from amco_ray.core.cost import UNMEASURED, Shape
from amco_ray.core.queue import WorkerQueue
from amco_ray.service.messages import DrawRequest

T = TypeVar("T")

_PREDICTION_FACTOR = 3  # work stalls after this many times its predicted time
_LOAD_PREDICTION_FACTOR = 10  # a file may or may not be in the disk's cache
# The shortest limit for a load, which may compile, and for work whose time cannot be predicted.
_LONG_LIMIT_S = 900.0
_ENCODING_S_PER_MEGAPIXEL = 2.0  # generous, since encoding is never timed


class _Watch(NamedTuple):
    """When a call last made progress, and how long it may go without any."""

    progressed_at: float
    limit_s: float
    usual_limit_s: float
    """The limit while no slow work is allowed."""


class Aborted(Exception):
    """A batch or a calibration was stopped on purpose, between two steps."""


_this_thread = threading.local()  # on a watched thread, `watched` is its WatchedThread


def allow_slow_work(limit_s: float | None = None) -> None:
    """Raise the stall limit of this thread's running call to `limit_s`, or else to a load's."""
    if watched := getattr(_this_thread, "watched", None):
        watched.raise_limit(limit_s or _LONG_LIMIT_S)


def end_slow_work() -> None:
    """Undo `allow_slow_work`."""
    if watched := getattr(_this_thread, "watched", None):
        watched.restore_limit()


def raise_if_aborted() -> None:
    """Raise Aborted if this thread's call is to stop. This does not count as progress."""
    watched = getattr(_this_thread, "watched", None)
    if watched and watched.abort_requested.is_set():
        raise Aborted


class WatchedThread:
    """A thread that runs calls one at a time, and knows when the current one has stalled.

    The thread itself starts and ends each watch. So a call's time in the queue does not count, and
    a call stays watched even if its caller has given up.
    """

    def __init__(self, name: str) -> None:
        self._executor = ThreadPoolExecutor(1, name)
        self._watch: _Watch | None = None  # replaced whole, so that any thread may read it
        self.abort_requested = threading.Event()
        """While it is set, `raise_if_aborted` raises on this thread."""

    async def run(self, limit_s: float, function: Callable[..., T], *arguments: Any) -> T:
        """Call the function on the thread. It stalls after `limit_s` without progress."""

        def watched_call() -> T:
            _this_thread.watched = self
            self.begin_stage(limit_s)
            try:
                return function(*arguments)
            finally:
                self._watch = None

        return await asyncio.wrap_future(self._executor.submit(watched_call))

    def begin_stage(self, limit_s: float) -> None:
        """Watch the running call afresh, as it goes on to work that needs another limit."""
        self._watch = _Watch(time.monotonic(), limit_s, usual_limit_s=limit_s)

    def raise_limit(self, limit_s: float) -> None:
        """Allow `limit_s` until `restore_limit` or the next stage. A longer limit stays."""
        assert self._watch
        limit_s = max(limit_s, self._watch.limit_s)
        self._watch = _Watch(time.monotonic(), limit_s, self._watch.usual_limit_s)

    def restore_limit(self) -> None:
        assert self._watch
        self.begin_stage(self._watch.usual_limit_s)

    def note_progress(self) -> None:
        """The running call uses this to show that it has not hung."""
        assert self._watch
        self._watch = self._watch._replace(progressed_at=time.monotonic())

    def is_stalled(self, patience: float = 1.0) -> bool:
        """Whether the running call has gone without progress for `patience` times its limit."""
        watch = self._watch
        if watch is None:
            return False
        return time.monotonic() - watch.progressed_at > patience * watch.limit_s


class StallLimits:
    """How long each kind of work may go without progress: `stall_s`, or longer if it is slow."""

    def __init__(self, stall_s: float, queue: WorkerQueue) -> None:
        self._stall_s = stall_s
        self._queue = queue

    def for_load(self, request: DrawRequest) -> float:
        cost = self._queue.cost
        model_s = self._queue.inventory.load_s(cost, request.model)
        predicted_s = model_s + len(request.loras) * cost.lora_load_s
        return max(self._stall_s, _LONG_LIMIT_S, _LOAD_PREDICTION_FACTOR * predicted_s)

    def for_batch(self, request: DrawRequest) -> float:
        """This follows the whole batch's time, since decoding and some servers report no steps."""
        return self._for_drawing(request.shape, len(request.seeds))

    def for_prompt(self) -> float:
        """This holds until the server starts the prompt. From then on, it has no limit."""
        return self._stall_s

    def for_probe(self, request: DrawRequest) -> float:
        """As for a batch with all of its steps: fewer steps do not make decoding any quicker."""
        steps = max(request.shape.steps, self._queue.cost.shape.steps)
        return self._for_drawing(request.shape._replace(steps=steps), len(request.seeds))

    def for_helper_pass(self, request: DrawRequest) -> float:
        """This follows the time of one step of the owner's batch, which is two passes."""
        step_s = self._predict_s(request.shape, len(request.seeds)) / request.shape.steps
        return self._limit_for(step_s)

    def for_encoding(self, request: DrawRequest) -> float:
        megapixels = len(request.seeds) * request.shape.pixels / 1e6
        return self._limit_for(_ENCODING_S_PER_MEGAPIXEL * megapixels)

    def _for_drawing(self, shape: Shape, images: int) -> float:
        if self._queue.cost is UNMEASURED:
            return max(self._stall_s, _LONG_LIMIT_S)
        return self._limit_for(self._predict_s(shape, images))

    def _predict_s(self, shape: Shape, images: int) -> float:
        cost = self._queue.cost
        return cost.batch_s(
            shape, images, self._queue.inventory.time_ratio_by_size(cost, shape.model)
        )

    def _limit_for(self, predicted_s: float) -> float:
        return max(self._stall_s, _PREDICTION_FACTOR * predicted_s)
