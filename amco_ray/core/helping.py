"""When an idle worker is worth asking to run one of each step's two guidance passes."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from amco_ray.core.cost import LinkCost, Shape
from amco_ray.core.queued_batch import HelperCandidate
from amco_ray.core.worker_state import WorkerState

SINGLE_PASS_SHARE = 0.6  # one pass alone, over both together, as measured on CPUs
_WORTHWHILE = 0.9
_ASKED = 4


class StepTime(NamedTuple):
    """A step's time on its own worker, and what sharing it sends there and back."""

    alone_s: float
    size_mbit: float = 0.0

    def shared_s(self, ratio: float, link_cost: LinkCost) -> float:
        link_s = link_cost.latency_s + self.size_mbit * link_cost.per_mbit_s
        return max(
            SINGLE_PASS_SHARE * self.alone_s, SINGLE_PASS_SHARE * self.alone_s * ratio + link_s
        )

    def gains(self, shared_s: float) -> bool:
        return shared_s < _WORTHWHILE * self.alone_s


def shortlist(
    owner: int,
    shape: Shape,
    batch_s: np.ndarray,
    workers: Sequence[WorkerState],
    backlog_s: np.ndarray,
) -> tuple[HelperCandidate, ...]:
    """Who could help with a batch that takes each worker `batch_s`, the likeliest first."""
    own, step = workers[owner], StepTime(batch_s[owner] / shape.steps)
    found = []
    for j in np.flatnonzero(SINGLE_PASS_SHARE * batch_s < _WORTHWHILE * batch_s[owner]).tolist():
        line = workers[j]
        alike = own.inventory.kind is not None and line.inventory.kind == own.inventory.kind
        if j == owner or not (alike and line.report and line.holds(shape.model)):
            continue
        # The station knows only its own links, and takes theirs to be like the worse of the two.
        helper = HelperCandidate(
            j,
            float(batch_s[j] / batch_s[owner]),
            LinkCost(*map(max, own.link_cost, line.link_cost)),
        )
        if step.gains(step.shared_s(helper.ratio, helper.link_cost)):
            found.append(helper)
    found.sort(
        key=lambda h: (backlog_s[h.worker], max(h.ratio, 1), (h.worker - owner) % len(workers))
    )
    return tuple(found[:_ASKED])
