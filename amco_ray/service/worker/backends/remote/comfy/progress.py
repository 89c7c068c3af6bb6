"""Passing a prompt's progress on to a worker's watchdog and its reports."""

import math
import time
from collections.abc import Callable

from amco_ray.service.worker.watchdog import allow_slow_work, end_slow_work, raise_if_aborted

_REPORT_EVERY_S = 0.25
_JUST_BEGUN = 0.01


class PromptProgress:
    """Tells the watchdog and the reports of one prompt's progress.

    A server is silent while it loads a model, so the watchdog is told when to allow for slow work.
    """

    def __init__(
        self,
        on_step: Callable[[], None],
        on_change: Callable[[], None],
        may_load: bool,
        is_untimed: bool,
        has_silent_nodes: bool,
    ) -> None:
        """`may_load` says that its model may have to be moved to the device first.

        `is_untimed` says that nobody knows how long any of this model's nodes should take.
        `has_silent_nodes` says the same of all but its samplers, as in a saved workflow.
        """
        self._on_step = on_step
        self._on_change = on_change
        self._may_load = may_load
        self._is_untimed = is_untimed
        self._has_silent_nodes = has_silent_nodes
        self._is_next = False
        self._share_done = 0.0
        self._reported_at = 0.0

    @property
    def share_done(self) -> float:
        """The share of its steps that are done. It is 0 only while it waits behind others' work."""
        return max(self._share_done, _JUST_BEGUN if self._is_next else 0.0)

    def on_wait(self) -> None:
        raise_if_aborted()

    def on_queue(self, is_next: bool) -> None:
        """A stall counts from when its turn comes, so the watchdog must hear before any report."""
        if is_next and not self._is_next:
            self._on_step()
        self._is_next = is_next

    def on_start(self, follows_others: bool) -> None:
        if self._may_load or self._is_untimed or follows_others:
            allow_slow_work()
        self._advance(_JUST_BEGUN)

    def on_node(self, loads_weights: bool) -> None:
        if loads_weights or self._has_silent_nodes:
            allow_slow_work()
        self._on_step()

    def on_step(self, share_done: float) -> None:
        if share_done and not self._is_untimed:
            end_slow_work()
        self._advance(share_done)

    def _advance(self, share_done: float) -> None:
        self._on_step()
        self._share_done = max(self._share_done, share_done)
        if time.monotonic() > self._reported_at + _REPORT_EVERY_S:
            self._reported_at = time.monotonic()
            self._on_change()


class UnboundedProgress(PromptProgress):
    """The progress of a caller's graph, whose nodes may be silent for hours, as a video's are."""

    def __init__(self, on_step: Callable[[], None], on_change: Callable[[], None]) -> None:
        super().__init__(on_step, on_change, may_load=True, is_untimed=True, has_silent_nodes=True)
        end_slow_work()  # which the graph before it, in the same batch, was allowed

    def on_start(self, follows_others: bool) -> None:
        allow_slow_work(math.inf)
        super().on_start(follows_others)
