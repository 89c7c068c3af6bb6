"""Measuring what a worker's batches cost."""

import contextlib
import time
from collections.abc import Callable
from dataclasses import replace

import numpy as np

from amco_ray.core.cost import CostModel
from amco_ray.core.memory import MemoryState
from amco_ray.service.messages import DrawRequest, ModelInfo, default_request
from amco_ray.service.worker.backends.protocol import Backend

_PROBE_STEPS = 3
_PROBE_IMAGES = 4
_QUICK_S = 3.0  # a batch this short is timed in full
_SLOW_S = 20.0  # after a probe this long, no more are worth the wait
_LEAST_PART = 0.02  # of one image's batch, for each of the two times


def simplest_request(backend: Backend, steps: int | None = None) -> DrawRequest:
    """For the model that was used last, at its defaults."""
    profile = backend.profile
    name = (profile.model, *backend.memory_state().models)[-1]
    request = default_request(name, profile.models.get(name) or ModelInfo(name))
    return request._replace(steps=steps or request.steps)


def calibrate(backend: Backend, max_batch: int, on_step: Callable[[], None]) -> CostModel:
    """Time a batch of one and a larger one. Long ones run a few steps and are extrapolated."""
    request = simplest_request(backend)
    if backend.profile.remote:
        return _calibrate_whole(backend, request, max_batch, on_step)
    steps, held = request.steps, backend.memory_state()
    load_s = backend.load(request, held if held.models else MemoryState((request.model,))).model_s
    loads_s = {} if load_s is None else {request.model: load_s}

    def timed(images: int, probe_steps: int, request: DrawRequest = request) -> float:
        marks = [time.monotonic()]

        def mark() -> None:
            marks.append(time.monotonic())
            on_step()

        backend.draw(request._replace(seeds=(0,) * images, steps=probe_steps), mark)
        step_s = float(np.median(np.diff(marks)))
        return time.monotonic() - marks[0] + (steps - probe_steps) * step_s

    started = time.monotonic()
    one_s = timed(1, 1)  # also the warm-up
    cost = CostModel(0.1 * one_s, 0.9 * one_s, request.shape, max_batch, loads_s=loads_s)
    if time.monotonic() - started > _SLOW_S:
        return cost
    few = min(steps, _PROBE_STEPS)
    one_s = timed(1, few)
    if one_s < _QUICK_S:
        one_s = timed(1, steps)
    per_image_s, images = one_s, min(_PROBE_IMAGES, max_batch)
    while images > 1:
        try:
            many_s = timed(images, steps if images * one_s < _QUICK_S else few)
        except MemoryError:
            cost, images = cost.out_of_memory(request.shape, images), images // 2
        else:
            per_image_s = (many_s - one_s) / (images - 1)
            break
    per_image_s = float(np.clip(per_image_s, _LEAST_PART * one_s, (1 - _LEAST_PART) * one_s))
    cost = replace(cost, setup_s=one_s - per_image_s, per_image_s=per_image_s)
    if time.monotonic() - started < _SLOW_S:  # a second size shows how time grows with pixels
        large = request._replace(width=2 * request.width)
        with contextlib.suppress(MemoryError):
            timed(1, 1, large)
            cost = cost.after_batch(
                large.shape, 1, timed(1, steps if one_s < _QUICK_S else few, large)
            )
    return cost


def _calibrate_whole(
    backend: Backend, request: DrawRequest, max_batch: int, on_step: Callable[[], None]
) -> CostModel:
    """For a backend whose steps cannot be seen."""

    def timed(images: int, steps: int) -> float:
        started = time.monotonic()
        backend.draw(request._replace(seeds=tuple(range(images)), steps=steps), on_step)
        on_step()
        return time.monotonic() - started

    timed(1, 1)  # the warm-up
    first_s, few = timed(1, 1), min(request.steps, _PROBE_STEPS)
    step_s = max(timed(1, few) - first_s, 0.0) / max(few - 1, 1)
    one_s, share = first_s + (request.steps - 1) * step_s, 0.9
    if one_s < _QUICK_S:
        one_s = timed(1, request.steps)
        share = timed(2, request.steps) / one_s - 1 if max_batch > 1 else share
    per_image_s = one_s * min(max(share, _LEAST_PART), 1 - _LEAST_PART)
    return CostModel(one_s - per_image_s, per_image_s, request.shape, max_batch)
