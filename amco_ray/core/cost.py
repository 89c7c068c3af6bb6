"""What work costs on a worker, and on the way there, as measured."""

import functools
import math
from dataclasses import dataclass, field, replace
from typing import NamedTuple

# A timing counts as at most 20 times, or a 20th of, its prediction. So one freak timing cannot
# wreck an estimate.
_MAX_LOG_ERROR = math.log(20)
_MAX_CORRECTIONS = 256  # buckets that one worker remembers; the oldest is dropped
# Bounds on `_correction_slope`. They keep time growing with pixels to a power from 0.5 to 2.
_MIN_SLOPE = -0.25
_MAX_SLOPE = 0.5
_MAX_GRAPH_BATCH = 64  # a graph's caller chose its batch, so one worker may run all of it at once

# The share of a timing's log error by which each estimate moves.
_SPEED_LEARNING_RATE = 0.25  # both the set-up time and the image time
_SETUP_LEARNING_RATE = 0.3  # the set-up time again, times its share of the batch
_IMAGE_LEARNING_RATE = 0.1  # the image time again, times its share of the batch
_CORRECTION_LEARNING_RATE = 0.1
_GRAPH_LEARNING_RATE = 0.5
_LINK_LEARNING_RATE = 0.2


class Bucket(NamedTuple):
    """A group of shapes within about 20% of each other, which share one correction.

    `pixels` and `steps` are logarithms: two more means twice as many.
    """

    model: str
    pixels: int
    steps: int

    @property
    def shape(self) -> "Shape":
        """The shape in the middle of the bucket."""
        return Shape(round(2 ** (self.pixels / 2)), 2 ** (self.steps / 2), self.model)


class Shape(NamedTuple):
    """The properties of an image that set its cost, and what must be loaded to draw it."""

    pixels: int
    steps: float
    model: str = ""
    loras: tuple[str, ...] = ()
    other_files: tuple[str, ...] = ()
    """Its VAE and its embeddings. A worker must have them, but they load too quickly to count.

    For a graph, the one entry stands for all the nodes and files that it needs.
    """
    graph: str = ""
    """For a graph that a caller queued: a digest of its nodes, under which it is timed."""

    @property
    def bucket(self) -> Bucket:
        return _bucket(self.graph or self.model, self.pixels, self.steps)

    @property
    def loads_nothing(self) -> bool:
        """Whether it is a graph with no model, which leaves a worker's memory as it is."""
        return bool(self.graph) and not self.model


@functools.lru_cache(4096)
def _bucket(model: str, pixels: int, steps: float) -> Bucket:
    return Bucket(model, round(2 * math.log2(pixels)), round(2 * math.log2(steps)))


class Price(NamedTuple):
    """The predicted cost of one shape on one worker."""

    setup_s: float
    """Paid once by each batch."""
    per_image_s: float
    max_batch: int
    """The most images in one batch."""


def _log_error(measured_s: float, predicted_s: float) -> float:
    """The logarithm of measured over predicted time, within bounds. Positive means slower."""
    ratio = max(measured_s, 1e-9) / predicted_s
    return min(max(math.log(ratio), -_MAX_LOG_ERROR), _MAX_LOG_ERROR)


def _correction_slope(
    corrections: dict[Bucket, float], start: Bucket, towards_larger: bool
) -> float | None:
    """Doublings of the correction for each bucket of pixels. None if only one size was timed.

    It is measured from `start` to its nearest neighbour, on the given side if there is one. Time
    is not one power of the pixels: overheads rule small sizes, and attention large ones.
    """
    other_sizes = [bucket for bucket in corrections if bucket.pixels != start.pixels]
    if not other_sizes:
        return None

    def distance(bucket: Bucket) -> tuple[bool, int, int]:
        on_wrong_side = (bucket.pixels > start.pixels) != towards_larger
        return on_wrong_side, abs(bucket.steps - start.steps), abs(bucket.pixels - start.pixels)

    neighbour = min(other_sizes, key=distance)
    doublings = math.log2(corrections[neighbour] / corrections[start])
    slope = doublings / (neighbour.pixels - start.pixels)
    return min(max(slope, _MIN_SLOPE), _MAX_SLOPE)


