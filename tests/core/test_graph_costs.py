"""How the time of a caller's own graph is learned and guessed."""

import pytest

from amco_ray.core.cost import CostModel, Shape
from amco_ray.core.estimates import prices_of
from amco_ray.core.memory import MemoryState, ModelInventory
from amco_ray.core.worker_state import WorkerState

REFERENCE = Shape(512 * 512, 20, "sd15")
VIDEO = Shape(512 * 512, 20, "wan", graph="video")


def cost(image_s, reference=REFERENCE):
    return CostModel(0.0, image_s, reference, max_batch=1)


def times_s(shape, *costs):
    workers = [WorkerState() for _ in costs]
    for worker, worker_cost in zip(workers, costs, strict=True):
        worker.cost = worker_cost
    return [price.per_image_s for price in prices_of(shape, range(len(costs)), workers)]


@pytest.mark.parametrize("measured_s", [0.002, 3000])
def test_a_graphs_first_time_is_believed_and_changes_no_other(measured_s):
    learned = cost(2).after_batch(VIDEO, 1, measured_s).after_batch(VIDEO, 1, measured_s)
    assert learned.batch_s(VIDEO, 1) == pytest.approx(measured_s)
    assert learned.batch_s(VIDEO._replace(steps=10, pixels=3 * VIDEO.pixels), 1) == pytest.approx(
        1.5 * measured_s
    )
    assert learned.batch_s(REFERENCE, 1) == 2


def test_later_times_move_it_half_of_the_way():
    learned = cost(2).after_batch(VIDEO, 1, 100).after_batch(VIDEO, 1, 400)
    assert learned.batch_s(VIDEO, 1) == pytest.approx(200)


def test_two_graphs_with_one_checkpoint_are_timed_apart():
    plain, upscaled = (REFERENCE._replace(graph=name) for name in ("plain", "upscaled"))
    learned = cost(2).after_batch(plain, 1, 3).after_batch(upscaled, 1, 30)
    assert [learned.batch_s(shape, 1) for shape in (plain, upscaled)] == pytest.approx([3, 30])


def test_an_unknown_graph_gets_each_workers_relative_speed():
    assert times_s(VIDEO, cost(2), cost(20)) == [2, 20]
    assert times_s(VIDEO, cost(2).after_batch(VIDEO, 1, 100), cost(20)) == pytest.approx(
        [100, 1000]
    )


def test_workers_that_were_timed_with_other_models_are_compared_by_what_both_have_run():
    flux = REFERENCE._replace(model="flux")
    first = cost(2).after_batch(VIDEO, 1, 100)
    second = cost(40, flux)
    assert times_s(VIDEO, first, second) == pytest.approx([100, 100])
    shared = REFERENCE._replace(graph="shared")
    first = first.after_batch(shared, 1, 4)
    second = second.after_batch(shared, 1, 12)
    assert times_s(VIDEO, first, second) == pytest.approx([100, 300])


def test_a_graph_with_no_model_evicts_none_and_an_unlisted_model_takes_a_usual_load():
    inventory = ModelInventory({"sd15": 1.0}, max_loaded=1)
    memory = MemoryState(("sd15",))
    timed = cost(2).after_load("sd15", 8)
    plain = Shape(1, 1, graph="plain")
    assert memory.after_loading(plain, inventory, True).models == ("sd15",)
    assert [sum(memory.load_time(shape, timed, inventory)) for shape in (plain, VIDEO)] == [0, 8]
