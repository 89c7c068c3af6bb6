"""A live worker's reading ahead, with a backend whose reads and drawings a test can hold up."""

import asyncio
import threading

import pytest

from amco_ray.core.memory import MemoryState
from amco_ray.core.queued_batch import QueuedBatch
from amco_ray.service.config import Emulation, NodeConfig
from amco_ray.service.messages import Lora
from amco_ray.service.worker.backends.emulated import EmulatedBackend
from amco_ray.service.worker.backends.protocol import CannotLoad
from amco_ray.service.worker.calibration import simplest_request
from amco_ray.service.worker.worker import Worker
from tests.commands import eventually


class Watched(EmulatedBackend):
    """It starts with "a" loaded, and notes which models it reads ahead, and which it waits for."""

    def __init__(self, max_cached=2, load_s=0.02):
        times = Emulation(per_image_s=0.001, models=("a", "b", "c"), load_s=load_s)
        super().__init__(times, 1, NodeConfig(name="n", max_loaded=1, max_cached=max_cached))
        self.before_read = lambda on_progress: None
        self.before_draw = lambda: None
        self.read_models = []
        self.loaded_from_disk = []

    def read_ahead(self, shape, keep, on_progress):
        self.before_read(on_progress)
        times = super().read_ahead(shape, keep, on_progress)
        self.read_models.append(shape.model)
        return times

    def load(self, request, keep):
        times = super().load(request, keep)
        if times.model_s:
            self.loaded_from_disk.append(request.model)
        return times

    def draw(self, request, on_step):
        self.before_draw()
        return super().draw(request, on_step)


async def started(backend):
    worker = Worker(backend, 8, 10, None)
    await worker.start()
    backend.loaded_from_disk.clear()
    return worker


def run(worker, backend, model):
    request = simplest_request(backend, 1)._replace(model=model)
    batch = QueuedBatch(model, model, 1, request.shape, 0, 60)
    return asyncio.ensure_future(worker.run(batch, request))


async def until(condition):
    async with asyncio.timeout(20):
        while not condition():
            await asyncio.sleep(0.005)


def test_queued_models_are_read_while_a_batch_draws():
    backend = Watched()
    may_draw = threading.Event()

    async def replies():
        worker = await started(backend)
        backend.before_draw = lambda: may_draw.wait(20)
        runs = [run(worker, backend, model) for model in "abc"]
        await until(lambda: backend.read_models == ["b", "c"])
        may_draw.set()
        return await asyncio.gather(*runs)

    *_, last = asyncio.run(replies())
    assert backend.loaded_from_disk == []
    assert (last.outcome, last.report.cached_load_count) == ("done", 2)
    assert (last.report.memory.models, last.report.memory.cached) == (("c",), ("a", "b"))


def test_without_a_cache_every_switch_waits_for_the_disk():
    backend = Watched(max_cached=0)

    async def switch():
        worker = await started(backend)
        await worker.suggest(simplest_request(backend, 1)._replace(model="c").shape)
        await asyncio.gather(*(run(worker, backend, model) for model in "bac"))

    asyncio.run(switch())
    assert (backend.read_models, backend.loaded_from_disk) == ([], ["b", "a", "c"])


async def start_held_read(worker, backend, model):
    """The read goes on when the returned event is set. Until then, it can be stopped."""
    began = threading.Event()
    may_end = threading.Event()

    def hold(on_progress):
        began.set()
        for _ in range(4000):
            if may_end.wait(0.005):
                return
            on_progress()

    backend.before_read = hold
    await worker.suggest(simplest_request(backend, 1)._replace(model=model).shape)
    await until(began.is_set)
    return may_end


def test_a_batch_waits_for_the_read_of_its_model_and_does_not_repeat_it():
    backend = Watched()

    async def reply():
        worker = await started(backend)
        may_end = await start_held_read(worker, backend, "b")
        running = run(worker, backend, "b")
        await until(lambda: worker._queue.running)
        may_end.set()
        return await running

    assert asyncio.run(reply()).outcome == "done"
    assert (backend.read_models, backend.loaded_from_disk) == (["b"], [])


@pytest.mark.parametrize(("model", "still_read"), [("a", True), ("c", False)])
def test_a_read_gives_way_only_to_a_batch_that_needs_the_disk(model, still_read):
    backend = Watched()

    async def reply():
        worker = await started(backend)
        may_end = await start_held_read(worker, backend, "b")
        try:
            return await run(worker, backend, model)
        finally:
            may_end.set()

    found = asyncio.run(reply())
    assert found.outcome == "done"
    assert (found.report.reading is not None, found.report.memory.holds("b")) == (still_read,) * 2


@pytest.mark.parametrize("error", [CannotLoad("damaged"), MemoryError(), OSError("disk")])
def test_a_batch_loads_its_model_itself_if_the_read_failed(error):
    backend = Watched()
    failed = threading.Event()

    def fail(on_progress):
        failed.set()
        raise error

    async def replies():
        worker = await started(backend)
        backend.before_read = fail
        backend.before_draw = lambda: failed.wait(20)
        found = await asyncio.gather(*(run(worker, backend, model) for model in "ab"))
        await worker.check_health()
        return found

    assert [reply.outcome for reply in asyncio.run(replies())] == ["done", "done"]
    assert failed.is_set()
    assert backend.loaded_from_disk == ["b"]


def test_the_probe_after_a_failed_batch_keeps_a_model_that_has_just_been_read():
    backend = Watched()
    load = backend.load

    async def reply():
        worker = await started(backend)
        may_end = await start_held_read(worker, backend, "b")

        def load_once_the_read_has_ended(request, keep):
            may_end.set()
            eventually(lambda: backend.read_models == ["b"])
            return load(request, keep)

        def fail_once():
            backend.before_draw = lambda: None
            backend.load = load_once_the_read_has_ended
            raise RuntimeError("a passing fault")

        backend.before_draw = fail_once
        return await run(worker, backend, "a")

    assert asyncio.run(reply()).outcome == "pipeline_error"
    assert backend.memory_state().cached == ("b",)


def test_a_model_that_the_backend_drops_for_lack_of_ram_leaves_the_reports():
    backend = Watched()

    def drop_a():
        backend._memory = backend._memory.without("a", loras=())

    async def drop():
        worker = await started(backend)
        assert (await run(worker, backend, "b")).report.memory.cached == ("a",)
        backend.trim_cache = drop_a
        await until(lambda: worker._reporter.report().memory.cached == ())

    asyncio.run(drop())


def test_a_read_that_begins_late_leaves_the_running_batchs_loras():
    backend = Watched()
    plain = simplest_request(backend, 1)
    backend.load(plain, MemoryState(("a",)))
    keep_of_read = MemoryState(("a",), cached=("b",))
    backend.load(plain._replace(loras=(Lora("x"),)), keep_of_read._replace(loras=(("a", "x"),)))
    backend.read_ahead(plain._replace(model="b").shape, keep_of_read, lambda: None)
    assert backend.memory_state() == MemoryState(("a",), (("a", "x"),), cached=("b",))
