"""What work costs on a worker, and on the way there, as measured."""

import math
from dataclasses import dataclass, field, replace
from typing import NamedTuple

_MOST_SURPRISE = math.log(20)  # one freak timing must not wreck an estimate


class Shape(NamedTuple):
    """What sets an image's cost."""

    pixels: int
    steps: float

    @property
    def bucket(self) -> tuple[int, int]:
        """Shapes within about 20% of each other share a correction."""
        return round(2 * math.log2(self.pixels)), round(2 * math.log2(self.steps))


class Price(NamedTuple):
    setup_s: float
    per_image_s: float
    batch: int


def _surprise(measured_s: float, predicted_s: float) -> float:
    ratio = max(measured_s, 1e-9) / predicted_s
    return min(max(math.log(ratio), -_MOST_SURPRISE), _MOST_SURPRISE)


@dataclass(frozen=True)
class Cost:
    """A worker's times at one shape. Both scale with steps, and the image's with pixels too."""

    setup_s: float
    per_image_s: float
    shape: Shape
    max_batch: int
    batch_pixels: int | None = None
    """The most pixels in one batch, once running out of memory has shown a limit."""
    corrections: dict[tuple[int, int], float] = field(default_factory=dict)
    """Measured over scaled time, by bucket, since no model scales quite in proportion."""

    @property
    def one_image_s(self) -> float:
        """A batch of one, at this cost's own shape."""
        return self.setup_s + self.per_image_s

    def price(self, shape: Shape) -> Price:
        scale = shape.steps / self.shape.steps * self.corrections.get(shape.bucket, 1.0)
        fits = self.batch_pixels // shape.pixels if self.batch_pixels else self.max_batch
        per_image_s = self.per_image_s * scale * shape.pixels / self.shape.pixels
        return Price(self.setup_s * scale, per_image_s, max(1, min(fits, self.max_batch)))

    def batch_s(self, shape: Shape, images: int) -> float:
        setup_s, per_image_s, _ = self.price(shape)
        return setup_s + images * per_image_s

    def after(self, shape: Shape, images: int, measured_s: float) -> "Cost":
        """Learn from one batch."""
        predicted_s = self.batch_s(shape, images)
        surprise = _surprise(measured_s, predicted_s)
        bucket, corrections = shape.bucket, self.corrections
        if bucket != self.shape.bucket:
            if bucket not in corrections:  # a first timing says more of the shape than the worker
                return replace(self, corrections={**corrections, bucket: math.exp(surprise)})
            corrections = {**corrections, bucket: corrections[bucket] * math.exp(0.1 * surprise)}
        # Most of a surprise is put down to the worker's speed, and the rest to whichever of the
        # two times made up more of this batch.
        setup_part = self.price(shape).setup_s / predicted_s
        return replace(
            self,
            setup_s=self.setup_s * math.exp(surprise * (0.25 + 0.3 * setup_part)),
            per_image_s=self.per_image_s * math.exp(surprise * (0.25 + 0.1 * (1 - setup_part))),
            corrections=corrections,
        )

    def out_of_memory(self, shape: Shape, images: int) -> "Cost":
        return replace(self, batch_pixels=max(1, images // 2) * shape.pixels)


class Link(NamedTuple):
    """The time that a batch spends between station and worker, there and back."""

    latency_s: float = 0.002
    per_mbit_s: float = 0.001

    def after(self, size_mbit: float, measured_s: float) -> "Link":
        predicted_s = self.latency_s + size_mbit * self.per_mbit_s
        step = 0.2 * _surprise(measured_s, predicted_s)
        latency_part = self.latency_s / predicted_s
        return Link(
            self.latency_s * math.exp(step * latency_part),
            self.per_mbit_s * math.exp(step * (1 - latency_part)),
        )
