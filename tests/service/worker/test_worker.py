"""A worker's timing of itself while it is idle, and its encoding beside the next batch."""

import asyncio
import threading
from dataclasses import replace

import pytest

from amco_ray.core.cost import CostModel, Shape
from amco_ray.core.memory import MemoryState
from amco_ray.core.queued_batch import QueuedBatch
from amco_ray.service.config import Emulation
from amco_ray.service.worker.backends.emulated import EmulatedBackend
from amco_ray.service.worker.calibration import simplest_request
from amco_ray.service.worker.worker import Worker
from tests.service.harness import Scripted

BACKEND = EmulatedBackend(Emulation(per_image_s=0.001), 1)


@pytest.fixture
def timed_at(monkeypatch):
    """Starts a worker whose calibrations give these times, one after another."""

    async def start(*timings):
        costs = (CostModel(*timing, Shape(1, 1), 8) for timing in timings)

        def calibrate(backend, *_):
            request = simplest_request(backend)
            backend.load(request, MemoryState((request.model,)))
            return next(costs)

        monkeypatch.setattr("amco_ray.service.worker.model_runner.calibrate", calibrate)
        worker = Worker(BACKEND, 8, 10, None)
        await worker.start()
        return worker

    return start


@pytest.mark.parametrize(("again", "believed"), [((20, 0.4), (1, 0.2)), ((0.5, 0.1), (0.5, 0.1))])
def test_an_idle_timing_can_only_lower_a_workers_times(timed_at, again, believed):
    async def reported():
        worker = await timed_at((1, 0.2), again)
        assert await worker._recalibrator.recalibrate()
        return worker._queue.cost

    cost = asyncio.run(reported())
    assert (cost.setup_s, cost.per_image_s) == believed


def test_idle_timings_grow_rarer_only_while_the_worker_stays_slow(timed_at):
    async def waits():
        fast = (1, 0.2)
        slow = (9, 2)
        worker = await timed_at(fast, fast, slow, slow, fast)
        found_s = [5]
        await worker._recalibrator.recalibrate()
        worker._recalibrator._set_cost(replace(worker._queue.cost, setup_s=9))
        for _ in range(4):
            await worker._recalibrator.on_idle(0)
            found_s.append(worker._recalibrator.wait_s)
        return found_s

    assert asyncio.run(waits()) == [5, 20, 40, 80, 5]


def test_a_long_idle_worker_forgets_what_one_timing_said_of_a_shape(timed_at, monkeypatch):
    monkeypatch.setattr("amco_ray.service.worker.recalibrator.FIRST_WAIT_S", 0.01)
    request = simplest_request(BACKEND, steps=1)

    async def corrections():
        worker = await timed_at((1, 0.2), (1, 0.2))
        report = (await worker.run(QueuedBatch("a", "a", 1, request.shape, 0, 60), request)).report
        assert list(report.cost.corrections) == [request.shape.bucket]
        # Only now, or a slow reply would find the correction gone already.
        monkeypatch.setattr("amco_ray.service.worker.recalibrator.LONGEST_WAIT_S", 0.05)
        async with asyncio.timeout(30):
            while worker._queue.cost.corrections:
                await asyncio.sleep(0.01)
        return worker._queue.cost

    assert asyncio.run(corrections()) == CostModel(1, 0.2, Shape(1, 1), 8)


def test_the_next_batch_is_drawn_while_the_last_is_encoded(monkeypatch):
    backend = Scripted(per_image_s=0.001)
    second_began = threading.Event()
    backend.before = lambda request: request.prompt == "second" and second_began.set()
    monkeypatch.setattr(
        "amco_ray.service.worker.encoding.encode_without_metadata", lambda *_: second_began.wait(10)
    )

    async def both():
        worker = Worker(backend, 8, 10, None)
        await worker.start()
        requests = [
            simplest_request(backend, 1)._replace(prompt=name) for name in ("first", "second")
        ]
        runs = (
            worker.run(QueuedBatch(request.prompt, "t", 1, request.shape, 0, 60), request)
            for request in requests
        )
        return [reply.images[0].data for reply in await asyncio.gather(*runs)]

    assert asyncio.run(both()) == [True, True]
