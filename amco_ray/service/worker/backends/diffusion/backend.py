"""Real images, from whichever of a node's models a batch asks for."""

import math
import time
from collections.abc import Callable
from typing import Any

import torch

from amco_ray.assets import DEMO_MODEL
from amco_ray.core.memory import MemoryState
from amco_ray.errors import UserError
from amco_ray.runtime.embedded import usable_cores
from amco_ray.service.config import NodeConfig, ServiceConfig
from amco_ray.service.messages import DrawRequest, ModelInfo, WorkerProfile, default_request
from amco_ray.service.worker.backends.diffusion import devices
from amco_ray.service.worker.backends.diffusion.loading import from_hub, hub_configs, load_pipeline
from amco_ray.service.worker.backends.diffusion.model import LoadedModel
from amco_ray.service.worker.backends.protocol import (
    CannotLoad,
    Drawing,
    Loaded,
    Mismatch,
    RunStep,
    alone,
)
from amco_ray.service.worker.library.library import Library, Model

_FOR_WEIGHTS = 0.7  # of the memory; the rest is for drawing


class DiffusionBackend:
    def __init__(self, config: ServiceConfig, node: NodeConfig, sharers: int = 1) -> None:
        """`sharers` is how many workers use the same memory. This loads the first model."""
        self._config, self._node, self._threads = config, node, node.threads or usable_cores()
        self._device = devices.choose_device(node.device or config.device)
        self._room_bytes = _FOR_WEIGHTS * devices.free_bytes(self._device) / sharers
        self._library = library = Library(config, node, from_hub, hub_configs)
        self._loaded: dict[str, LoadedModel] = {}
        self.run_step: RunStep = alone
        self._first, problems = "", []
        torch.set_num_threads(self._threads)
        self._first_s: float | None = None
        for name in [library.default] if library.default else library.models:
            try:
                self._first, self._first_s = name, self._load(name)
                return
            except CannotLoad as error:
                problems.append(str(error))
        raise UserError(problems[0] if problems else f"{node.models_dir} holds no models")

    @property
    def profile(self) -> WorkerProfile:
        library = self._library
        models = {name: self._info(model) for name, model in library.models.items()}
        loras = {
            n: f.info._replace(problem=library.problem_of(f)) for n, f in library.loras.items()
        }
        dtype = self._dtype(library.models.get(self._first))
        device = f"{self._device} {str(dtype).removeprefix('torch.')}"
        room_bytes = math.inf if self._node.max_loaded else self._room_bytes
        kind = f"{self._device.partition(':')[0]} {dtype}"
        limits = (self._node.max_loaded, room_bytes)
        return WorkerProfile(self._first, models, loras, device, False, *limits, kind)

    def rescan(self) -> None:
        self._library.scan()

    def held(self) -> MemoryState:
        loras = ((name, lora) for name, own in self._loaded.items() for lora in own.loras.stamps)
        return MemoryState(tuple(self._loaded), tuple(loras))

    def hold(self, request: DrawRequest, keep: MemoryState) -> Loaded:
        torch.set_num_threads(self._threads)
        started, name, models = time.monotonic(), request.model or self._first, self._library.models
        changed = (
            name in models
            and name in self._loaded
            and self._loaded[name].stamp != models[name].stamp
        )
        self._free(
            [n for n in self._loaded if n not in (*keep.models, name) or (n == name and changed)]
        )
        for owner, lora in set(self.held().loras) - set(keep.loras):
            self._loaded[owner].loras.detach(lora)
        model_s, self._first_s = self._first_s if name == self._first else None, None
        if name not in self._loaded:
            self._load(name)
            model_s = time.monotonic() - started
        self._loaded[name] = self._loaded.pop(name)
        loras_s = (self._attach(name, lora.name) for lora in request.loras)
        return Loaded(model_s, tuple(each for each in loras_s if each is not None))

    def draw(self, request: DrawRequest, on_step: Callable[[], None]) -> list[Drawing]:
        torch.set_num_threads(self._threads)
        name = request.model or self._first
        while True:
            try:
                return self._loaded[name].draw(request, on_step, self.run_step)
            except Exception as error:
                if not devices.is_out_of_memory(error):
                    raise
            # Out here, no error holds the tensors.
            if not (others := [each for each in self._loaded if each != name]):
                devices.release_memory(self._device)
                images = f"{len(request.seeds)} images of {request.width}x{request.height}"
                raise MemoryError(f"out of memory for {images} with {name}")
            self._free(others[:1])

    def help(self, request: DrawRequest, packed: dict[str, Any]) -> bytes:
        torch.set_num_threads(self._threads)
        return self._loaded[request.model].help(request, packed)

    def _free(self, names: list[str]) -> None:
        for name in names:
            del self._loaded[name]
        if names:
            devices.release_memory(self._device)

    def _load(self, name: str) -> float:
        started, model = time.monotonic(), self._library.models.get(name)
        if not model:
            raise CannotLoad(f"the model {name!r} is no longer there")
        info = self._info(model)
        problem = info.problem
        while not problem and model.facts:
            short = info.memory_bytes > (free := devices.free_bytes(self._device))
            if self._loaded and info.memory_bytes > _FOR_WEIGHTS * free:
                self._free(list(self._loaded)[:1])
                continue
            if short:
                problem = (
                    f"it needs {info.memory_bytes / 1e9:.3g} GB, and {free / 1e9:.3g} GB are free"
                )
                break
            try:
                checked = self._config.safety_checker
                pipeline = load_pipeline(model.facts, self._device, self._dtype(model), checked)
                loaded = LoadedModel(pipeline, model.facts.family, model.stamp)
                if self._config.compile:
                    loaded.compile(default_request(name, info))
                self._loaded[name] = loaded
                return time.monotonic() - started
            except Exception as error:
                full = devices.is_out_of_memory(error)
                problem = "" if full and self._loaded else _brief(error)
            pipeline = loaded = None  # type: ignore[assignment]
            self._free(list(self._loaded)[:1] * full)
            devices.release_memory(self._device)
        self._library.fail(model, problem)
        raise CannotLoad(f"the model {info.path!r} cannot be loaded: {problem}")

    def _attach(self, model: str, name: str) -> float | None:
        started, loras = time.monotonic(), self._loaded[model].loras
        if not (file := self._library.loras.get(name)):
            raise CannotLoad(f"the LoRA {name!r} is no longer there")
        if loras.stamps.get(name) == file.stamp:
            return None
        if file.info.problem:
            raise CannotLoad(f"the LoRA {file.info.path!r} cannot be loaded: {file.info.problem}")
        if name in loras.stamps:
            loras.detach(name)
        try:
            loras.attach(name, file.path, file.stamp)
        except Exception as error:
            if isinstance(error, OSError) or devices.is_out_of_memory(error):
                raise CannotLoad(
                    f"the LoRA {file.info.path!r} cannot be loaded: {_brief(error)}"
                ) from None
            raise Mismatch(
                f"the LoRA {file.info.path!r} does not fit the model {model!r}, and is probably "
                f"for another family ({_brief(error)})"
            ) from None
        return time.monotonic() - started

    def _info(self, model: Model) -> ModelInfo:
        size = model.facts.weights * self._dtype(model).itemsize if model.facts else 0
        return model.info._replace(memory_bytes=size, problem=self._library.problem_of(model))

    def _dtype(self, model: Model | None) -> torch.dtype:
        asked, facts = self._node.dtype or self._config.dtype, model and model.facts
        if (
            asked == "auto"
            and facts
            and facts.path.resolve() == DEMO_MODEL
            and self._device == "cpu"
        ):
            return torch.float32
        return devices.choose_dtype(asked, self._device)


def _brief(error: Exception) -> str:
    return f"{type(error).__name__}: {' '.join(str(error).split())[:200]}"
