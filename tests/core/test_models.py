"""Loads, evictions and the order that spares them."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from amco_ray import load_scenario, simulate
from amco_ray.core.batch_order import forecast_order
from amco_ray.core.cost import CostModel, Shape
from amco_ray.core.memory import MemoryState, ModelInventory
from amco_ray.core.queue import WorkerQueue
from amco_ray.core.queued_batch import QueuedBatch
from amco_ray.policy.catalogue import load_planner
from tests.core.stations import station_over

INVENTORY = ModelInventory(dict.fromkeys("abc", 1.0), max_loaded=1)
COST = CostModel(0, 1, Shape(64, 1, "a"), 8, loads_s={"a": 4}, lora_load_s=0.5)


def queued_batch(name, turn_s, max_overtaken_s=99):
    return QueuedBatch(name, name, 1, Shape(64, 1, name[0]), turn_s, 1e9, max_overtaken_s)


def order_of(queue):
    names = []
    while running := queue.start_next(0):
        names.append(running.id)
        queue.finish(0, learn=False)
    return names


def holding(model, per_image_s=1, inventory=INVENTORY):
    return WorkerQueue(
        CostModel(0, per_image_s, Shape(64, 1, model), 8, loads_s={model: 4}), 0, inventory
    )


@pytest.mark.parametrize(("evict_least_used", "gone"), [(True, ["b"]), (False, ["a"])])
def test_the_least_used_model_goes_or_else_the_least_recent(evict_least_used, gone):
    memory = MemoryState(("a", "b"), (), {"a": 5, "b": 1})
    assert memory.evicted_by("c", INVENTORY._replace(max_loaded=2), evict_least_used) == gone


def test_models_go_until_the_new_one_fits():
    inventory = ModelInventory({"a": 2, "b": 2, "c": 1, "big": 5}, room=6)
    assert MemoryState(("a", "b", "c")).evicted_by("big", inventory, False) == ["a", "b"]


@pytest.mark.parametrize(
    ("turn_s", "max_overtaken_s", "first"),
    [(11, 99, "a"), (13, 99, "b"), (3, 2, "b"), (1, None, "b")],
)
def test_a_loaded_model_goes_ahead_by_three_loads_at_most(turn_s, max_overtaken_s, first):
    queue = WorkerQueue(COST, 0, INVENTORY)
    queue.push(queued_batch("b", 0, max_overtaken_s), 0)
    queue.push(queued_batch("a", turn_s, max_overtaken_s), 0)
    assert order_of(queue)[0] == first


@given(st.lists(st.tuples(st.sampled_from("abc"), st.integers(0, 40)), max_size=8))
def test_a_station_foresees_the_order_that_the_worker_follows(batches):
    queue = WorkerQueue(COST, 0, INVENTORY)
    for index, (model, turn_s) in enumerate(batches):
        queue.push(queued_batch(f"{model}{index}", turn_s), 0)
    report = queue.report(0)
    order = forecast_order(report.queued, report.memory, COST, INVENTORY)
    foreseen = [batch.id for batch, *_ in order]
    assert order_of(queue) == foreseen


def test_a_wait_counts_the_loads_ahead_and_the_tasks_own():
    lacking = holding("b", inventory=ModelInventory({"b": 1.0}))
    busy = WorkerQueue(COST, 0, INVENTORY)
    busy.push(queued_batch("b", 0, None), 0)
    scheduler, _ = station_over(busy, WorkerQueue(COST, 0, INVENTORY), lacking)
    view = scheduler.new_task("t", 1, Shape(64, 1, "a", ("style",)), 0, "first-come", 0)[1]
    assert view.wait_s == pytest.approx([4 + 1 + 4 + 0.5, 0.5, np.inf], abs=0.01)


def test_a_model_is_priced_by_what_it_took_elsewhere():
    timed = holding("a")
    timed.cost = timed.cost.after_batch(Shape(64, 1, "b"), 1, 3)
    scheduler, _ = station_over(timed, holding("a", per_image_s=2))
    assert scheduler.cluster.prices(Shape(64, 1, "b")).per_image_s == pytest.approx([3, 6])


def test_time_is_foreseen_to_grow_with_pixels_as_it_did():
    cost = COST.after_batch(Shape(128, 1, "a"), 1, 2**1.5)
    assert cost.batch_s(Shape(1024, 1, "a"), 1) == pytest.approx(16**1.5)


@pytest.mark.parametrize(
    ("policy", "worker"), [("earliest-finish", 1), ("multiplexed", 1), ("frugal", 1), ("local", 0)]
)
def test_the_rules_prefer_a_slower_worker_that_has_the_model(policy, worker):
    scheduler, _ = station_over(holding("a"), holding("b", per_image_s=2))
    task, view = scheduler.new_task("t", 2, Shape(64, 1, "b"), 0, "first-come", 0)
    plan = load_planner(policy).plan(task.policy_task, view)
    assert [shard.worker for shard in plan.shards] == [worker]


def test_the_shared_queue_waits_before_it_loads_a_model():
    scheduler, transport = station_over(holding("a"))
    task, view = scheduler.new_task("t", 1, Shape(64, 1, "b"), 0, "shared", 0)
    scheduler.start_task(task, view, load_planner("shared-queue").plan(task.policy_task, view), 0)
    assert (transport.sent, scheduler.shared_queue.due_at) == ([], 1.5)
    scheduler.balance(1.5)
    assert len(transport.sent) == 1


def test_the_shipped_policy_beats_the_greedy_plan_and_the_peers_on_many_models():
    scenario = load_scenario("studio", tasks=300)
    shipped_s, *others_s = (
        simulate(scenario, policy).summary()["mean_makespan_s"]
        for policy in ("adqn-rank", "optimal", "earliest-finish", "shared-queue", "multiplexed")
    )
    assert shipped_s < 0.95 * min(others_s)
