"""Real images, from whichever of a node's models a batch asks for."""

import contextlib
import math
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any

import torch

from amco_ray.assets import DEMO_MODEL
from amco_ray.core.memory import MemoryState
from amco_ray.errors import UserError
from amco_ray.pictures.picture import format_size
from amco_ray.runtime.embedded import usable_cores
from amco_ray.service.config import NodeConfig, ServiceConfig
from amco_ray.service.messages import DrawRequest, ModelInfo, WorkerProfile, default_request
from amco_ray.service.worker.backends.diffusion import devices
from amco_ray.service.worker.backends.diffusion.loading import (
    MODULE_BUILDING_LOCK,
    download_model,
    find_hub_configs,
    load_pipeline,
)
from amco_ray.service.worker.backends.diffusion.loras import LoraMismatch
from amco_ray.service.worker.backends.diffusion.model import LoadedModel
from amco_ray.service.worker.backends.diffusion.vaes import DenoiserOverflow, NotFinite, VaeMismatch
from amco_ray.service.worker.backends.protocol import (
    CannotLoad,
    Drawing,
    FileMismatch,
    LoadTimes,
    RunStep,
    run_alone,
)
from amco_ray.service.worker.library.finding import FileStamp
from amco_ray.service.worker.library.library import ModelFile, ModelLibrary
from amco_ray.service.worker.sendable import sendable_text

_WEIGHTS_SHARE = 0.7  # of the memory; the rest is for drawing
_MAX_FEW_STEPS = 12  # a request with more has no use for a speed-up LoRA's timesteps


