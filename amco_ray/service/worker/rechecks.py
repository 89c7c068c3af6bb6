"""Doubting a worker's slow times while it is idle.

A worker that was measured in a slow moment gets no work, so nothing else would clear its name.
"""

import math
from dataclasses import replace

from amco_ray.core.cost import CostModel

FIRST_WAIT_S, LONGEST_WAIT_S = 5.0, 600.0
_SLOWED = 1.5
_LONG_CALIBRATION_S = 15  # one this long is not repeated merely to make sure


class Rechecks:
    def __init__(self, first: CostModel, took_s: float) -> None:
        self.wait_s = FIRST_WAIT_S
        """How long to be idle before the next."""
        self._fastest_s = first.one_image_s if took_s > _LONG_CALIBRATION_S else 0.0

    def due(self, known: CostModel) -> bool:
        if known.one_image_s <= _SLOWED * self._fastest_s:
            self.wait_s = FIRST_WAIT_S
            return False
        return True

    def after(self, known: CostModel, probe: CostModel) -> CostModel:
        """Only real batches may raise the times.

        One slow probe would keep all work away, and with it every chance to learn better.
        """
        self.wait_s = min(2 * self.wait_s, LONGEST_WAIT_S)
        ratio = probe.one_image_s / known.batch_s(probe.shape, 1)
        self._fastest_s = min(self._fastest_s or math.inf, ratio * known.one_image_s)
        if ratio >= 1:
            return known
        if probe.shape != known.shape:  # another model is in memory now
            return replace(
                known, setup_s=ratio * known.setup_s, per_image_s=ratio * known.per_image_s
            )
        corrections = known.corrections | probe.corrections
        return replace(
            known, setup_s=probe.setup_s, per_image_s=probe.per_image_s, corrections=corrections
        )


def forgetting(known: CostModel, first: CostModel) -> CostModel:
    """After a long rest, one freak timing of a shape must keep no work away."""
    return replace(known, corrections=first.corrections)
