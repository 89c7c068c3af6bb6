"""Fairness between users, overload, and deadlines that overtaking must not break."""

import numpy as np
import pytest

from amco_ray import load_scenario, simulate
from amco_ray.core.cost import CostModel, Shape
from amco_ray.core.queue import WorkerQueue
from amco_ray.core.queued_batch import QueuedBatch
from benchmarks.fairness import run
from tests.sim.scenarios import replaying

SHAPE = Shape(1, 1)


def makespans_s(tmp_path, rows):
    """On two workers that take 1 s for an image."""
    scenario = replaying(
        tmp_path,
        rows,
        header="time,station,images,user",
        per_image_s=[1, 1],
        setup_images=0,
        deadline_per_image_s=999,
    )
    return simulate(scenario).columns["makespan_s"]


@pytest.mark.parametrize(("user", "expected_s"), [("other", 1.5), ("flood", 20.5)])
def test_a_newcomer_passes_a_flood_at_another_station_and_the_flooder_does_not(
    tmp_path, user, expected_s
):
    rows = [*["0,0,1,flood"] * 40, f"0.5,1,1,{user}"]
    assert makespans_s(tmp_path, rows)[-1] == pytest.approx(expected_s)


def test_a_lone_user_is_treated_as_if_there_were_no_users(tmp_path):
    rng = np.random.default_rng(0)
    rows = [f"{i},{i % 2},{rng.choice([1, 2, 8])}" for i in range(60)]
    named_s = makespans_s(tmp_path, [f"{row},someone" for row in rows])
    unnamed_s = makespans_s(tmp_path, [f"{row}," for row in rows])
    assert named_s.tolist() == unnamed_s.tolist()


def test_fairness_takes_most_of_a_floods_cost_off_the_others():
    calm_s, fair_s, unfair_s = (run(0, *case)[0] for case in ((), (0,), (0, False)))
    assert fair_s < 1.7 * calm_s
    assert fair_s < unfair_s / 2


def test_overload_turns_away_large_tasks_first_but_not_all_of_them():
    columns = simulate(load_scenario("testbed", load=2, tasks=1200), "adqn-rank").columns
    served = ~columns["refused"]
    assert served.mean() > 0.6
    assert not columns["failed"][served].any()
    assert served[columns["images"] == 1].mean() > 0.7
    assert served[columns["images"] == 8].mean() > 0.2


@pytest.mark.parametrize(("expires_s", "first"), [(100, "early"), (9, "urgent")])
def test_a_batch_goes_ahead_of_its_turn_rather_than_be_late(expires_s, first):
    queue = WorkerQueue(CostModel(0, 1, SHAPE, 8), 0)
    queue.push(QueuedBatch("early", "a", 8, SHAPE, 0, 500, max_overtaken_s=1), 0)
    queue.push(QueuedBatch("urgent", "b", 2, SHAPE, 50, expires_s, max_overtaken_s=1), 0)
    assert queue.start_next(0).id == first
