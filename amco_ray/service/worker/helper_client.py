"""Sharing a batch's steps with a helper, for as long as that saves time."""

import asyncio
import contextlib
import secrets
import time
from collections import Counter, deque
from collections.abc import Callable, Mapping
from concurrent import futures
from concurrent.futures import Future
from dataclasses import dataclass, field
from typing import Any, NamedTuple

from amco_ray.core.helping import HelperRecord, StepTime
from amco_ray.core.queued_batch import HelperCandidate, QueuedBatch
from amco_ray.service.messages import DrawRequest, Node, WorkerApi
from amco_ray.service.worker.backends.protocol import GuidedStep

_LEASE_CALL_S = 1.0  # the longest wait for a helper to start or to stop helping
_LEASE_STEPS = 3  # a lease outlasts this many steps without a call
_FIRST_WAIT_SHARE = 0.1  # of a step: how long a batch waits for its first helper
_TIMED_STEPS = 3  # this many of a shape's latest steps are kept, and the quickest counts
_MAX_TIMED_SHAPES = 256


@dataclass
class _HelperState:
    """What this worker has learnt of another as a helper."""

    node: Node
    api: WorkerApi
    record: HelperRecord | None = None
    """None until it is first worth asking."""


class HelpSummary(NamedTuple):
    """What helpers did for one batch."""

    shared_steps: tuple[tuple[str, int], ...]
    """Each helper's name, and how many steps it shared."""
    saved_s: float


@dataclass
class _HelperLease:
    """A helper's agreement to help with the running batch."""

    id: str
    helper: _HelperState
    record: HelperRecord
    sent_inputs: dict[str, Any] = field(default_factory=dict)
    """The last pass's inputs, which the helper still has."""


@dataclass
class _SharedBatch:
    """The running batch, and how far sharing it has got."""

    batch: QueuedBatch
    request: DrawRequest
    """Without its prompts and pictures, which a helper does not need."""
    candidates: list[tuple[HelperCandidate, _HelperState]]
    lease: _HelperLease | None = None
    lease_search: Future[_HelperLease | None] | None = None
    steps: int = 0
    shared_steps: Counter[str] = field(default_factory=Counter)
    saved_s: float = 0.0


class _HelperResult(NamedTuple):
    """A helper's sound result for one pass."""

    value: Any
    """An emulated step's is None."""


