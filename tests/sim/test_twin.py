"""The twin, against hand calculations and queueing theory, and under outages and overload."""

import itertools

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from amco_ray import load_scenario, simulate
from amco_ray.policy.catalogue import BUILT_IN, load_planner
from amco_ray.sim.twin import Twin
from amco_ray.sim.workload import Episode
from tests.sim.scenarios import NO_NOISE_OR_NETWORK, replaying


@pytest.mark.parametrize(
    ("policy", "expected_s"), [("local", 1 + 6 * 2), ("optimal", 1 + 2 * 2), ("shared-queue", 12)]
)
def test_six_images_on_an_idle_test_bed_take_what_they_should(tmp_path, policy, expected_s):
    results = simulate(replaying(tmp_path, ["0,0,6"]), policy)
    assert results.columns["makespan_s"] == pytest.approx([expected_s])


@pytest.mark.parametrize(("order", "expected_s"), [("smallest-first", 19), ("arrival", 109)])
def test_one_image_does_not_wait_for_all_of_fifty(tmp_path, order, expected_s):
    scenario = replaying(
        tmp_path, ["0,0,50", "1,0,1"], per_image_s=[2], order=order, deadline_per_image_s=999
    )
    assert simulate(scenario).columns["makespan_s"][1] == pytest.approx(expected_s)


def test_one_worker_agrees_with_the_pollaczek_khinchine_formula():
    settings = {"per_image_s": [2], "images": {1: 1}, "load": 0.5, "tasks": 8000}
    results = simulate(load_scenario("testbed", **settings, **NO_NOISE_OR_NETWORK))
    assert results.summary()["mean_makespan_s"] == pytest.approx(3 + 0.5 * 3 / (2 * 0.5), rel=0.05)


@settings(max_examples=30)
@given(st.sampled_from(BUILT_IN), st.integers(0, 999), st.lists(st.integers(0, 4), max_size=4))
def test_every_image_is_made_despite_outages_and_no_worker_runs_two_batches(policy, seed, nodes):
    outages = [{"node": node, "at_s": 10 + 7 * i, "for_s": 20} for i, node in enumerate(nodes)]
    scenario = load_scenario(
        "testbed", tasks=40, outages=outages, deadline_per_image_s=1e4, helpers=seed % 2 == 0
    )
    planner = load_planner(policy)
    twin = Twin(scenario, Episode(seed, 0), planner)
    twin.run(planner)
    assert not twin.failed.any()
    runs = [run for worker_runs in twin.runs for run in worker_runs]
    share_made = np.bincount([run.task for run in runs], [run.share for run in runs])
    if outages:  # an image may then be made twice
        assert (share_made > 0.999).all()
    else:
        assert share_made == pytest.approx(np.ones(40))
    for worker_runs in twin.runs:
        for earlier, later in itertools.pairwise(worker_runs):
            assert earlier.ended_at <= later.started_at + 1e-9


def test_at_twice_capacity_the_excess_is_refused_and_the_rest_is_on_time():
    scenario = load_scenario("testbed", load=2, deadline_per_image_s=10, tasks=1500)
    columns = simulate(scenario, "adqn-rank").columns
    assert columns["refused"].mean() > 0.2
    assert columns["failed"][~columns["refused"]].mean() < 0.01


def test_the_shipped_policy_beats_the_greedy_plan_under_load_and_the_peers():
    def mean_s(policy):
        return simulate(load_scenario("testbed", load=0.8), policy).summary()["mean_makespan_s"]

    shipped_s = mean_s("adqn-rank")
    assert shipped_s < 0.95 * mean_s("optimal")
    for peer in ("power-of-two", "shared-queue", "speed-share"):
        assert shipped_s < 0.6 * mean_s(peer)


@pytest.mark.parametrize(("per_image_s", "expected_s"), [([2, 2], 3 * 0.6), ([2, 8], 3)])
def test_an_idle_worker_that_is_fast_enough_shares_one_image(tmp_path, per_image_s, expected_s):
    scenario = replaying(
        tmp_path, ["0,0,1"], per_image_s=per_image_s, helpers=True, link_mbit_s=1e9
    )
    assert simulate(scenario).columns["makespan_s"] == pytest.approx([expected_s])


def test_nobody_helps_over_a_slow_link(tmp_path):
    scenario = replaying(tmp_path, ["0,0,1"], per_image_s=[2, 2], helpers=True, link_mbit_s=5)
    assert simulate(scenario).columns["makespan_s"] == pytest.approx([3])
