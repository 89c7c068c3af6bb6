"""Measuring what a worker's batches cost, by drawing a few probes."""

import contextlib
import secrets
import time
from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple, Protocol

import numpy as np

from amco_ray.core.cost import CostModel
from amco_ray.core.memory import MemoryState
from amco_ray.service.messages import DrawRequest, default_request
from amco_ray.service.profiles import NO_MODEL, ModelInfo, WorkerProfile
from amco_ray.service.worker.backends.protocol import Drawing, LoadTimes
from amco_ray.service.worker.drawing import server_times_of

_PROBE_STEPS = 3
_PROBE_IMAGES = 4
_QUICK_S = 3.0  # a batch this short is timed with all of its steps
_BUDGET_S = 20.0  # once probes have taken this long, no more are worth the wait
# The image's share of a batch of one, if no larger batch is timed. The rest is set-up.
_ASSUMED_IMAGE_SHARE = 0.9
_MIN_SHARE = 0.02  # the set-up and the image each take at least this share of a batch of one
_ASSUMED_IMAGE_S = 5.0  # on a server with no model to time, whose prompts are each timed later


class CachedProbes(Exception):
    """A server answered probes from its cache, as it does for a workflow that has no seed."""

    def __init__(self, rough_cost: CostModel) -> None:
        super().__init__()
        self.rough_cost = rough_cost


class ProbedBackend(Protocol):
    """The part of a Backend that a calibration uses."""

    @property
    def profile(self) -> WorkerProfile: ...

    def memory_state(self) -> MemoryState: ...

    def load(self, request: DrawRequest, keep: MemoryState) -> LoadTimes: ...

    def draw(self, request: DrawRequest, on_step: Callable[[], None]) -> list[Drawing]: ...


def simplest_request(backend: ProbedBackend, steps: int | None = None) -> DrawRequest:
    """One image from the model that was used last, at that model's defaults."""
    profile = backend.profile
    loaded_models = backend.memory_state().models
    if profile.remote:  # what a caller's graph loaded may be nothing that we can draw with
        loaded_models = tuple(name for name in loaded_models if name in profile.models)
    name = loaded_models[-1] if loaded_models else profile.probe_model or profile.model
    request = default_request(name, profile.models.get(name) or ModelInfo(name))
    return request._replace(steps=steps or request.steps)


def fresh_seeds(images: int) -> tuple[int, ...]:
    """New seeds for a probe, so that a server cannot answer it from its cache."""
    first = secrets.randbelow(2**31)
    return tuple(range(first, first + images))


def calibrate(backend: ProbedBackend, max_batch: int, on_step: Callable[[], None]) -> CostModel:
    """Time a batch of one and a larger one. Long ones run a few steps and are extrapolated.

    For a remote server, this may raise CachedProbes.
    """
    if backend.profile.remote:
        return _RemoteCalibration(backend, max_batch, on_step).run()
    return _LocalCalibration(backend, max_batch, on_step).run()


class _ProbeTiming(NamedTuple):
    """How long one probe took, and its median step."""

    total_s: float
    step_s: float
    ran_out_of_memory: bool


class _Calibration:
    """One run of probes, all of which are variations of the simplest request."""

    def __init__(self, backend: ProbedBackend, max_batch: int, on_step: Callable[[], None]) -> None:
        self._backend = backend
        self._max_batch = max_batch
        self._on_step = on_step
        self._request = simplest_request(backend)
        self._few_steps = min(self._request.steps, _PROBE_STEPS)

    def _load_table(self, load_s: float | None) -> dict[str, float]:
        """A cost model's table of load times, which is empty if no load was timed."""
        return {} if load_s is None else {self._request.model: load_s}

    def _cost_model(self, one_image_s: float, per_image_s: float) -> CostModel:
        """The cost model in which the rest of a batch of one is set-up."""
        per_image_s = max(per_image_s, _MIN_SHARE * one_image_s)
        per_image_s = min(per_image_s, (1 - _MIN_SHARE) * one_image_s)
        return CostModel(
            setup_s=one_image_s - per_image_s,
            per_image_s=per_image_s,
            shape=self._request.shape,
            max_batch=self._max_batch,
        )


