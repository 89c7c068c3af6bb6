"""The splitters and the rounding, against plain solutions and exhaustive search."""

import itertools
import math

import numpy as np
import pytest
from hypothesis import assume, given
from hypothesis import strategies as st

from amco_ray.core.planning import best_plan, make_plan
from amco_ray.core.rounding import round_shares
from amco_ray.core.splitters import SPLITTERS
from tests import oracle
from tests.builders import task_of, view_of


def workers(max_workers=6, longest_wait=5.0):
    """A strategy for two rows, `wait_s` and `whole_s`, with a column for each worker."""
    pair = st.tuples(st.floats(0, longest_wait), st.floats(0.01, 10))
    return st.lists(pair, min_size=1, max_size=max_workers).map(
        lambda pairs: np.array(pairs).T.copy()
    )


def shares_of(plan, count):
    shares = np.zeros(count)
    for shard in plan.shards:
        shares[shard.worker] = shard.share
    return shares


@given(workers(40), st.sampled_from(SPLITTERS), st.integers(0, 70), st.data())
def test_shares_are_positive_add_up_and_stay_in_the_subset(times, splitter, images, data):
    subset = data.draw(st.sets(st.integers(0, times.shape[1] - 1), min_size=1))
    plan = make_plan(task_of(images), view_of(*times), np.array(sorted(subset)), splitter)
    assert all(shard.share > 0 and shard.worker in subset for shard in plan.shards)
    assert sum(shard.share for shard in plan.shards) == pytest.approx(1)
    assert sum(shard.images for shard in plan.shards) == images


@given(workers())
def test_exact_equals_the_best_of_all_subsets(times):
    expected_s, _ = oracle.best_of_all_subsets(*times)
    assert best_plan(task_of(), view_of(*times)).makespan_s == pytest.approx(expected_s)


@given(workers(longest_wait=0.05))
def test_cwa_equals_a_linear_solve_where_no_share_is_negative(times):
    expected = oracle.solve(*times)
    assume((expected >= 0).all())
    plan = make_plan(task_of(), view_of(*times), np.arange(len(expected)), "cwa")
    assert shares_of(plan, len(expected)) == pytest.approx(expected, abs=1e-9)


@given(workers(5))
def test_hecwa_equals_the_papers_product_form(times):
    products = np.array([np.delete(times[1], j).prod() for j in range(times.shape[1])])
    plan = make_plan(task_of(), view_of(*times), np.arange(len(products)), "hecwa")
    assert shares_of(plan, len(products)) == pytest.approx(products / products.sum())


@given(workers(4), st.integers(1, 7), st.floats(0, 2), st.integers(1, 4))
def test_whole_images_end_as_early_as_in_any_other_split(times, images, setup_s, batch):
    def end_s(counts):
        return max(
            wait_s + math.ceil(count / batch) * setup_s + count * whole_s / images
            for wait_s, whole_s, count in zip(*times, counts, strict=True)
            if count
        )

    splits = itertools.product(range(images + 1), repeat=times.shape[1])
    expected_s = min(end_s(counts) for counts in splits if sum(counts) == images)
    plan = best_plan(task_of(images), view_of(*times, setup_s, batch))
    assert plan.makespan_s == pytest.approx(expected_s)


def test_rounding_follows_the_paper_where_that_is_safe():
    assert round_shares(np.array([0.26, 0.48, 0.26]), 10).tolist() == [3, 4, 3]


def test_rounding_three_images_over_five_equal_workers_stays_positive():
    assert sorted(round_shares(np.full(5, 0.2), 3)) == [0, 0, 1, 1, 1]


def test_a_tiny_task_behind_a_huge_backlog_is_still_shared():
    plan = best_plan(task_of(), view_of([1e9, 1e9], [1e-9, 3e-9]))
    assert shares_of(plan, 2) == pytest.approx([0.75, 0.25])
