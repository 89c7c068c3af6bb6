"""When an idle worker is worth asking to run one of each step's two guidance passes.

The worker that a batch was sent to is its owner. A worker that runs a pass for it is a helper.
"""

from collections.abc import Sequence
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


def helper_candidates(
    owner: int,
    shape: Shape,
    batch_s: np.ndarray,
    workers: Sequence[WorkerState],
    backlog_s: np.ndarray,
) -> tuple[HelperCandidate, ...]:
    """Who could help with a batch that takes each worker `batch_s`, the soonest free first."""
    owner_state = workers[owner]
    step = StepTime(batch_s[owner] / shape.steps)
    fast_enough = SINGLE_PASS_SHARE * batch_s < _MAX_SHARED_STEP_SHARE * batch_s[owner]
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
        if step.gains(step.shared_s(ratio, link_cost)):
            candidates.append(HelperCandidate(worker, ratio, link_cost))

    def preference(candidate: HelperCandidate) -> tuple[float, float, int]:
        # A helper gains nothing by being faster than the owner. Ties go to the next worker after
        # the owner, so that owners do not all ask the same one.
        places_after_owner = (candidate.worker - owner) % len(workers)
        return backlog_s[candidate.worker], max(candidate.ratio, 1), places_after_owner

    return tuple(sorted(candidates, key=preference)[:_MAX_CANDIDATES])


def _can_help(helper: WorkerState, owner: WorkerState, model: str) -> bool:
    same_group = (
        owner.inventory.helper_group is not None
        and helper.inventory.helper_group == owner.inventory.helper_group
    )
    return same_group and helper.report is not None and helper.holds(model)