class _LocalCalibration(_Calibration):
    """A calibration of a backend that reports each step, so that one probe gives a step's time."""

    def run(self) -> CostModel:
        load_times = self._load_model()
        budget_ends_at = time.monotonic() + _BUDGET_S
        one_image_s = self._estimate_s(self._request, images=1, probe_steps=1)  # also the warm-up
        if time.monotonic() > budget_ends_at:
            cost = self._cost_model(one_image_s, _ASSUMED_IMAGE_SHARE * one_image_s)
        else:
            one_image_s = self._time_one_image()
            cost = self._time_larger_batch(one_image_s)
            if time.monotonic() < budget_ends_at:
                with contextlib.suppress(MemoryError):
                    cost = self._time_larger_size(cost)
        return replace(
            cost,
            loads_s=self._load_table(load_times.model_s),
            cached_loads_s=self._load_table(load_times.to_device_s),
        )

    def _load_model(self) -> LoadTimes:
        keep = self._backend.memory_state()
        if not keep.models:
            keep = keep._replace(models=(self._request.model,))
        return self._backend.load(self._request, keep)

    def _time_one_image(self) -> float:
        one_image_s = self._estimate_s(self._request, 1, self._few_steps)
        if one_image_s < _QUICK_S:
            return self._estimate_s(self._request, 1, self._request.steps)
        return one_image_s

    def _time_larger_batch(self, one_image_s: float) -> CostModel:
        """A second batch size tells set-up and images apart. It is halved until it fits."""
        images = min(_PROBE_IMAGES, self._max_batch)
        per_image_s = one_image_s
        too_many_images = None
        while images > 1:
            probe_steps = self._probe_steps_for(images * one_image_s)
            try:
                batch_s = self._estimate_s(self._request, images, probe_steps)
            except MemoryError:
                too_many_images = images
                images //= 2
            else:
                per_image_s = (batch_s - one_image_s) / (images - 1)
                break
        cost = self._cost_model(one_image_s, per_image_s)
        if too_many_images:
            return cost.out_of_memory(self._request.shape, too_many_images)
        return cost

    def _time_larger_size(self, cost: CostModel) -> CostModel:
        """A second picture size shows how time grows with pixels."""
        wide_request = self._request._replace(width=2 * self._request.width)
        self._estimate_s(wide_request, images=1, probe_steps=1)  # the warm-up for this size
        wide_s = self._estimate_s(wide_request, 1, self._probe_steps_for(cost.one_image_s))
        return cost.after_batch(wide_request.shape, 1, wide_s)

    def _probe_steps_for(self, expected_s: float) -> int:
        return self._request.steps if expected_s < _QUICK_S else self._few_steps

    def _estimate_s(self, request: DrawRequest, images: int, probe_steps: int) -> float:
        """A batch's time with all of the request's steps, from drawing only `probe_steps`.

        A probe that the backend had to draw again, in less memory, is timed once more.
        """
        probe = request._replace(seeds=(0,) * images, steps=probe_steps)
        timing = self._time_probe(probe)
        if timing.ran_out_of_memory:
            timing = self._time_probe(probe)
        return timing.total_s + (request.steps - probe_steps) * timing.step_s

    def _time_probe(self, probe: DrawRequest) -> _ProbeTiming:
        started_at = time.monotonic()
        step_boundaries = [started_at]

        def on_step() -> None:
            step_boundaries.append(time.monotonic())
            self._on_step()

        drawings = self._backend.draw(probe, on_step)
        return _ProbeTiming(
            total_s=time.monotonic() - started_at,
            step_s=float(np.median(np.diff(step_boundaries))),
            ran_out_of_memory=any(drawing.ran_out_of_memory for drawing in drawings),
        )


class _RemoteCalibration(_Calibration):
    """A calibration of a server, whose steps may not be seen. It compares whole calls."""

    _load_s: float | None = None
    _last_uncached_s: float | None = None
    _was_cached = False

    def run(self) -> CostModel:
        if self._request.model == NO_MODEL:
            self._time_call(images=1, steps=1)
            return self._cost_model(_ASSUMED_IMAGE_S, _ASSUMED_IMAGE_SHARE * _ASSUMED_IMAGE_S)
        cost = self._time_drawing()
        cost = replace(cost, loads_s=self._load_table(self._load_s))
        if self._was_cached:
            raise CachedProbes(cost)
        return cost

    def _time_drawing(self) -> CostModel:
        steps = self._request.steps
        self._time_call(images=1, steps=1)  # the warm-up
        one_step_s = self._time_call(images=1, steps=1)
        few_steps_s = self._time_call(images=1, steps=self._few_steps)
        step_s = max(few_steps_s - one_step_s, 0.0) / max(self._few_steps - 1, 1)
        one_image_s = one_step_s + (steps - 1) * step_s
        if one_image_s < _QUICK_S:
            one_image_s = self._time_call(images=1, steps=steps)
            if self._max_batch > 1:
                two_images_s = self._time_call(images=2, steps=steps)
                return self._cost_model(one_image_s, two_images_s - one_image_s)
        return self._cost_model(one_image_s, _ASSUMED_IMAGE_SHARE * one_image_s)

    def _time_call(self, images: int, steps: int) -> float:
        """Time one probe, less any load or wait for others' work that the server tells of."""
        started_at = time.monotonic()
        probe = self._request._replace(seeds=fresh_seeds(images), steps=steps)
        drawings = self._backend.draw(probe, self._on_step)
        self._on_step()
        call_s = time.monotonic() - started_at
        if times := server_times_of(drawings):
            self._load_s = self._load_s or times.model_s
            call_s -= times.waited_s + (times.model_s or 0.0)
            if not times.is_typical:
                self._was_cached = True
                return self._last_uncached_s or call_s
        self._last_uncached_s = call_s
        return call_s
