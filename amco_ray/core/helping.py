"""When an idle worker is worth asking to run one of each step's two guidance passes.

The worker that a batch was sent to is its owner. A worker that runs a pass for it is a helper.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from amco_ray.core.cost import LinkCost, Shape
from amco_ray.core.queued_batch import HelperCandidate
from amco_ray.core.worker_state import WorkerState

# The time of one pass alone over that of both together, as measured on CPUs.
SINGLE_PASS_SHARE = 0.6
# Help is worthwhile if a shared step takes less than this share of the owner's time alone.
_MAX_SHARED_STEP_SHARE = 0.9
_MAX_CANDIDATES = 4  # named in one batch
# An idle worker's times may be from a slow moment, and so this many times too long. It gets no
# work that would correct them, so it is given a try.
_DOUBT = 1.5

# All of these are in steps of the owner's.
_MAX_CREDIT = 4.0
_TRIAL_CREDIT = 0.5  # of a helper that has rested, or that is not expected to gain
_MAX_STEP_DEBIT = 1.0
_FIRST_REST = 2  # as many as the owner needs to time itself again
_REST_AFTER_FAULT = 16  # at least
_MAX_REST = 128  # a helper that never gains then costs about a hundredth of the time


class StepTime(NamedTuple):
    """One denoising step's time on its owner, and the data that sharing it sends there and back."""

    alone_s: float
    size_mbit: float = 0.0

    def shared_s(self, ratio: float, link_cost: LinkCost) -> float:
        """The step's time with a helper that takes `ratio` times as long as the owner."""
        owner_pass_s = SINGLE_PASS_SHARE * self.alone_s
        helper_pass_s = owner_pass_s * ratio + link_cost.transfer_s(self.size_mbit)
        return max(owner_pass_s, helper_pass_s)

    def gains(self, shared_s: float) -> bool:
        """Whether a shared step of that time saves enough to be worth a helper."""
        return shared_s < _MAX_SHARED_STEP_SHARE * self.alone_s

    def should_gain(self, candidate: HelperCandidate) -> bool:
        """Whether the station's times say that it is worth asking."""
        return self.gains(self.shared_s(candidate.ratio, candidate.link_cost))

    def may_gain(self, candidate: HelperCandidate) -> bool:
        """Whether it would be, if those times are somewhat too long."""
        return self.gains(self.shared_s(candidate.ratio, candidate.link_cost) / _DOUBT)


@dataclass
class HelperRecord:
    """What an owner has gained from one helper, and whether it is to ask that helper now.

    What steps gain is kept as credit, which pays for a few slow ones. A helper whose credit runs
    out rests, twice as long each time, until it has earned full credit again. Rests are counted in
    the owner's steps, so trying again takes the same small share of them however rare requests are.
    """

    credit_steps: float = _MAX_CREDIT
    rest_steps: int = 0
    """What is left of its rest."""
    next_rest_steps: int = _FIRST_REST

    @classmethod
    def on_trial(cls) -> "HelperRecord":
        """For a helper that may gain, but is not expected to."""
        return cls(credit_steps=_TRIAL_CREDIT, next_rest_steps=_REST_AFTER_FAULT)

    @property
    def is_resting(self) -> bool:
        return self.rest_steps > 0

    def after_shared_step(self, step: StepTime, took_s: float) -> None:
        """For a step in which the helper was sent a pass, even if its result came too late."""
        gain_steps = max(_MAX_SHARED_STEP_SHARE - took_s / step.alone_s, -_MAX_STEP_DEBIT)
        self.credit_steps = min(self.credit_steps + gain_steps, _MAX_CREDIT)
        if self.credit_steps == _MAX_CREDIT:
            self.next_rest_steps = _FIRST_REST
        elif self.credit_steps < 0:
            self.rest()

    def after_step_without_it(self) -> None:
        self.rest_steps = max(self.rest_steps - 1, 0)

    def after_fault(self) -> None:
        """It failed, gave a wrong result or could not be reached."""
        self.next_rest_steps = max(self.next_rest_steps, _REST_AFTER_FAULT)
        self.rest()

    def rest(self) -> None:
        self.rest_steps = self.next_rest_steps
        self.next_rest_steps = min(2 * self.next_rest_steps, _MAX_REST)
        self.credit_steps = _TRIAL_CREDIT


def helper_candidates(
    owner: int,
    shape: Shape,
    batch_s: np.ndarray,
    workers: Sequence[WorkerState],
    backlog_s: np.ndarray,
) -> tuple[HelperCandidate, ...]:
    """Who could help with a batch that takes each worker `batch_s`, the soonest free first.

    Those that may gain, but are not expected to, come last.
    """
    owner_state = workers[owner]
    step = StepTime(batch_s[owner] / shape.steps)
    fast_enough = SINGLE_PASS_SHARE * batch_s / _DOUBT < _MAX_SHARED_STEP_SHARE * batch_s[owner]
    candidates = []
    for worker in np.flatnonzero(fast_enough).tolist():
        state = workers[worker]
        if worker == owner or not _can_help(state, owner_state, shape.model):
            continue
        ratio = float(batch_s[worker] / batch_s[owner])
        # The station knows only its own links, and takes theirs to be like the worse of the two.
        link_cost = LinkCost(
            latency_s=max(owner_state.link_cost.latency_s, state.link_cost.latency_s),
            per_mbit_s=max(owner_state.link_cost.per_mbit_s, state.link_cost.per_mbit_s),
        )
        candidate = HelperCandidate(worker, ratio, link_cost)
        if step.may_gain(candidate):
            candidates.append(candidate)

    def preference(candidate: HelperCandidate) -> tuple[bool, float, float, int]:
        # A helper gains nothing by being faster than the owner. Ties go to the next worker after
        # the owner, so that owners do not all ask the same one.
        places_after_owner = (candidate.worker - owner) % len(workers)
        is_doubtful = not step.should_gain(candidate)
        return is_doubtful, backlog_s[candidate.worker], max(candidate.ratio, 1), places_after_owner

    return tuple(sorted(candidates, key=preference)[:_MAX_CANDIDATES])


def _can_help(helper: WorkerState, owner: WorkerState, model: str) -> bool:
    same_group = (
        owner.inventory.helper_group is not None
        and helper.inventory.helper_group == owner.inventory.helper_group
    )
    return same_group and helper.report is not None and helper.holds(model)
