"""`adqn-rank`'s candidates and features, and that its older files decide as they did."""

import json
from dataclasses import replace

import numpy as np
import pytest

from amco_ray.core.task import Loads
from amco_ray.policy.candidates import RULES, candidate
from amco_ray.policy.catalogue import load_planner
from amco_ray.policy.rank_features import FEATURES, OFFERED, describe_candidates
from tests.builders import task_of, view_of
from tests.commands import DATA


def random_decision(seed):
    """A cluster with ties, loads and dead workers."""
    rng = np.random.default_rng(seed)
    nodes, images = int(rng.integers(2, 25)), int(rng.choice([1, 2, 4, 8, 30]))
    load_s = rng.choice([0, 0.8, 4], nodes) * (seed % 3 > 0)
    wait_s = rng.choice([0, 0, 1, 3, 9, np.inf], nodes) + load_s
    wait_s[0] = 2 + load_s[0]
    view = view_of(wait_s, images * rng.choice([2.0, 8], nodes), 1, 8, load=rng.random())
    loads = Loads.none(nodes)._replace(
        load_s=load_s, holds=load_s < 4, loss=rng.random(nodes) * (load_s == 4) / 3, demand=0.2
    )
    return task_of(images), replace(view, loads=loads)


@pytest.mark.parametrize("file", ["v1/adqn-rank.safetensors", "adqn-rank-v2/policy.safetensors"])
def test_an_older_file_picks_the_workers_that_release_3eccb7b_picked(file):
    expected = json.loads((DATA / "rank-decisions-3eccb7b.json").read_text())[file]
    planner = load_planner(DATA / "formats" / file)
    for seed, workers in enumerate(expected):
        task, view = random_decision(seed)
        view = replace(view, overtaken=view.rng.integers(3, size=len(view.wait_s)).astype(float))
        assert " ".join(map(str, planner.select(task, view))) == workers, seed


def offered_features(task, view, version=3):
    """The features of each candidate on offer, by its workers."""
    return {
        tuple(candidate(task, view, index, version).tolist()): dict(
            zip(FEATURES[version], row, strict=True)
        )
        for index, row in enumerate(describe_candidates(task, view, version))
        if row[OFFERED]
    }


def test_version_3_offers_a_later_worker_where_the_task_would_overtake_no_one():
    view = replace(view_of([1, 2], [2, 2], setup_s=1), overtaken=np.array([3.0, 0]))
    assert list(offered_features(task_of(1), view, version=2)) == [(0,)]
    other = offered_features(task_of(1), view)[(1,)]
    # In images of 2 s: it ends 1 s later, and spares three batches 3 s each.
    assert np.sinh([other["delay"], other["overtaking"]]) == pytest.approx([0.5, 4.5])


def test_the_features_tell_a_cached_model_from_one_on_the_disk():
    loads = Loads.none(2)._replace(
        load_s=np.array([4.0, 1]),
        holds=np.array([False, False]),
        cached=np.array([False, True]),
        loss=np.array([0.2, 0.2]),
        reload_s=np.array([4.0, 1]),
    )
    view = replace(view_of([4, 5], [2, 2]), loads=loads)
    cached = offered_features(task_of(1), view)[(1,)]
    assert cached["in_memory"] == 0.5
    assert np.sinh(cached["reading"]) == pytest.approx(1)
    assert np.sinh(cached["reloading"]) == pytest.approx(10 * 0.2 * (4 - 1) / 2)


@pytest.mark.parametrize("version", RULES)
def test_features_are_finite_and_the_best_plan_is_always_offered(version):
    for seed in range(100):
        rows = describe_candidates(*random_decision(seed), version)
        assert np.isfinite(rows).all()
        assert rows[-1, OFFERED] == 1
        assert (rows[:, FEATURES[version].index("delay")] >= 0).all()


def test_in_a_large_cluster_a_plain_rule_takes_the_workers_that_are_free_first():
    rng = np.random.default_rng(0)
    for index, (width, *penalties) in enumerate(RULES[3]):
        if not any(penalties):
            wait_s = rng.choice([0, 1, 2, 3, np.inf], 60)
            view = view_of(wait_s, np.full(60, 30.0))
            expected = np.argsort(wait_s, kind="stable")[: int(min(width, 30))]
            assert candidate(task_of(30), view, index, 3).tolist() == expected.tolist()
