"""Sharing a batch's steps with a helper, for as long as that pays."""

import asyncio
import contextlib
import secrets
import time
from collections import Counter
from collections.abc import Callable, Mapping
from concurrent.futures import Future
from dataclasses import dataclass, field
from typing import Any

from amco_ray.core.cost import LinkCost
from amco_ray.core.helping import StepTime
from amco_ray.core.queued_batch import HelperCandidate, QueuedBatch
from amco_ray.service.messages import DrawRequest, Node, WorkerApi
from amco_ray.service.worker.backends.protocol import GuidedStep

_OFFER_S = 1.0
_FIRST_WAIT = 0.1  # of a step: how long a batch waits for its first helper
_MOST_SHAPES = 256
_POOR_STEPS = 3  # in a row, after which a helper is let go
_REST_STEPS, _LONGEST_REST = 10, 64  # the rest doubles with each failure, up to so many times


@dataclass
class HelperState:
    node: Node
    api: WorkerApi
    link_cost: LinkCost | None = None
    """As measured."""
    failures: int = 0
    rests_until: float = 0.0


@dataclass
class _Lease:
    id: str
    helper: HelperState
    sent: dict[str, Any] = field(default_factory=dict)
    poor_steps: int = 0


class HelperClient:
    """`run` is for the drawing thread, and the rest for the event loop."""

    def __init__(self, connect: Callable[[Node], WorkerApi]) -> None:
        self._connect, self._loop = connect, asyncio.get_running_loop()
        self._known: dict[str, HelperState] = {}
        self._alone_s: dict[object, list[float]] = {}  # the last few steps of each shape
        self._batch: tuple[QueuedBatch, DrawRequest] | None = None
        self._candidates: list[tuple[HelperCandidate, HelperState]] = []
        self._lease: _Lease | None = None
        self._seeking: Future[_Lease | None] | None = None
        self._steps, self._saved_s, self._shared = 0, 0.0, Counter[str]()

    def begin(self, batch: QueuedBatch, request: DrawRequest, nodes: Mapping[int, Node]) -> None:
        for node in nodes.values():
            if node.name not in self._known or self._known[node.name].node != node:
                self._known[node.name] = HelperState(node, self._connect(node))
        self._candidates = [
            (each, self._known[nodes[each.worker].name]) for each in batch.helpers if nodes
        ]
        self._batch = (batch, request._replace(prompt="", negative_prompt="", sources=()))
        self._steps, self._saved_s, self._shared = 0, 0.0, Counter()

    def end(self) -> tuple[tuple[tuple[str, int], ...], float]:
        """Each helper with its count of steps, and the time that they saved."""
        if self._seeking:
            self._seeking.add_done_callback(
                lambda f: self._release(None if f.cancelled() else f.result())
            )
        self._release(self._lease)
        self._batch = self._seeking = self._lease = None
        return tuple(self._shared.items()), self._saved_s

    def run(self, step: GuidedStep) -> Any:
        if not self._batch:
            return step.run_both()
        batch, self._steps = self._batch[0], self._steps + 1
        if len(self._alone_s) > _MOST_SHAPES:
            self._alone_s.clear()
        timed = self._alone_s.setdefault((batch.shape[::2], batch.images, step.size_mbit), [])
        if len(timed) > 1:  # a shape's first step is slow
            own = StepTime(min(timed), step.size_mbit)
            if lease := self._lease or self._seek(own):
                return self._share(step, own, lease, timed)
        started = time.monotonic()
        result = step.run_both()
        timed[:] = [*timed[-2:], time.monotonic() - started]
        return result

    def _seek(self, own: StepTime) -> _Lease | None:
        now = time.monotonic()
        worthwhile = [
            other
            for helper, other in self._candidates
            if now >= other.rests_until
            and own.gains(own.shared_s(helper.ratio, other.link_cost or helper.link_cost))
        ]
        if worthwhile and not self._seeking:
            self._seeking = asyncio.run_coroutine_threadsafe(self._ask(worthwhile, own), self._loop)
        if self._seeking:
            with contextlib.suppress(TimeoutError):
                self._lease = self._seeking.result(_FIRST_WAIT * own.alone_s * (self._steps == 1))
                self._seeking = None
        return self._lease

    async def _ask(self, others: list[HelperState], own: StepTime) -> _Lease | None:
        current, lease_id = self._batch, secrets.token_hex(8)
        for other in others if current else ():
            assert current
            try:
                async with asyncio.timeout(_OFFER_S):
                    lasts_s = _OFFER_S + 3 * own.alone_s
                    if await other.api.start_helping(lease_id, current[0], lasts_s):
                        return _Lease(lease_id, other)
            except Exception:
                self._rest(other, own)
        return None

    def _share(self, step: GuidedStep, own: StepTime, lease: _Lease, timed: list[float]) -> Any:
        assert self._batch
        started, helper, packed = time.monotonic(), lease.helper, step.pack_first_pass()
        changed = {name: value for name, value in packed.items() if lease.sent.get(name) != value}
        first, lease.sent = not lease.sent, packed

        async def ask(request: DrawRequest) -> tuple[Any, float]:
            return await helper.api.run_pass(lease.id, request, changed), time.monotonic()

        asked = asyncio.run_coroutine_threadsafe(ask(self._batch[1]), self._loop)
        second = step.run_pass(1)
        half_s = time.monotonic() - started
        # The timings are old if helpers always come, and a step takes one to two passes' time.
        own = own._replace(alone_s=min(max(own.alone_s, half_s), 2 * half_s))
        answer = None
        try:
            # Waiting any longer would cost more than one pass.
            answer, back_at = asked.result(max(own.alone_s - half_s, _FIRST_WAIT * half_s))
            other = step.unpack_result(answer[0], second) if answer else None
        except Exception:
            asked.cancel()
            answer = None
            self._rest(helper, own)
        result = step.join(other if answer else step.run_pass(0), second)

        took_s = time.monotonic() - started
        self._saved_s += own.alone_s - took_s
        if answer:
            self._shared[helper.node.name] += 1
            if not first:  # which also carries the prompt
                link_s = back_at - started - answer[1]
                helper.link_cost = (helper.link_cost or LinkCost()).after_transfer(
                    own.size_mbit, link_s
                )
            lease.poor_steps = 0 if own.gains(took_s) else lease.poor_steps + 1
            helper.failures *= bool(lease.poor_steps)
        if lease.poor_steps == _POOR_STEPS:
            self._rest(helper, own)
        if not answer or lease.poor_steps == _POOR_STEPS:
            self._release(lease)
            self._lease = None
            timed[:] = timed if not lease.poor_steps else []
        return result

    def _rest(self, helper: HelperState, own: StepTime) -> None:
        rest_s = _REST_STEPS * own.alone_s * min(2**helper.failures, _LONGEST_REST)
        helper.rests_until, helper.link_cost = time.monotonic() + rest_s, None
        helper.failures = min(helper.failures + 1, _LONGEST_REST)

    def _release(self, lease: _Lease | None) -> None:
        async def tell(lease: _Lease) -> None:
            with contextlib.suppress(Exception):  # it lapses anyway
                await asyncio.wait_for(lease.helper.api.stop_helping(lease.id), _OFFER_S)

        if lease:
            asyncio.run_coroutine_threadsafe(tell(lease), self._loop)
