"""The cache, reading ahead, and what stations make of them.

A model takes 4 s from the disk, of which 1 s is its move to the device. An image takes 1 s.
"""

import copy

import pytest
from hypothesis import given
from hypothesis import strategies as st

from amco_ray.core.cost import CostModel, Shape
from amco_ray.core.memory import KEPT_LORAS, MemoryState, ModelInventory
from amco_ray.core.planning import best_plan
from amco_ray.core.queue import WorkerQueue
from amco_ray.core.queued_batch import QueuedBatch
from tests.core.stations import station_over

INVENTORY = ModelInventory(dict.fromkeys("abcde", 1.0), max_loaded=1, max_cached=2)


def shape(model, *loras):
    return Shape(64, 1, model, loras)


def worker(*queued, per_image_s=1, **limits):
    """It has "a" on its device. `queued` are models or shapes, in the order of their turns."""
    cost = CostModel(0, per_image_s, shape("a"), 8, loads_s={"a": 4}, lora_load_s=0.5)
    queue = WorkerQueue(cost.after_cached_load("a", 1), 0, INVENTORY._replace(**limits))
    for turn_s, needs in enumerate(queued):
        push(queue, needs, turn_s)
    return queue


def push(queue, needs, turn_s=0, images=1):
    needs = shape(needs) if isinstance(needs, str) else needs
    name = f"{needs.model}{queue.serial}"
    queue.push(QueuedBatch(name, name, images, needs, turn_s), 0)


def all_reads(queue):
    reads = []
    while read := queue.start_read(0):
        reads.append(read)
        queue.finish_read()
    return reads


def load_times_s(queue):
    """Run all of its batches, and return how long each waited for its loads."""
    times_s = []
    while queue.start_next(0):
        times_s.append(queue.load_s)
        queue.finish(0, learn=False)
    return times_s


def view_for(needs, *queues, now=0):
    scheduler, _ = station_over(*queues)
    _, view = scheduler.new_task("task", 1, needs, 0, "first-come", now)
    return view


@pytest.mark.parametrize(
    ("max_cached", "expected_s"), [(0, [4, 4, 4, 4]), (1, [4, 4, 4, 1]), (2, [4, 4, 1, 1])]
)
def test_an_evicted_model_comes_back_from_the_cache_while_it_is_there(max_cached, expected_s):
    assert load_times_s(worker(*"bcab", max_cached=max_cached)) == expected_s


def test_a_cached_model_keeps_its_loras():
    assert load_times_s(worker(shape("a", "x"), "b", shape("a", "x"))) == [0.5, 4, 1]


def test_a_model_that_is_too_large_for_the_cache_pushes_nothing_out():
    inventory = ModelInventory({"a": 1, "b": 1, "big": 9}, max_loaded=1, max_cached=2, cache_room=3)
    memory = MemoryState(("big",), cached=("a",)).after_loading(shape("b"), inventory, False)
    assert (memory.models, memory.cached) == (("b",), ("a",))


def test_a_worker_reads_in_the_order_of_its_queue_until_its_cache_is_full():
    queue = worker("a", shape("c", "x"), "b", "d")
    queue.start_next(0)
    assert all_reads(queue) == [shape("c"), shape("c", "x"), shape("b")]
    queue.finish(0, learn=False)
    assert load_times_s(queue) == [1, 1, 4]


def test_a_model_is_read_with_the_vae_that_its_batch_names():
    needs = shape("b")._replace(other_files=("vae",))
    assert all_reads(worker(needs, other_files=frozenset({"vae"}))) == [needs]


def test_without_a_cache_nothing_is_read_ahead():
    assert all_reads(worker("b", shape("a", "x"), max_cached=0)) == []


def test_a_batch_waits_only_for_the_rest_of_its_read():
    queue = worker("b")
    queue.start_read(0)
    queue.start_next(2)
    assert queue.load_s == (3 - 2) + 1


def test_a_batch_that_needs_the_disk_stops_a_read_for_another():
    queue = worker("b")
    queue.start_read(0)
    push(queue, "c", turn_s=-1)
    queue.start_next(0)
    assert (queue.reading, queue.load_s, queue.memory.holds("b")) == (None, 4, False)


def test_a_read_that_failed_is_left_to_its_batch():
    queue = worker("b", "c")
    assert queue.start_read(0) == shape("b")
    queue.abandon_read()
    assert all_reads(queue) == [shape("c")]
    assert load_times_s(queue) == [4, 1]


def test_a_suggested_model_is_read_only_once_the_worker_is_idle():
    queue = worker("a")
    queue.start_next(0)
    queue.suggest(shape("b", "x"))
    assert all_reads(queue) == []
    queue.finish(0, learn=False)
    assert all_reads(queue) == [shape("b")]


def test_a_read_teaches_the_time_of_a_whole_load():
    queue = worker("b")
    queue.start_read(0)
    queue.finish_read(model_s=7)
    assert queue.cost.loads_s["b"] == 7 + 1


@pytest.mark.parametrize(("images", "hidden_s"), [(1, 1), (2, 2), (8, 3)])
def test_a_plan_takes_off_what_would_be_read_during_the_running_batch(images, hidden_s):
    queue = worker()
    push(queue, "a", images=images)
    queue.start_next(0)
    assert view_for(shape("b"), queue).loads.load_s == pytest.approx([4 - hidden_s])


