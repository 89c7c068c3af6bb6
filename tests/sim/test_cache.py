"""The twin with a cache. A model takes 4 s from the disk, 1 s from the cache, and 2 s to draw."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from amco_ray import UserError, load_scenario, simulate
from amco_ray.policy.catalogue import BUILT_IN
from tests.sim.scenarios import replaying

TIMES = {"setup_images": 0, "load_s": 4, "cached_load_s": 1, "max_loaded": 1, "order": "arrival"}


def makespans_s(tmp_path, rows, workers=1, **settings):
    header = "arrival_s,station,images,model"
    scenario = replaying(tmp_path, rows, header, per_image_s=[2] * workers, **TIMES | settings)
    return simulate(scenario, "local").columns["makespan_s"]


@pytest.mark.parametrize(("max_cached", "back_s"), [(0, 4 + 2), (1, 1 + 2)])
def test_a_model_comes_back_sooner_from_the_cache(tmp_path, max_cached, back_s):
    found_s = makespans_s(tmp_path, ["0,0,1,b", "50,0,1,a"], max_cached=max_cached)
    assert found_s == pytest.approx([4 + 2, back_s])


@pytest.mark.parametrize(
    ("max_cached", "first_images", "expected_s"),
    [(0, 4, 8 + 4 + 2), (1, 4, 8 + 1 + 2), (1, 1, 3 + 1 + 2)],
)
def test_the_next_model_is_read_while_a_batch_draws(tmp_path, max_cached, first_images, expected_s):
    rows = [f"0,0,{first_images},a", "0.0001,0,1,b"]
    found_s = makespans_s(tmp_path, rows, max_cached=max_cached)
    assert found_s[1] == pytest.approx(expected_s, abs=0.001)


def test_an_idle_worker_reads_the_model_that_another_was_asked_for(tmp_path):
    rows = ["0,0,1,a", "10,0,1,b", "50,1,1,b"]
    assert makespans_s(tmp_path, rows, workers=2, max_cached=1) == pytest.approx([2, 4 + 2, 1 + 2])


@settings(max_examples=20)
@given(st.sampled_from(BUILT_IN), st.integers(0, 999), st.integers(1, 4), st.integers(0, 4))
def test_every_task_ends_despite_reads_and_an_outage(policy, seed, max_cached, node):
    scenario = load_scenario(
        "studio",
        tasks=30,
        max_cached=max_cached,
        cached_load_s=0.8,
        lora_share=0.5,
        deadline_per_image_s=9999,
        outages=[{"node": node, "at_s": 20, "for_s": 15}],
    )
    columns = simulate(scenario, policy, seed=seed).columns
    assert not columns["failed"].any()
    assert np.all(columns["makespan_s"] > 0)


def test_a_cached_load_cannot_take_longer_than_a_whole_one():
    with pytest.raises(UserError, match="cached_load_s is a part of load_s"):
        load_scenario("studio", cached_load_s=5)


def test_a_cache_cannot_hold_part_of_a_model():
    with pytest.raises(UserError, match="max_cached counts models"):
        load_scenario("studio", max_cached=0.8)
