"""Fairness between users, overload, and deadlines that overtaking must not break."""

import numpy as np
import pytest

from amco_ray import load_scenario, simulate
from amco_ray.core.cost import CostModel, Shape
from amco_ray.core.queue import WorkerQueue
from amco_ray.core.queued_batch import QueuedBatch
from benchmarks.fairness import run

SHAPE = Shape(1, 1)


def makespans(tmp_path, rows):
    (tmp_path / "t.csv").write_text("\n".join(["time,station,images,user", *rows]))
    exact = {"noise": 0, "latency_s": 1e-9, "image_mbit": 0, "report_delay_s": 0, "setup_images": 0}
    settings = {"per_image_s": [1, 1], "load": None, "deadline_per_image_s": 999, **exact}
    return simulate(load_scenario("testbed", trace=tmp_path / "t.csv", **settings)).columns[
        "makespan_s"
    ]


@pytest.mark.parametrize(("user", "expected_s"), [("other", 1.5), ("flood", 20.5)])
def test_a_newcomer_passes_a_flood_at_another_station_and_the_flooder_does_not(
    tmp_path, user, expected_s
):
    rows = [*["0,0,1,flood"] * 40, f"0.5,1,1,{user}"]
    assert makespans(tmp_path, rows)[-1] == pytest.approx(expected_s)


def test_a_lone_user_is_treated_as_if_there_were_no_users(tmp_path):
    rng = np.random.default_rng(0)
    rows = [f"{i},{i % 2},{rng.choice([1, 2, 8])}" for i in range(60)]
    named, plain = (makespans(tmp_path, [f"{row},{user}" for row in rows]) for user in ("one", ""))
    assert named.tolist() == plain.tolist()


def test_fairness_takes_most_of_a_floods_cost_off_the_others():
    calm_s, fair_s, unfair_s = (run(0, *case)[0] for case in ((), (0,), (0, False)))
    assert fair_s < 1.7 * calm_s and fair_s < unfair_s / 2


def test_overload_turns_away_large_tasks_first_but_not_all_of_them():
    found = simulate(load_scenario("testbed", load=2, tasks=1200), "adqn-rank").columns
    served = ~found["refused"]
    assert served.mean() > 0.6 and not found["failed"][served].any()
    assert served[found["images"] == 1].mean() > 0.7 and served[found["images"] == 8].mean() > 0.2


@pytest.mark.parametrize(("expires_s", "first"), [(100, "early"), (9, "urgent")])
def test_a_batch_goes_ahead_of_its_turn_rather_than_be_late(expires_s, first):
    queue = WorkerQueue(CostModel(0, 1, SHAPE, 8), 0)
    queue.push(QueuedBatch("early", "a", 8, SHAPE, 0, 500, max_overtaken_s=1), 0)
    queue.push(QueuedBatch("urgent", "b", 2, SHAPE, 50, expires_s, max_overtaken_s=1), 0)
    assert queue.start_next(0).id == first
