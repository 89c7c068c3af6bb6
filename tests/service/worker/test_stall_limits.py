"""When each use of a worker's threads counts as stalled, on a clock that the test moves."""

import asyncio
import contextlib
import threading

import pytest

from amco_ray.core.queued_batch import QueuedBatch
from amco_ray.service.config import Emulation
from amco_ray.service.worker import encoding
from amco_ray.service.worker.backends.emulated import EmulatedBackend
from amco_ray.service.worker.calibration import simplest_request
from amco_ray.service.worker.worker import Worker

STALL_S = 10
LONG_S = 900


class FakeClock:
    def __init__(self):
        self.now = 0.0

    def monotonic(self):
        return self.now


@pytest.fixture
def clock(monkeypatch):
    clock = FakeClock()
    monkeypatch.setattr("amco_ray.service.worker.watchdog.time", clock)
    monkeypatch.setattr("amco_ray.service.worker.calibration.time", clock)
    return clock


class ClockedBackend(EmulatedBackend):
    """Moves the clock by `step_s` for each step of each image, and by five steps to decode it."""

    def __init__(self, clock, step_s):
        super().__init__(Emulation(per_image_s=1e-6), 20)
        self.clock = clock
        self.step_s = step_s
        self.drawn = []
        self.after_wait = lambda: None

    def draw(self, request, on_step):
        self.drawn.append((len(request.seeds), request.width))
        step_s = self.step_s * len(request.seeds) * request.width / 64
        for _ in range(request.steps):
            self._wait(step_s)
            on_step()
        self._wait(5 * step_s)
        return super().draw(request, lambda: None)

    def _wait(self, time_s):
        self.clock.now += time_s
        self.after_wait()


@contextlib.contextmanager
def hanging(monkeypatch, target, name):
    """Makes that function hang within the block. For the prompt "crash", it raises instead.

    Yields a coroutine function that waits until a thread hangs, and the list of hung threads.
    """
    original = getattr(target, name)
    threads = []
    ended = threading.Event()

    def hang(*arguments):
        if arguments and getattr(arguments[0], "prompt", "") == "crash":
            raise RuntimeError("CUDA error")
        threads.append(threading.current_thread())
        ended.wait(30)
        return original(*arguments)

    async def until_hung():
        async with asyncio.timeout(30):
            while not threads:
                await asyncio.sleep(0.005)

    monkeypatch.setattr(target, name, hang)
    try:
        yield until_hung, threads
    finally:
        ended.set()


async def last_heartbeat(worker):
    heartbeats = []
    following = asyncio.create_task(worker.stream_heartbeats(heartbeats.append))
    await asyncio.sleep(0)
    following.cancel()
    return heartbeats[-1]


def batch_of(request):
    return QueuedBatch("batch", "task", 1, request.shape, 0, 60)


async def draw(worker, request):
    return await worker.run(batch_of(request), request)


async def crash(worker, request):
    await draw(worker, request._replace(prompt="crash"))


async def help_another(worker, request):
    await worker.start_helping("lease", batch_of(request), 60)
    await worker.run_pass("lease", request, {})


async def recalibrate(worker, request):
    await worker._recalibrator.recalibrate()


# With steps of 8 s, a batch of one takes (20 + 5) * 8 = 200 s, and so 10 s for each of its steps.
@pytest.mark.parametrize(
    ("use", "hangs_in", "step_s", "limit_s", "blames_batch"),
    [
        (draw, "load", 0.01, LONG_S, True),
        (draw, "draw", 0.01, STALL_S, True),
        (draw, "draw", 8, 3 * 200, True),
        (draw, "_encode_all", 0.01, STALL_S, False),
        (crash, "draw", 0.01, STALL_S, True),
        (help_another, "help", 0.01, STALL_S, False),
        (help_another, "help", 8, 3 * 10, False),
        (recalibrate, "load", 0.01, LONG_S, False),
        (recalibrate, "draw", 0.01, STALL_S, False),
        (recalibrate, "draw", 8, 3 * 200, False),
    ],
)
def test_a_hang_is_reported_after_its_limit_and_fails_the_health_check_after_twice_that(
    clock, monkeypatch, use, hangs_in, step_s, limit_s, blames_batch
):
    backend = ClockedBackend(clock, step_s)
    request = simplest_request(backend)
    target = encoding if hangs_in == "_encode_all" else backend

    async def check():
        worker = Worker(backend, 8, STALL_S, None)
        await worker.start()
        with hanging(monkeypatch, target, hangs_in) as (until_hung, _):
            work = asyncio.create_task(use(worker, request))
            await until_hung()
            await worker.stop_helping("lease")
            clock.now += 0.9 * limit_s
            assert not (await last_heartbeat(worker)).stalled

            clock.now += 0.2 * limit_s
            heartbeat = await last_heartbeat(worker)
            assert heartbeat.stalled
            assert (heartbeat.report.running is not None) == blames_batch
            assert not await worker.start_helping("another", batch_of(request), 60)
            await worker.check_health()

            clock.now += limit_s
            with pytest.raises(RuntimeError, match="makes no progress"):
                await worker.check_health()
            work.cancel()

    asyncio.run(check())


def test_a_start_that_hangs_fails(clock, monkeypatch):
    backend = ClockedBackend(clock, 0.01)

    async def check():
        with hanging(monkeypatch, backend, "draw") as (until_hung, _):
            start = asyncio.create_task(Worker(backend, 8, STALL_S, None).start())
            await until_hung()
            clock.now += 2.1 * LONG_S
            with pytest.raises(RuntimeError, match="makes no progress"):
                await start

    asyncio.run(check())


@pytest.mark.parametrize(
    ("step_s", "probes"),
    [(60, {(1, 64)}), (3, {(1, 64), (4, 64)}), (0.2, {(1, 64), (4, 64), (1, 128)})],
)
def test_a_slow_worker_is_never_taken_for_hung(clock, step_s, probes):
    backend = ClockedBackend(clock, step_s)
    stalled = []

    async def work():
        worker = Worker(backend, 8, 0.1, None)
        backend.after_wait = lambda: stalled.append(worker._runner.is_stalled())
        await worker.start()
        backend.drawn.clear()
        assert await worker._recalibrator.recalibrate()
        assert set(backend.drawn) == probes
        await draw(worker, simplest_request(backend))

    asyncio.run(work())
    assert set(stalled) == {False}


def test_a_scan_that_hangs_holds_one_thread_and_stops_no_batch(clock, monkeypatch):
    backend = ClockedBackend(clock, 0.01)

    async def check():
        worker = Worker(backend, 8, STALL_S, None)
        await worker.start()
        with hanging(monkeypatch, backend, "rescan") as (until_hung, threads):
            scans = [asyncio.create_task(worker.rescan()) for _ in range(40)]
            await until_hung()
            clock.now += 10 * LONG_S
            assert (await draw(worker, simplest_request(backend))).outcome == "done"
            assert not (await last_heartbeat(worker)).stalled
            assert len(threads) == 1
        await asyncio.gather(*scans)

    asyncio.run(check())
