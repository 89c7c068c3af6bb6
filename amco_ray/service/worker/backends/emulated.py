"""A backend that only takes time, so that one machine can stand in for many."""

import threading
import time
from collections.abc import Callable
from typing import Any

import numpy as np
from PIL import Image

from amco_ray.core.cost import Shape
from amco_ray.core.helping import SINGLE_PASS_SHARE
from amco_ray.core.memory import MemoryState
from amco_ray.service.config import Emulation, NodeConfig
from amco_ray.service.messages import DrawRequest
from amco_ray.service.profiles import FileInfo, LoraInfo, ModelInfo, WorkerProfile
from amco_ray.service.worker.backends.protocol import Drawing, LoadTimes, RunStep, run_alone
from amco_ray.service.worker.library.folders import find_files, folders_of
from amco_ray.service.worker.sendable import sendable_text

_SIDE = 64
_MAX_STEPS = 10  # a batch sleeps in at most this many parts; more would only load the machine
_READ_PROGRESS_S = 0.02


class EmulatedBackend:
    """A backend that sleeps for the configured times, and computes nothing."""

    def __init__(
        self, times: Emulation, default_steps: int, node: NodeConfig | None = None
    ) -> None:
        self._times = times
        self._default_steps = default_steps
        self._node = node or NodeConfig(name="emulated")
        self._memory = MemoryState(())
        self._memory_lock = threading.Lock()
        self._loras_in_use: set[tuple[str, str]] = set()  # which no read may drop
        self.run_step: RunStep = run_alone
        self.rescan()

    def rescan(self) -> None:
        """Take the names in the node's folders, if it has any, and open no file."""
        node = self._node
        folders = folders_of(node)
        files = find_files(folders)
        names = {sendable_text(name) for name in self._times.models}
        names.update(files.models)
        models = {
            name: ModelInfo(name, family="emulated", size=(_SIDE, _SIDE), steps=self._default_steps)
            for name in sorted(names or ["emulated"])
        }
        loras = {name: LoraInfo(name) for name in files.loras}
        self.profile = WorkerProfile(
            model=min(models),
            models=models,
            loras=loras if folders.loras else None,
            device="emulated",
            emulated=True,
            max_loaded=node.max_loaded,
            max_cached=node.max_cached or 0,
            helper_group="emulated",
            vaes={name: FileInfo(file.public_path) for name, file in files.vaes.items()},
            embeddings={
                name: FileInfo(file.public_path) for name, file in files.embeddings.items()
            },
        )

    def load(self, request: DrawRequest, keep: MemoryState) -> LoadTimes:
        model = request.model
        with self._memory_lock:
            before = self._memory
            cached = tuple(name for name in keep.cached if before.holds(name))
            self._loras_in_use = {(model, lora) for lora in request.shape.loras}
            loras = {*before.loras, *self._loras_in_use}
            self._memory = keep._replace(
                cached=cached, loras=tuple(pair for pair in keep.loras if pair in loras)
            )
        times = LoadTimes(
            model_s=None if before.holds(model) else self._times.load_s,
            loras_s=(self._times.lora_load_s,) * before.missing_loras(request.shape),
            to_device_s=None if model in before.models else self._times.cached_load_s,
        )
        time.sleep((times.model_s or times.to_device_s or 0.0) + sum(times.loras_s))
        return times

    def read_ahead(
        self, shape: Shape, keep: MemoryState, on_progress: Callable[[], None]
    ) -> LoadTimes:
        with self._memory_lock:
            for name in self._memory.cached:
                if not keep.holds(name):
                    self._memory = self._memory.without(name, loras=())
            kept_loras = {*keep.loras, *self._loras_in_use}
            loras = tuple(pair for pair in self._memory.loras if pair in kept_loras)
            self._memory = self._memory._replace(loras=loras)
            before = self._memory
        read_s = self._times.load_s - self._times.cached_load_s
        times = LoadTimes(
            model_s=None if before.holds(shape.model) else read_s,
            loras_s=(self._times.lora_load_s,) * before.missing_loras(shape),
        )
        ends_at = time.monotonic() + (times.model_s or 0.0) + sum(times.loras_s)
        while (left_s := ends_at - time.monotonic()) > 0:
            time.sleep(min(left_s, _READ_PROGRESS_S))
            on_progress()
        with self._memory_lock:
            memory = self._memory
            if not memory.holds(shape.model):
                memory = memory._replace(cached=(*memory.cached, shape.model))
            new_loras = [(shape.model, lora) for lora in memory.absent_loras(shape)]
            self._memory = memory._replace(loras=(*memory.loras, *new_loras))
        return times

    def trim_cache(self) -> None:
        """Its models take no RAM."""

    def memory_state(self) -> MemoryState:
        return self._memory

    def draw(self, request: DrawRequest, on_step: Callable[[], None]) -> list[Drawing]:
        """The images are random tiles that depend on the seed alone."""
        step = _EmulatedStep(self._step_s(request))
        drawings = [Drawing(_tiles(seed, *request.image_size)) for seed in request.seeds]
        for _ in range(min(request.steps, _MAX_STEPS)):
            if request.guidance_scale > 1:
                self.run_step(step)
            else:
                run_alone(step)
            on_step()
        return drawings

    def help(self, request: DrawRequest, inputs: dict[str, Any]) -> bytes:
        time.sleep(SINGLE_PASS_SHARE * self._step_s(request))
        return b""

    def _step_s(self, request: DrawRequest) -> float:
        shape = request.shape
        images_s = len(request.seeds) * self._times.per_image_s * shape.pixels / _SIDE**2
        total_s = (self._times.setup_s + images_s) * shape.steps / self._default_steps
        return total_s / min(request.steps, _MAX_STEPS)


class _EmulatedStep:
    """A guided step that only sleeps.

    One object serves all of a batch's steps, so that each makes up for any that overslept.
    """

    size_mbit = 0.0

    def __init__(self, step_s: float) -> None:
        self._step_s = step_s
        self._due_at = time.monotonic()

    def run_both(self) -> None:
        self._due_at += self._step_s
        time.sleep(max(0.0, self._due_at - time.monotonic()))

    def run_pass(self, index: int) -> None:
        time.sleep(SINGLE_PASS_SHARE * self._step_s)

    def pack_first_pass(self) -> dict[str, Any]:
        return {}

    def unpack_result(self, helper_result: bytes, local_result: None) -> None:
        pass

    def join(self, first: None, second: None) -> None:
        self._due_at = time.monotonic()


def _tiles(seed: int, width: int, height: int) -> Image.Image:
    colours = np.random.default_rng(seed).integers(256, size=(4, 4, 3), dtype=np.uint8)
    return Image.fromarray(colours).resize((width, height), Image.Resampling.NEAREST)
