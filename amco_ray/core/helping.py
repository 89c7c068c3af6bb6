"""When an idle worker is worth asking to run one of each step's two guidance passes."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from amco_ray.core.cost import Link, Shape
from amco_ray.core.line import Line
from amco_ray.core.queue import Helper

PASS = 0.6  # one pass alone, over both together, as measured on CPUs
_WORTHWHILE = 0.9
_ASKED = 4


class Step(NamedTuple):
    """A step's time on its own worker, and what sharing it sends there and back."""

    alone_s: float
    size_mbit: float = 0.0

    def shared_s(self, ratio: float, link: Link) -> float:
        link_s = link.latency_s + self.size_mbit * link.per_mbit_s
        return max(PASS * self.alone_s, PASS * self.alone_s * ratio + link_s)

    def gains(self, shared_s: float) -> bool:
        return shared_s < _WORTHWHILE * self.alone_s


def shortlist(
    owner: int, shape: Shape, batch_s: np.ndarray, lines: Sequence[Line], backlog_s: np.ndarray
) -> tuple[Helper, ...]:
    """Who could help with a batch that takes each worker `batch_s`, the likeliest first."""
    own, step = lines[owner], Step(batch_s[owner] / shape.steps)
    found = []
    for j in np.flatnonzero(PASS * batch_s < _WORTHWHILE * batch_s[owner]).tolist():
        line = lines[j]
        alike = own.shelf.kind is not None and line.shelf.kind == own.shelf.kind
        if j == owner or not (alike and line.report and line.holds(shape.model)):
            continue
        # The station knows only its own links, and takes theirs to be like the worse of the two.
        helper = Helper(j, float(batch_s[j] / batch_s[owner]), Link(*map(max, own.link, line.link)))
        if step.gains(step.shared_s(helper.ratio, helper.link)):
            found.append(helper)
    found.sort(
        key=lambda h: (backlog_s[h.worker], max(h.ratio, 1), (h.worker - owner) % len(lines))
    )
    return tuple(found[:_ASKED])
