"""What work costs on a worker, and on the way there, as measured."""

import functools
import math
from dataclasses import dataclass, field, replace
from typing import NamedTuple

_MOST_SURPRISE = math.log(20)  # one freak timing must not wreck an estimate
_MOST_CORRECTIONS = 256
_GROWTH = (-0.25, 0.5)  # so time grows with pixels to a power from 0.5 to 2


class Bucket(NamedTuple):
    """Shapes within about 20% of each other share a correction."""

    model: str
    pixels: int
    steps: int


class Shape(NamedTuple):
    """What sets an image's cost, and what must be loaded for it."""

    pixels: int
    steps: float
    model: str = ""
    loras: tuple[str, ...] = ()

    @property
    def bucket(self) -> Bucket:
        return _bucket(self.model, self.pixels, self.steps)


@functools.lru_cache(4096)
def _bucket(model: str, pixels: int, steps: float) -> Bucket:
    return Bucket(model, round(2 * math.log2(pixels)), round(2 * math.log2(steps)))


class Price(NamedTuple):
    setup_s: float
    per_image_s: float
    batch: int


def _surprise(measured_s: float, predicted_s: float) -> float:
    ratio = max(measured_s, 1e-9) / predicted_s
    return min(max(math.log(ratio), -_MOST_SURPRISE), _MOST_SURPRISE)


def _growth(timed: dict[Bucket, float], near: Bucket, larger: bool) -> float | None:
    """Doublings of the correction for each bucket of pixels, beyond `near` on one side.

    Time is not one power of the pixels: overheads rule small sizes, and attention large ones.
    """
    others = [each for each in timed if each.pixels != near.pixels]
    if not others:
        return None
    other = min(
        others,
        key=lambda each: (
            (each.pixels > near.pixels) != larger,
            abs(each.steps - near.steps),
            abs(each.pixels - near.pixels),
        ),
    )
    growth = math.log2(timed[other] / timed[near]) / (other.pixels - near.pixels)
    return min(max(growth, _GROWTH[0]), _GROWTH[1])


@dataclass(frozen=True)
class CostModel:
    """A worker's times at one shape. Both scale with steps, and the image's with pixels too."""

    setup_s: float
    per_image_s: float
    shape: Shape
    max_batch: int
    batch_pixels: int | None = None
    """The most pixels in one batch, once running out of memory has shown a limit."""
    corrections: dict[Bucket, float] = field(default_factory=dict)
    """Measured over scaled time, since models differ and none scales quite in proportion."""
    loads_s: dict[str, float] = field(default_factory=dict)
    """Each model's load time, once it has been loaded."""
    lora_load_s: float = 0.0

    @property
    def one_image_s(self) -> float:
        """A batch of one, at this cost's own shape."""
        return self.setup_s + self.per_image_s

    def correction(self, shape: Shape) -> float | None:
        """From the model's nearest timed shape. None if the model was never timed here."""
        bucket = shape.bucket
        if bucket == self.shape.bucket:
            return 1.0
        if bucket in self.corrections:
            return self.corrections[bucket]
        if not (timed := self._timed(shape.model)):
            return None
        near = min(
            timed, key=lambda b: (abs(b.pixels - bucket.pixels), abs(b.steps - bucket.steps))
        )
        if near.pixels == bucket.pixels:
            return timed[near]
        larger = bucket.pixels > near.pixels
        growth = _growth(timed, near, larger)
        if growth is None:
            growth = _growth(self._timed(self.shape.model), self.shape.bucket, larger) or 0.0
        return timed[near] * 2 ** (growth * (bucket.pixels - near.pixels))

    def _timed(self, model: str) -> dict[Bucket, float]:
        own = {self.shape.bucket: 1.0} if model == self.shape.model else {}
        return own | {key: value for key, value in self.corrections.items() if key.model == model}

    def price(self, shape: Shape, guess: float = 1.0) -> Price:
        """`guess` stands in for the correction of a model that was never timed here."""
        scale = shape.steps / self.shape.steps * (self.correction(shape) or guess)
        fits = self.batch_pixels // shape.pixels if self.batch_pixels else self.max_batch
        per_image_s = self.per_image_s * scale * shape.pixels / self.shape.pixels
        return Price(self.setup_s * scale, per_image_s, max(1, min(fits, self.max_batch)))

    def batch_s(self, shape: Shape, images: int, guess: float = 1.0) -> float:
        setup_s, per_image_s, _ = self.price(shape, guess)
        return setup_s + images * per_image_s

    def after_load(self, model: str, measured_s: float) -> "CostModel":
        """The mean with the last estimate, since a file may or may not be in the disk's cache."""
        load_s = (self.loads_s.get(model, measured_s) + measured_s) / 2
        return replace(self, loads_s=self.loads_s | {model: load_s})

    def after_lora_load(self, measured_s: float) -> "CostModel":
        return replace(self, lora_load_s=0.3 * measured_s + 0.7 * (self.lora_load_s or measured_s))

    def after_batch(
        self, shape: Shape, images: int, measured_s: float, guess: float = 1.0
    ) -> "CostModel":
        """Learn from one batch."""
        predicted_s = self.batch_s(shape, images, guess)
        surprise = _surprise(measured_s, predicted_s)
        bucket, corrections = shape.bucket, self.corrections
        if bucket != self.shape.bucket:
            if bucket not in corrections:  # a first timing says more of the shape than the worker
                kept = dict(list(corrections.items())[1 - _MOST_CORRECTIONS :])
                first = (self.correction(shape) or guess) * math.exp(surprise)
                return replace(self, corrections=kept | {bucket: first})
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

    def out_of_memory(self, shape: Shape, images: int) -> "CostModel":
        return replace(self, batch_pixels=max(1, images // 2) * shape.pixels)


UNMEASURED = CostModel(0.0, 1.0, Shape(1, 1), 1)


class LinkCost(NamedTuple):
    """The time that a batch spends between station and worker, there and back."""

    latency_s: float = 0.002
    per_mbit_s: float = 0.001

    def after_transfer(self, size_mbit: float, measured_s: float) -> "LinkCost":
        predicted_s = self.latency_s + size_mbit * self.per_mbit_s
        step = 0.2 * _surprise(measured_s, predicted_s)
        latency_part = self.latency_s / predicted_s
        return LinkCost(
            self.latency_s * math.exp(step * latency_part),
            self.per_mbit_s * math.exp(step * (1 - latency_part)),
        )
