"""The built-in policies, the checks on a user's own, and the policy file."""

import json

import numpy as np
import pytest
import safetensors.numpy
from hypothesis import given
from hypothesis import strategies as st

from amco_ray.errors import UserError
from amco_ray.policy.catalogue import BUILT_IN, load_planner
from amco_ray.policy.file import METHODS, PolicyFile
from amco_ray.policy.planner import Planner
from tests.builders import random_policy_file, task_of, view_of

TESTBED_IMAGE_S = np.array([1.0, 1, 1, 4, 4])


def images_by_worker(plan):
    return {shard.worker: shard.images for shard in plan.shards}


@given(st.sampled_from(BUILT_IN), st.integers(1, 200), st.integers(1, 64), st.integers(0, 99))
def test_every_policy_plans_on_any_cluster_and_avoids_dead_workers(name, nodes, images, seed):
    rng = np.random.default_rng(seed)
    wait_s = np.where(rng.random(nodes) < 0.3, np.inf, rng.exponential(2, nodes))
    wait_s[-1] = 1
    view = view_of(wait_s, images * rng.uniform(1, 5, nodes), 0.5, 8, load=rng.random())
    plan = load_planner(name).plan(task_of(images), view)
    assert sum(images_by_worker(plan).values()) == images
    assert np.isfinite(wait_s[list(images_by_worker(plan))]).all()


@pytest.mark.parametrize("unit_s", [1 / 1024, 1, 1024])
def test_the_shipped_policy_splits_wide_when_idle_and_narrow_when_busy_in_any_unit(unit_s):
    def width(wait, load):
        view = view_of(
            np.full(5, wait * unit_s), 8 * TESTBED_IMAGE_S * unit_s, 0.5 * unit_s, 8, load
        )
        return len(load_planner("adqn-rank").plan(task_of(8), view).shards)

    assert width(wait=0, load=0.05) == 3
    assert width(wait=20, load=0.98) < 3


def test_power_of_two_takes_the_shorter_of_two_queues_whatever_their_speed():
    view = view_of([9, 1, 0], [9, 1, 1], tasks=[0, 1, 2])
    planner = load_planner("power-of-two")
    picks = [planner.plan(task_of(4), view).shards[0].worker for _ in range(900)]
    assert np.bincount(picks, minlength=3) / 900 == pytest.approx([2 / 3, 1 / 3, 0], abs=0.05)


def test_speed_share_follows_speed_and_ignores_queues():
    planner = load_planner("speed-share")
    plan = planner.plan(task_of(14), view_of([99, 0, 0, 0, 0], 14 * TESTBED_IMAGE_S))
    assert images_by_worker(plan) == {0: 4, 1: 4, 2: 4, 3: 1, 4: 1}
    assert set(
        images_by_worker(planner.plan(task_of(6), view_of([0] * 5, 6 * TESTBED_IMAGE_S)))
    ) == {0, 1, 2}


@pytest.mark.parametrize(
    "answer", [[], [5], [-1], [0.5], None, "0", np.zeros(2, bool), [[0], [0, 1]]]
)
def test_a_users_policy_that_answers_nonsense_is_named(answer):
    class Mine:
        def select(self, task, view):
            return answer

    with pytest.raises(UserError, match=r"Mine.select must return .* from 0 to 1"):
        Planner(Mine()).plan(task_of(), view_of([0, 0], [1, 1]))


@pytest.mark.parametrize("method", METHODS)
def test_a_policy_file_keeps_its_weights(method):
    file = random_policy_file(method)
    loaded = PolicyFile.from_bytes(file.to_bytes(), "p")
    assert loaded.design == file.design
    assert loaded.layers[1].weight == pytest.approx(file.layers[1].weight)


def test_a_per_station_file_refuses_another_cluster(tmp_path):
    (tmp_path / "p.safetensors").write_bytes(random_policy_file(nodes=3).to_bytes())
    with pytest.raises(UserError, match="trained for 3 nodes, and there are 5"):
        load_planner(tmp_path / "p.safetensors").check_fits(5)


def test_weights_that_do_not_fit_their_design_are_refused():
    file = PolicyFile(random_policy_file(nodes=4).design, random_policy_file(nodes=3).layers, {})
    with pytest.raises(UserError, match="damaged"):
        PolicyFile.from_bytes(file.to_bytes(), "p")


def test_other_safetensors_are_refused():
    data = safetensors.numpy.save({"w": np.zeros(1)}, {"note": json.dumps({})})
    with pytest.raises(UserError, match="not a policy file"):
        PolicyFile.from_bytes(data, "p")