class HelperClient:
    """The owner's side of sharing a batch: it finds a helper, and sends it a pass of each step.

    `run_step` is for the drawing thread, and the other public methods are for the event loop.
    """

    def __init__(self, connect: Callable[[Node], WorkerApi]) -> None:
        self._connect = connect
        self._loop = asyncio.get_running_loop()
        self._helpers: dict[str, _HelperState] = {}
        self._unshared_steps_s: dict[object, deque[float]] = {}
        self._current: _SharedBatch | None = None

    def begin_batch(
        self, batch: QueuedBatch, request: DrawRequest, nodes: Mapping[int, Node]
    ) -> None:
        """`nodes` says where the batch's candidates listen."""
        candidates = [
            (candidate, self._state_of(nodes[candidate.worker]))
            for candidate in batch.helpers
            if candidate.worker in nodes
        ]
        bare_request = request._replace(prompt="", negative_prompt="", sources=())
        self._current = _SharedBatch(batch, bare_request, candidates)

    def end_batch(self) -> HelpSummary:
        current = self._current
        assert current
        self._current = None
        if current.lease_search:
            current.lease_search.add_done_callback(self._release_late_lease)
        if current.lease:
            self._release(current.lease)
        return HelpSummary(tuple(current.shared_steps.items()), current.saved_s)

    def run_step(self, step: GuidedStep) -> Any:
        current = self._current
        if not current:  # a calibration or a probe
            return step.run_both()
        current.steps += 1
        recent_steps_s = self._recent_steps_s(current.batch, step)
        if len(recent_steps_s) > 1:  # a shape's first step is slow
            step_time = StepTime(min(recent_steps_s), step.size_mbit)
            if not current.lease:
                self._look_for_helper(current, step_time)
            if current.lease:
                return self._share_step(current, current.lease, step, step_time)
        started_at = time.monotonic()
        result = step.run_both()
        recent_steps_s.append(time.monotonic() - started_at)
        _shorten_rests(current)
        return result

    def _state_of(self, node: Node) -> _HelperState:
        known = self._helpers.get(node.name)
        if not known or known.node != node:
            self._helpers[node.name] = _HelperState(node, self._connect(node))
        return self._helpers[node.name]

    def _recent_steps_s(self, batch: QueuedBatch, step: GuidedStep) -> deque[float]:
        """The times of the last few steps like this one that ran without a helper."""
        if len(self._unshared_steps_s) > _MAX_TIMED_SHAPES:
            self._unshared_steps_s.clear()
        key = (batch.shape.model, batch.shape.pixels, batch.images, step.size_mbit)
        return self._unshared_steps_s.setdefault(key, deque(maxlen=_TIMED_STEPS))

    # Finding a helper.

    def _look_for_helper(self, current: _SharedBatch, step_time: StepTime) -> None:
        """Start a search, or take up its result. Only a batch's first step waits for it."""
        if not current.lease_search:
            helpers = _helpers_worth_asking(current, step_time)
            if not helpers:
                return
            search = self._ask_for_lease(current, helpers, step_time.alone_s)
            current.lease_search = asyncio.run_coroutine_threadsafe(search, self._loop)
        wait_s = _FIRST_WAIT_SHARE * step_time.alone_s if current.steps == 1 else 0.0
        with contextlib.suppress(TimeoutError):
            current.lease = current.lease_search.result(wait_s)
            current.lease_search = None

    async def _ask_for_lease(
        self, current: _SharedBatch, helpers: list[tuple[_HelperState, HelperRecord]], step_s: float
    ) -> _HelperLease | None:
        """Ask each in turn, until one agrees."""
        if current is not self._current:  # the batch has ended meanwhile
            return None
        lease_id = secrets.token_hex(8)
        lasts_s = _LEASE_CALL_S + _LEASE_STEPS * step_s
        for helper, record in helpers:
            try:
                async with asyncio.timeout(_LEASE_CALL_S):
                    if await helper.api.start_helping(lease_id, current.batch, lasts_s):
                        return _HelperLease(lease_id, helper, record)
            except Exception:
                record.after_fault()
        return None

    # Sharing a step.

    def _share_step(
        self, current: _SharedBatch, lease: _HelperLease, step: GuidedStep, step_time: StepTime
    ) -> Any:
        """Run the second pass while the helper runs the first. If that fails, run the first too.

        A helper that is late stays, if it has answered by the time that its pass is run here.
        """
        started_at = time.monotonic()
        reply = self._send_first_pass(lease, current.request, step)
        local_result = step.run_pass(1)
        pass_s = time.monotonic() - started_at
        # If helpers always come, `alone_s` grows stale. It must lie between one and two passes.
        step_time = step_time._replace(alone_s=min(max(step_time.alone_s, pass_s), 2 * pass_s))

        # It is waited for as long as running its pass here would take.
        is_late = not futures.wait([reply], timeout=pass_s).done
        first_result = step.run_pass(0) if is_late else None
        helper_result = _take_result(reply, lease.record, step, local_result)
        if helper_result and not is_late:
            first_result = helper_result.value
            current.shared_steps[lease.helper.node.name] += 1
        elif not is_late:
            first_result = step.run_pass(0)
        result = step.join(first_result, local_result)

        took_s = time.monotonic() - started_at
        current.saved_s += step_time.alone_s - took_s
        _shorten_rests(current, used_helper=lease.helper)
        if helper_result:
            lease.record.after_shared_step(step_time, took_s)
            if lease.record.is_resting:  # it may be this worker that has slowed, so time it afresh
                self._recent_steps_s(current.batch, step).clear()
        if not helper_result or lease.record.is_resting:
            self._release(lease)
            current.lease = None
        return result

    def _send_first_pass(
        self, lease: _HelperLease, request: DrawRequest, step: GuidedStep
    ) -> Future[tuple[bytes, float] | None]:
        """Have the helper run the first pass. Its reply is None if it has stopped helping."""
        inputs = step.pack_first_pass()
        changed = {
            name: value for name, value in inputs.items() if lease.sent_inputs.get(name) != value
        }
        lease.sent_inputs = inputs
        call = lease.helper.api.run_pass(lease.id, request, changed)
        return asyncio.run_coroutine_threadsafe(call, self._loop)

    # Letting a helper go.

    def _release_late_lease(self, search: Future[_HelperLease | None]) -> None:
        if not search.cancelled() and (lease := search.result()):
            self._release(lease)

    def _release(self, lease: _HelperLease) -> None:
        async def tell_helper() -> None:
            with contextlib.suppress(Exception):  # the lease lapses anyway
                await asyncio.wait_for(lease.helper.api.stop_helping(lease.id), _LEASE_CALL_S)

        asyncio.run_coroutine_threadsafe(tell_helper(), self._loop)


def _helpers_worth_asking(
    current: _SharedBatch, step_time: StepTime
) -> list[tuple[_HelperState, HelperRecord]]:
    helpers = []
    for candidate, helper in current.candidates:
        if not step_time.may_gain(candidate):
            continue
        if not helper.record:
            is_promising = step_time.should_gain(candidate)
            helper.record = HelperRecord() if is_promising else HelperRecord.on_trial()
        if not helper.record.is_resting:
            helpers.append((helper, helper.record))
    return helpers


def _shorten_rests(current: _SharedBatch, used_helper: _HelperState | None = None) -> None:
    """A step has been drawn, which shortens the rest of each helper that had no part in it."""
    for _, helper in current.candidates:
        if helper.record and helper is not used_helper:
            helper.record.after_step_without_it()


def _take_result(
    reply: Future[tuple[bytes, float] | None],
    record: HelperRecord,
    step: GuidedStep,
    local_result: Any,
) -> _HelperResult | None:
    """The helper's result. None if it has left, is late or is at fault."""
    if reply.cancel():  # it has still not answered
        record.rest()
        return None
    try:
        answer = reply.result()
        if answer is None:  # it has work of its own
            return None
        packed_result, _ = answer
        return _HelperResult(step.unpack_result(packed_result, local_result))
    except Exception:
        record.after_fault()
        return None
