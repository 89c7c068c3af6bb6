"""A worker that only takes time, so that one machine can stand in for many."""

import time
from collections.abc import Callable
from typing import Any

import numpy as np
from PIL import Image

from amco_ray.core.helping import SINGLE_PASS_SHARE
from amco_ray.core.memory import MemoryState
from amco_ray.service.config import Emulation, NodeConfig
from amco_ray.service.messages import DrawRequest, LoraInfo, ModelInfo, WorkerProfile
from amco_ray.service.worker.backends.protocol import Drawing, Loaded, RunStep, alone
from amco_ray.service.worker.library.finding import INDEX, LORA_FOLDER_FILE, find_weights

_SIDE = 64
_STEPS_SHOWN = 10  # waking more often would only load the machine


class EmulatedBackend:
    def __init__(
        self, times: Emulation, default_steps: int, node: NodeConfig | None = None
    ) -> None:
        self._times, self._default_steps = times, default_steps
        self._node, self._held = node or NodeConfig(name="emulated"), MemoryState(())
        self.run_step: RunStep = alone
        self.rescan()

    def rescan(self) -> None:
        """It takes the names in the node's folders, if it has any, and opens no file."""
        node, info = self._node, ModelInfo("", "emulated", (_SIDE, _SIDE), self._default_steps)
        names = sorted({*self._times.models, *find_weights(node.models_dir, INDEX)} or ["emulated"])
        loras = {name: LoraInfo(name) for name in find_weights(node.loras_dir, LORA_FOLDER_FILE)}
        models = {name: info._replace(path=name) for name in names}
        listed = loras if node.loras_dir else None
        self.profile = WorkerProfile(
            names[0], models, listed, "emulated", True, node.max_loaded, kind="emulated"
        )

    def hold(self, request: DrawRequest, keep: MemoryState) -> Loaded:
        times, held, self._held = self._times, self._held, keep
        model_s = None if request.model in held.models else times.load_s
        loras_s = (times.lora_load_s,) * held.missing_loras(request.shape)
        time.sleep((model_s or 0.0) + sum(loras_s))
        return Loaded(model_s, loras_s)

    def held(self) -> MemoryState:
        return self._held

    def draw(self, request: DrawRequest, on_step: Callable[[], None]) -> list[Drawing]:
        """The images are random tiles that depend on the seed alone."""
        step = _Sleep(self._tick_s(request))
        drawn = [Drawing(_tiles(seed, request.width, request.height)) for seed in request.seeds]
        for _ in range(min(request.steps, _STEPS_SHOWN)):
            (self.run_step if request.guidance_scale > 1 else alone)(step)
            on_step()
        return drawn

    def help(self, request: DrawRequest, packed: dict[str, Any]) -> bytes:
        time.sleep(SINGLE_PASS_SHARE * self._tick_s(request))
        return b""

    def _tick_s(self, request: DrawRequest) -> float:
        pixels, steps, *_ = request.shape
        images_s = len(request.seeds) * self._times.per_image_s * pixels / _SIDE**2
        total_s = (self._times.setup_s + images_s) * steps / self._default_steps
        return total_s / min(request.steps, _STEPS_SHOWN)


class _Sleep:
    """Each step in turn. One that overslept is made up for by the next."""

    size_mbit = 0.0

    def __init__(self, step_s: float) -> None:
        self._step_s, self._due_at = step_s, time.monotonic()

    def whole(self) -> None:
        self._due_at += self._step_s
        time.sleep(max(0.0, self._due_at - time.monotonic()))

    def half(self, index: int) -> None:
        time.sleep(SINGLE_PASS_SHARE * self._step_s)

    def packed(self) -> dict[str, Any]:
        return {}

    def unpacked(self, theirs: bytes, like: None) -> None:
        pass

    def joined(self, first: None, second: None) -> None:
        self._due_at = time.monotonic()


def _tiles(seed: int, width: int, height: int) -> Image.Image:
    colours = np.random.default_rng(seed).integers(256, size=(4, 4, 3), dtype=np.uint8)
    return Image.fromarray(colours).resize((width, height), Image.Resampling.NEAREST)
