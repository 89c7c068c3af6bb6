"""A worker that only takes time, so that one machine can stand in for many."""

import time
from collections.abc import Callable

import numpy as np
from PIL import Image

from amco_ray.core.memory import Memory
from amco_ray.service.config import Emulation, NodeConfig
from amco_ray.service.messages import LoraInfo, ModelInfo, Order, Profile
from amco_ray.service.worker.backends.protocol import Drawing, Loaded
from amco_ray.service.worker.library.finding import INDEX, LORA_FOLDER_FILE, find_weights

_SIDE = 64
_STEPS_SHOWN = 10  # waking more often would only load the machine


class EmulatedBackend:
    def __init__(
        self, times: Emulation, default_steps: int, node: NodeConfig | None = None
    ) -> None:
        self._times, self._default_steps = times, default_steps
        self._node, self._held = node or NodeConfig(name="emulated"), Memory(())
        self.rescan()

    def rescan(self) -> None:
        """It takes the names in the node's folders, if it has any, and opens no file."""
        node, info = self._node, ModelInfo("", "emulated", (_SIDE, _SIDE), self._default_steps)
        names = sorted({*self._times.models, *find_weights(node.models_dir, INDEX)} or ["emulated"])
        loras = {name: LoraInfo(name) for name in find_weights(node.loras_dir, LORA_FOLDER_FILE)}
        models = {name: info._replace(path=name) for name in names}
        listed = loras if node.loras_dir else None
        self.profile = Profile(names[0], models, listed, "emulated", True, node.max_loaded)

    def hold(self, order: Order, keep: Memory) -> Loaded:
        times, held, self._held = self._times, self._held, keep
        model_s = None if order.model in held.models else times.load_s
        loras_s = (times.lora_load_s,) * held.missing_loras(order.shape)
        time.sleep((model_s or 0.0) + sum(loras_s))
        return Loaded(model_s, loras_s)

    def held(self) -> Memory:
        return self._held

    def draw(self, order: Order, on_step: Callable[[], None]) -> list[Drawing]:
        """The images are random tiles that depend on the seed alone."""
        started = time.monotonic()
        pixels, steps, *_ = order.shape
        images_s = len(order.seeds) * self._times.per_image_s * pixels / _SIDE**2
        total_s = (self._times.setup_s + images_s) * steps / self._default_steps
        drawn = [Drawing(_tiles(seed, order.width, order.height)) for seed in order.seeds]
        ticks = min(order.steps, _STEPS_SHOWN)
        for tick in range(1, ticks + 1):
            time.sleep(max(0.0, started + total_s * tick / ticks - time.monotonic()))
            on_step()
        return drawn


def _tiles(seed: int, width: int, height: int) -> Image.Image:
    colours = np.random.default_rng(seed).integers(256, size=(4, 4, 3), dtype=np.uint8)
    return Image.fromarray(colours).resize((width, height), Image.Resampling.NEAREST)