def test_a_plan_prices_each_tier():
    loaded = worker("b")
    load_times_s(loaded)
    cached = worker("b", "a")
    load_times_s(cached)
    on_disk = worker(max_cached=0)
    reading = worker()
    reading.suggest(shape("b"))
    reading.start_read(0)
    loads = view_for(shape("b"), loaded, cached, reading, on_disk, now=1).loads
    assert loads.load_s == pytest.approx([0, 1, (3 - 1) + 1, 4])
    assert loads.cached.tolist() == [False, True, True, False]
    assert loads.reload_s == pytest.approx([0, 1, 1, 4])


@pytest.mark.parametrize("sizes", [{"a": 1.0}, INVENTORY.sizes], ids=["one model", "many"])
def test_a_view_counts_the_batches_that_the_task_would_overtake(sizes):
    queues = [worker(*"a" * count, sizes=sizes) for count in (0, 1, 4)]
    assert view_for(shape("a"), *queues, now=0.5).overtaken.tolist() == [0, 0, 3]


def test_a_tasks_model_is_suggested_to_the_fastest_workers_with_a_cache_until_six_hold_it():
    queues = [worker(per_image_s=per_image_s) for per_image_s in (1, 9, 8, 7, 6, 5, 4, 3)]
    unable = [worker(per_image_s=2, max_cached=0), worker(per_image_s=2, cache_room=0.5)]
    scheduler, transport = station_over(*queues, *unable)
    task, view = scheduler.new_task("task", 1, shape("b"), 0, "fair", 0)
    scheduler.start_task(task, view, best_plan(task.policy_task, view), 0)
    assert transport.suggested_to == [7, 6, 5, 4, 3]


SHAPES = st.builds(
    lambda model, loras: shape(model, *sorted(loras)),
    st.sampled_from("abcde"),
    st.sets(st.sampled_from("uvwxyz"), max_size=3),
)
EVENTS = st.sampled_from(["push", "suggest", "start", "finish", "read", "end read", "fail read"])


@given(st.integers(1, 2), st.integers(0, 3), st.lists(st.tuples(EVENTS, SHAPES), min_size=30))
def test_memory_keeps_its_limits_and_what_the_running_batch_needs(max_loaded, max_cached, events):
    queue = worker(max_loaded=max_loaded, max_cached=max_cached)
    for now, (event, needs) in enumerate(events):
        if event == "push":
            push(queue, needs, turn_s=len(needs.loras))
        elif event == "suggest":
            queue.suggest(needs)
        elif event == "start":
            queue.start_next(now)
        elif event == "finish" and queue.running:
            queue.finish(now, learn=False)
        elif event == "read":
            queue.start_read(now)
        elif event == "end read" and queue.reading:
            queue.finish_read()
        elif event == "fail read" and queue.reading:
            queue.abandon_read()

        memory = queue.memory
        in_memory = [*memory.models, *memory.cached]
        assert len(set(in_memory)) == len(in_memory)
        assert len(memory.models) <= max_loaded
        assert len(memory.cached) <= max_cached
        assert len(memory.loras) <= KEPT_LORAS
        assert all(model in in_memory for model, _ in memory.loras)
        assert not queue.reading or queue.reading.model in in_memory
        if running := queue.running:
            assert running.shape.model in memory.models
            assert not memory.absent_loras(running.shape)


def test_a_read_does_not_overfill_the_cache_before_the_backend_has_made_room():
    queue = worker("b", "c")
    queue.memory = backend_memory = MemoryState(("a",), cached=("b", "d"))
    assert queue.start_read(0).model == "c"
    queue.correct_memory(backend_memory)
    assert queue.memory.cached == ("b", "c")


def test_a_read_does_not_bring_back_the_loras_that_it_pushes_out():
    queue = worker(shape("a", "new", "0"))
    old = tuple(("a", str(index)) for index in range(KEPT_LORAS))
    queue.memory = backend_memory = MemoryState(("a",), old)
    assert queue.start_read(0).loras == ("new",)
    queue.correct_memory(backend_memory)
    assert set(queue.memory.loras) == {*old, ("a", "new")} - {("a", "1")}


def test_a_read_pushes_out_none_of_a_large_batchs_loras():
    queue = worker(shape("a", "new"))
    assert queue.start_read(0).loras == ("new",)
    many = tuple(("a", str(index)) for index in range(KEPT_LORAS + 1))
    queue.memory = MemoryState(("a",), many)
    queue.correct_memory(queue.memory)
    assert set(many) <= set(queue.memory.loras)


def test_a_guessed_price_follows_what_other_workers_time():
    timed, untimed = worker(), worker()
    scheduler, _ = station_over(timed, untimed)
    assert scheduler.cluster.prices(shape("b")).per_image_s == pytest.approx([1, 1])
    timed.cost = timed.cost.after_batch(shape("b"), 1, 5, 1.0)
    for index, queue in enumerate((timed, untimed)):
        scheduler.on_report(index, copy.deepcopy(queue.report(1)), 1)  # as off the network
    assert scheduler.cluster.prices(shape("b")).per_image_s == pytest.approx([5, 5])