@dataclass(frozen=True)
class CostModel:
    """One worker's measured times, from which the time of any batch there is predicted.

    `setup_s` and `per_image_s` hold at the reference `shape`. For another shape, both scale with
    the steps, the image's time with the pixels too, and then a correction is applied. Each
    `after_…` method returns a new model that has learned from one timing.
    """

    setup_s: float
    per_image_s: float
    shape: Shape
    max_batch: int
    batch_pixels: dict[str, int] = field(default_factory=dict)
    """The most pixels in one batch of each model, once running out of memory has shown a limit."""
    corrections: dict[Bucket, float] = field(default_factory=dict)
    """Measured over scaled time, since models differ and none scales quite in proportion."""
    loads_s: dict[str, float] = field(default_factory=dict)
    """Each model's time from the disk to the device, once it has been loaded."""
    lora_load_s: float = 0.0
    cached_loads_s: dict[str, float] = field(default_factory=dict)
    """Each model's time from the cache to the device, once it has been moved there."""

    @property
    def one_image_s(self) -> float:
        """The time of a batch of one image, at the reference shape."""
        return self.setup_s + self.per_image_s

    def correction(self, shape: Shape) -> float | None:
        """The factor on a shape's scaled time. None if its model was never timed here."""
        bucket = shape.bucket
        if bucket == self.shape.bucket:
            return 1.0
        if bucket in self.corrections:
            return self.corrections[bucket]
        return self._extrapolated_correction(bucket)

    def _extrapolated_correction(self, bucket: Bucket) -> float | None:
        """The correction of a bucket that was never timed, from the model's nearest that was."""
        timed = self._corrections_of(bucket.model)
        if not timed:
            return None
        nearest = min(
            timed,
            key=lambda other: (abs(other.pixels - bucket.pixels), abs(other.steps - bucket.steps)),
        )
        if nearest.pixels == bucket.pixels:
            return timed[nearest]
        is_larger = bucket.pixels > nearest.pixels
        slope = _correction_slope(timed, nearest, is_larger)
        if slope is None:
            reference = self._corrections_of(self.shape.model)
            slope = _correction_slope(reference, self.shape.bucket, is_larger) or 0.0
        return timed[nearest] * 2 ** (slope * (bucket.pixels - nearest.pixels))

    def _corrections_of(self, model: str) -> dict[Bucket, float]:
        reference = {self.shape.bucket: 1.0} if model == self.shape.model else {}
        return reference | {
            bucket: correction
            for bucket, correction in self.corrections.items()
            if bucket.model == model
        }

    def price(self, shape: Shape, guessed_ratio: float = 1.0) -> Price:
        """`guessed_ratio` stands in for the correction of a model that was never timed here."""
        scale = shape.steps / self.shape.steps * (self.correction(shape) or guessed_ratio)
        setup_s = self.setup_s * scale
        per_image_s = self.per_image_s * scale * shape.pixels / self.shape.pixels
        max_batch = _MAX_GRAPH_BATCH if shape.graph else self.max_batch
        if shape.model in self.batch_pixels:
            max_batch = min(max_batch, self.batch_pixels[shape.model] // shape.pixels)
        return Price(setup_s, per_image_s, max(1, max_batch))

    def batch_s(self, shape: Shape, images: int, guessed_ratio: float = 1.0) -> float:
        """The predicted time of one batch, without loads."""
        price = self.price(shape, guessed_ratio)
        return price.setup_s + images * price.per_image_s

    def after_load(self, model: str, measured_s: float) -> "CostModel":
        """Average with the last estimate, since a file may or may not be in the disk's cache."""
        load_s = (self.loads_s.get(model, measured_s) + measured_s) / 2
        return replace(self, loads_s=self.loads_s | {model: load_s})

    def after_cached_load(self, model: str, measured_s: float) -> "CostModel":
        load_s = (self.cached_loads_s.get(model, measured_s) + measured_s) / 2
        return replace(self, cached_loads_s=self.cached_loads_s | {model: load_s})

    def after_lora_load(self, measured_s: float) -> "CostModel":
        """Update the moving average that all LoRAs share."""
        previous_s = self.lora_load_s or measured_s
        return replace(self, lora_load_s=0.3 * measured_s + 0.7 * previous_s)

    def after_batch(
        self, shape: Shape, images: int, measured_s: float, guessed_ratio: float = 1.0
    ) -> "CostModel":
        """Learn from the time that one batch took, without its loads."""
        if shape.graph:
            return self._after_graph(shape, images, measured_s)
        predicted_s = self.batch_s(shape, images, guessed_ratio)
        error = _log_error(measured_s, predicted_s)
        bucket = shape.bucket
        corrections = self.corrections
        if bucket != self.shape.bucket:
            if bucket not in corrections:  # a first timing says more of the shape than the worker
                known = self.correction(shape)
                # A guess for a model that was never timed can be wrong beyond any bound.
                ratio = math.exp(error) if known else max(measured_s / predicted_s, math.exp(error))
                correction = (known or guessed_ratio) * ratio
                return self._with_new_correction(bucket, correction)
            correction = corrections[bucket] * math.exp(_CORRECTION_LEARNING_RATE * error)
            corrections = corrections | {bucket: correction}
        # Most of an error is put down to the worker's speed, and the rest to whichever of the
        # two times made up more of this batch.
        setup_share = self.price(shape).setup_s / predicted_s
        setup_rate = _SPEED_LEARNING_RATE + _SETUP_LEARNING_RATE * setup_share
        image_rate = _SPEED_LEARNING_RATE + _IMAGE_LEARNING_RATE * (1 - setup_share)
        return replace(
            self,
            setup_s=self.setup_s * math.exp(error * setup_rate),
            per_image_s=self.per_image_s * math.exp(error * image_rate),
            corrections=corrections,
        )

    def _after_graph(self, shape: Shape, images: int, measured_s: float) -> "CostModel":
        """Much that sets a graph's time cannot be read from it, so the worker's speed stays."""
        predicted_s = self.batch_s(shape, images)
        ratio = max(measured_s, 1e-3) / predicted_s
        if shape.bucket in self.corrections:
            ratio = math.exp(_GRAPH_LEARNING_RATE * _log_error(measured_s, predicted_s))
        return self._with_new_correction(shape.bucket, ratio * (self.correction(shape) or 1.0))

    def timed_buckets(self) -> set[Bucket]:
        """The buckets whose times were measured here, and are not extrapolated."""
        return {self.shape.bucket, *self.corrections}

    def _with_new_correction(self, bucket: Bucket, correction: float) -> "CostModel":
        """The bucket becomes the newest, and so the last to be forgotten."""
        corrections = dict(self.corrections)
        corrections.pop(bucket, None)
        corrections[bucket] = correction
        newest = list(corrections.items())[-_MAX_CORRECTIONS:]
        return replace(self, corrections=dict(newest))

    def without_times_of(self, model: str) -> "CostModel":
        """Forget a model's times, because its name has come to stand for another model.

        If it was the reference, its times stay as the worker's speed, but belong to no model.
        """
        corrections = {
            bucket: correction
            for bucket, correction in self.corrections.items()
            if bucket.model != model
        }
        loads_s = {name: load_s for name, load_s in self.loads_s.items() if name != model}
        shape = self.shape._replace(model="") if self.shape.model == model else self.shape
        return replace(self, shape=shape, corrections=corrections, loads_s=loads_s)

    def out_of_memory(self, shape: Shape, images: int) -> "CostModel":
        """After a batch of this size did not fit. From now on, batches are half as large."""
        return self.with_batch_limit(shape, max(1, images // 2))

    def with_batch_limit(self, shape: Shape, images: int) -> "CostModel":
        """No batch of this model may have more pixels than so many images of this shape."""
        return replace(self, batch_pixels=self.batch_pixels | {shape.model: images * shape.pixels})


UNMEASURED = CostModel(setup_s=0.0, per_image_s=1.0, shape=Shape(pixels=1, steps=1), max_batch=1)
"""Stands in for the costs of a worker that has not been timed yet."""


class LinkCost(NamedTuple):
    """The time that a batch spends between station and worker, there and back."""

    latency_s: float = 0.002
    per_mbit_s: float = 0.001

    def transfer_s(self, size_mbit: float) -> float:
        return self.latency_s + size_mbit * self.per_mbit_s

    def after_transfer(self, size_mbit: float, measured_s: float) -> "LinkCost":
        """Learn from one transfer. Each of the two times moves by its share of the prediction."""
        predicted_s = self.transfer_s(size_mbit)
        change = _LINK_LEARNING_RATE * _log_error(measured_s, predicted_s)
        latency_share = self.latency_s / predicted_s
        return LinkCost(
            latency_s=self.latency_s * math.exp(change * latency_share),
            per_mbit_s=self.per_mbit_s * math.exp(change * (1 - latency_share)),
        )