class DiffusionBackend:
    """A backend that runs a node's models with diffusers, on one device."""

    def __init__(self, config: ServiceConfig, node: NodeConfig, sharers: int = 1) -> None:
        """`sharers` is how many workers use the same memory. This loads the first model."""
        self._config = config
        self._node = node
        self._threads = node.threads or usable_cores()
        self._device = devices.choose_device(node.device or config.device)
        self._room_bytes = _WEIGHTS_SHARE * devices.free_bytes(self._device) / sharers
        self._library = ModelLibrary(config, node, download_model, find_hub_configs)
        self._loaded: dict[str, LoadedModel] = {}  # the least recently used comes first
        self._needing_float32: set[FileStamp] = set()  # models that overflow here in float16
        self.run_step: RunStep = run_alone
        self._first_model = ""
        self._first_load_s: float | None = None  # kept until the first `load` reports it
        torch.set_num_threads(self._threads)
        self._load_first_model()

    @property
    def profile(self) -> WorkerProfile:
        library = self._library
        dtype = self._dtype_for(library.models.get(self._first_model))
        device_type = self._device.partition(":")[0]
        return WorkerProfile(
            model=self._first_model,
            models={name: self._info_of(file) for name, file in library.models.items()},
            loras={
                name: file.info._replace(
                    problem=library.problem_of(file), problem_may_pass=not file.info.problem
                )
                for name, file in library.loras.items()
            },
            device=f"{self._device} {str(dtype).removeprefix('torch.')}",
            emulated=False,
            max_loaded=self._node.max_loaded,
            room_bytes=math.inf if self._node.max_loaded else self._room_bytes,
            helper_group=f"{device_type} {dtype}",
            vaes={
                name: file.info._replace(problem=library.problem_of(file))
                for name, file in library.vaes.items()
            },
            embeddings={name: file.info for name, file in library.embeddings.items()},
        )

    def rescan(self) -> None:
        self._library.scan()

    def memory_state(self) -> MemoryState:
        loras = [
            (name, lora) for name, model in self._loaded.items() for lora in model.loras.stamps
        ]
        return MemoryState(tuple(self._loaded), tuple(loras))

    def load(self, request: DrawRequest, keep: MemoryState) -> LoadTimes:
        torch.set_num_threads(self._threads)
        started_at = time.monotonic()
        name = request.model or self._first_model
        self._unload_unwanted(name, keep)

        model_s = self._first_load_s if name == self._first_model else None
        self._first_load_s = None
        if name not in self._loaded:
            self._load_model(name)
            model_s = time.monotonic() - started_at
        self._loaded[name] = self._loaded.pop(name)  # it is now the most recently used

        loras_s = [self._attach_lora(name, lora.name) for lora in request.loras]
        if request.vae:
            self._attach_vae_or_fall_back(name, request.vae)
        return LoadTimes(model_s, tuple(lora_s for lora_s in loras_s if lora_s is not None))

    def draw(self, request: DrawRequest, on_step: Callable[[], None]) -> list[Drawing]:
        torch.set_num_threads(self._threads)
        name = request.model or self._first_model
        if not (warning := self._vae_fallback_warning(name, request.vae)):
            return self._draw_without_overflow(name, request, on_step)
        drawings = self._draw_without_overflow(name, request._replace(vae=None), on_step)
        return [drawing._replace(warnings=(*drawing.warnings, warning)) for drawing in drawings]

    def help(self, request: DrawRequest, inputs: dict[str, Any]) -> bytes:
        torch.set_num_threads(self._threads)
        return self._loaded[request.model].help(request, inputs)

    # Drawing.

    def _vae_fallback_warning(self, model: str, vae: str | None) -> str:
        """Empty unless the built-in VAE must stand in for the one that is named after the model."""
        file = self._library.models.get(model)
        if not (file and file.namesake_vae) or vae not in (None, file.namesake_vae):
            return ""
        problem = self._library.namesake_vae_problem(file)
        falls_back = not self._loaded[model].vaes.is_attached(vae) if vae else bool(problem)
        if not falls_back:
            return ""
        cause = problem.rstrip(".") or "it did not load"
        return f"The model's own VAE was used, and not {file.namesake_vae}: {cause}."

    def _draw_without_overflow(
        self, name: str, request: DrawRequest, on_step: Callable[[], None]
    ) -> list[Drawing]:
        with contextlib.suppress(DenoiserOverflow):
            return self._draw_making_room(name, request, on_step)
        if self._overflows_in_float16(name, on_step):
            self._reload_in_float32(name, request)
            with contextlib.suppress(DenoiserOverflow):
                return self._draw_making_room(name, request, on_step)
        dtype = str(self._loaded[name].dtype).removeprefix("torch.")
        raise NotFinite(
            f"{name} overflowed in {dtype}, which would be a black picture; lower the guidance or "
            "the weights of the LoRAs and the prompt, and check that the model's file is sound"
        )

    def _draw_making_room(
        self, name: str, request: DrawRequest, on_step: Callable[[], None]
    ) -> list[Drawing]:
        """Out of memory, it unloads the other models one by one before it gives up."""
        embeddings = self._embedding_files(request)
        is_distilled = self._is_distilled(name, request)
        while True:
            try:
                return self._loaded[name].draw(
                    request, on_step, self.run_step, embeddings, is_distilled
                )
            except Exception as error:
                if not devices.is_out_of_memory(error):
                    raise
            # Only after the `except` block does the error's traceback let go of the tensors.
            other_models = [other for other in self._loaded if other != name]
            if not other_models:
                devices.release_memory(self._device)
                size = format_size(request.image_size)
                raise MemoryError(
                    f"out of memory for {len(request.seeds)} images of {size} with {name}"
                )
            self._unload([other_models[0]])

    def _embedding_files(self, request: DrawRequest) -> dict[str, tuple[Path, FileStamp]]:
        files = self._library.embeddings
        if missing := set(request.embeddings) - files.keys():
            raise CannotLoad(f"the embedding {min(missing)!r} is no longer there")
        return {name: (files[name].path, files[name].stamp) for name in request.embeddings}

    def _is_distilled(self, name: str, request: DrawRequest) -> bool:
        """Whether the model, or one of the request's LoRAs, was made for a few steps.

        Only names say so of a LoRA, and they can mislead. So the request must have few steps too.
        """
        loras = (self._library.loras.get(lora.name) for lora in request.loras)
        if request.steps <= _MAX_FEW_STEPS and any(file and file.info.distilled for file in loras):
            return True
        file = self._library.models.get(name)
        return bool(file and file.metadata and file.metadata.distilled)

    def _overflows_in_float16(self, name: str, on_step: Callable[[], None]) -> bool:
        """Whether even a plain request does, as on a GTX 16 card.

        If not, one request's wild weights must not slow the model down for all the others.
        """
        file = self._library.models.get(name)
        if not file or self._loaded[name].dtype != torch.float16:
            return False
        try:
            self._loaded[name].draw(default_request(name, file.info)._replace(steps=1), on_step)
        except DenoiserOverflow:
            return True
        return False

    def _reload_in_float32(self, name: str, request: DrawRequest) -> None:
        self._needing_float32.add(self._loaded[name].stamp)
        self._unload([name])
        try:
            self.load(request, self.memory_state())
        except CannotLoad as error:
            raise CannotLoad(f"{name} overflows in float16 here; in float32, {error}") from None

    # Unloading.

    def _unload_unwanted(self, needed_model: str, keep: MemoryState) -> None:
        """Free all that is not in `keep`, and the needed model too if its file has changed."""
        unwanted = [name for name in self._loaded if name not in (*keep.models, needed_model)]
        if self._is_outdated(needed_model):
            unwanted.append(needed_model)
        self._unload(unwanted)
        for model, lora in set(self.memory_state().loras) - set(keep.loras):
            self._loaded[model].loras.detach(lora)

    def _is_outdated(self, name: str) -> bool:
        file = self._library.models.get(name)
        return file is not None and name in self._loaded and self._loaded[name].stamp != file.stamp

    def _unload_least_recent(self) -> None:
        self._unload([next(iter(self._loaded))])

    def _unload(self, names: list[str]) -> None:
        for name in names:
            del self._loaded[name]
        if names:
            devices.release_memory(self._device)

    # Loading.

    def _load_first_model(self) -> None:
        """The default model; or, if there is none, the first in the folder that will load."""
        default_model = self._library.default_model
        candidates = [default_model] if default_model else list(self._library.models)
        problems = []
        for name in candidates:
            started_at = time.monotonic()
            try:
                self._load_model(name)
            except CannotLoad as error:
                problems.append(str(error))
            else:
                self._first_model = name
                self._first_load_s = time.monotonic() - started_at
                return
        raise UserError(problems[0] if problems else f"{self._node.models_dir} holds no models")

    def _load_model(self, name: str) -> None:
        file = self._library.models.get(name)
        if not file:
            raise CannotLoad(f"the model {name!r} is no longer there")
        problem = self._library.problem_of(file) or self._try_to_load(name, file)
        if problem:
            self._library.record_load_failure(file, problem)
            raise CannotLoad(f"the model {file.info.path!r} cannot be loaded: {problem}")

    def _try_to_load(self, name: str, file: ModelFile) -> str | None:
        """Load a model, unloading others for as long as memory runs out. Returns any problem."""
        needed_bytes = self._info_of(file).memory_bytes
        while True:
            free_bytes = self._make_room(needed_bytes)
            if needed_bytes > free_bytes:
                return (
                    f"it needs {needed_bytes / 1e9:.3g} GB, and {free_bytes / 1e9:.3g} GB are free"
                )
            try:
                self._loaded[name] = self._build_model(name, file)
                return None
            except Exception as error:
                out_of_memory = devices.is_out_of_memory(error)
                problem = _one_line(error)
            # Only after the `except` block does the error's traceback let go of the tensors.
            devices.release_memory(self._device)
            if not (out_of_memory and self._loaded):
                return problem
            self._unload_least_recent()

    def _make_room(self, needed_bytes: float) -> float:
        """Unload models until new weights would leave room to draw. Returns the free bytes."""
        free_bytes = devices.free_bytes(self._device)
        while self._loaded and needed_bytes > _WEIGHTS_SHARE * free_bytes:
            self._unload_least_recent()
            free_bytes = devices.free_bytes(self._device)
        return free_bytes

    def _build_model(self, name: str, file: ModelFile) -> LoadedModel:
        assert file.metadata
        pipeline = load_pipeline(
            file.metadata, self._device, self._dtype_for(file), self._config.safety_checker
        )
        pipeline.to(self._device)
        model = LoadedModel(pipeline, file.metadata.family, file.stamp)
        if self._config.compile:
            model.compile(default_request(name, file.info))
        return model

    def _attach_lora(self, model: str, name: str) -> float | None:
        """How long it took, or None if the LoRA was attached already."""
        started_at = time.monotonic()
        attached = self._loaded[model].loras
        file = self._library.loras.get(name)
        if not file:
            raise CannotLoad(f"the LoRA {name!r} is no longer there")
        if attached.stamps.get(name) == file.stamp:
            return None
        if file.info.problem:
            raise CannotLoad(f"the LoRA {file.info.path!r} cannot be loaded: {file.info.problem}")
        if name in attached.stamps:  # its file has changed
            attached.detach(name)
        try:
            with MODULE_BUILDING_LOCK:
                attached.attach(name, file.path, file.stamp)
        except LoraMismatch as error:
            raise FileMismatch(
                f"the LoRA {file.info.path!r} does not fit the model {model!r}, and is probably "
                f"for another family ({error})"
            ) from None
        except Exception as error:
            problem = _one_line(error)
            if not (isinstance(error, OSError) or devices.is_out_of_memory(error)):
                self._library.record_load_failure(file, problem)
            raise CannotLoad(f"the LoRA {file.info.path!r} cannot be loaded: {problem}") from None
        return time.monotonic() - started_at

    def _attach_vae_or_fall_back(self, model: str, name: str) -> None:
        """A model can do without a VAE that is merely named after it."""
        file = self._library.models.get(model)
        if not file or name != file.namesake_vae:
            self._attach_vae(model, name)
        elif not self._library.namesake_vae_problem(file):
            try:
                self._attach_vae(model, name)
            except CannotLoad:
                if not self._library.namesake_vae_problem(file):  # as when memory ran out
                    raise

    def _attach_vae(self, model: str, name: str) -> None:
        file = self._library.vaes.get(name)
        if not file:
            raise CannotLoad(f"the VAE {name!r} is no longer there")
        try:
            self._loaded[model].vaes.attach(name, file.path, file.stamp)
        except VaeMismatch as error:
            if model_file := self._library.models.get(model):
                self._library.record_vae_mismatch(model_file, file, f"it does not fit ({error})")
            raise FileMismatch(
                f"the VAE {file.info.path!r} does not fit the model {model!r}, and is probably "
                f"for another family ({error})"
            ) from None
        except Exception as error:
            problem = sendable_text(_one_line(error))
            if not devices.is_out_of_memory(error):
                self._library.record_load_failure(file, problem)
            raise CannotLoad(f"the VAE {file.info.path!r} cannot be loaded: {problem}") from None

    # What a model needs on this device.

    def _info_of(self, file: ModelFile) -> ModelInfo:
        parameters = file.metadata.parameters if file.metadata else 0
        return file.info._replace(
            memory_bytes=parameters * self._dtype_for(file).itemsize,
            vae=None if self._library.namesake_vae_problem(file) else file.info.vae,
            problem=self._library.problem_of(file),
            problem_may_pass=not file.info.problem,
        )

    def _dtype_for(self, file: ModelFile | None) -> torch.dtype:
        if file and file.stamp in self._needing_float32:
            return torch.float32
        configured = self._node.dtype or self._config.dtype
        if configured == "auto" and self._device == "cpu" and _is_demo_model(file):
            return torch.float32
        return devices.choose_dtype(configured, self._device)


def _is_demo_model(file: ModelFile | None) -> bool:
    if file is None or file.metadata is None:
        return False
    return file.metadata.path.resolve() == DEMO_MODEL


def _one_line(error: Exception) -> str:
    message = " ".join(str(error).split())
    return f"{type(error).__name__}: {message[:200]}"
