"""Which workers are asked to help, and for how long."""

import numpy as np
import pytest

from amco_ray.core.cost import LinkCost
from amco_ray.core.helping import HelperRecord, StepTime
from amco_ray.core.queued_batch import HelperCandidate

STEP = StepTime(alone_s=1.0)
QUICK_S, SLOW_S = 0.6, 1.8  # a shared step, and one whose result never came in time


def draw(record, shared_steps_s):
    """Whether each step was shared, and its time. Each would take this long with the helper."""
    shared = []
    for took_s in shared_steps_s:
        shared.append(not record.is_resting)
        if shared[-1]:
            record.after_shared_step(STEP, took_s)
        else:
            record.after_step_without_it()
    return np.array(shared), np.where(shared, shared_steps_s, STEP.alone_s)


def test_a_few_slow_steps_do_not_end_helping_however_slow_they_are():
    shared, _ = draw(HelperRecord(), ([QUICK_S] * 16 + [SLOW_S, 30, 30, SLOW_S]) * 10)
    assert shared.all()


def test_help_is_back_within_one_image_after_an_image_of_slow_steps():
    shared, _ = draw(HelperRecord(), [SLOW_S] * 20 + [QUICK_S] * 40)
    assert not shared[:20].all()
    assert shared[40:].all()


@pytest.mark.parametrize("shared_s", [0.95, 1.1, 1.35, SLOW_S])
@pytest.mark.parametrize("new_record", [HelperRecord, HelperRecord.on_trial])
def test_a_helper_that_never_gains_costs_little_and_is_still_tried(new_record, shared_s):
    record = new_record()
    shared, steps_s = draw(record, [shared_s] * 2000)
    assert steps_s.mean() < 1.015
    assert shared.mean() < 0.15
    assert draw(record, [QUICK_S] * 200)[0][128:].all()


def test_a_helper_that_has_earned_its_credit_again_starts_with_a_short_rest():
    record = HelperRecord()
    draw(record, [SLOW_S] * 500 + [QUICK_S] * 200)
    shared, _ = draw(record, [SLOW_S] * 5 + [QUICK_S] * 3)
    assert shared.tolist() == [True] * 5 + [False, False, True]


def test_a_fault_rests_a_helper_at_once_and_longer_each_time():
    record = HelperRecord()
    for rest_steps in (16, 32, 64, 128, 128):
        record.after_fault()
        assert draw(record, [QUICK_S] * (rest_steps + 1))[0].tolist().index(True) == rest_steps


@pytest.mark.parametrize(
    ("ratio", "link_s", "should", "may"),
    [(1.4, 0, True, True), (1.6, 0, False, True), (2.3, 0, False, False), (1, 0.8, False, False)],
)
def test_a_helper_that_seems_somewhat_too_slow_is_worth_a_try(ratio, link_s, should, may):
    candidate = HelperCandidate(1, ratio, LinkCost(link_s, 0))
    assert (STEP.should_gain(candidate), STEP.may_gain(candidate)) == (should, may)
