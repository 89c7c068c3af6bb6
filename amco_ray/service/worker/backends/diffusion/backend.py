"""Real images, from whichever of a node's models a batch asks for."""

import contextlib
import time
from collections.abc import Callable
from typing import Any

import torch

from amco_ray.core.cost import Shape
from amco_ray.core.memory import MemoryState
from amco_ray.errors import UserError
from amco_ray.runtime.embedded import usable_cores
from amco_ray.service.config import NodeConfig, ServiceConfig
from amco_ray.service.messages import DrawRequest, default_request
from amco_ray.service.profiles import WorkerProfile
from amco_ray.service.worker import host_ram
from amco_ray.service.worker.backends.diffusion import attaching, devices
from amco_ray.service.worker.backends.diffusion.budget import MemoryBudget
from amco_ray.service.worker.backends.diffusion.catalog import Catalog
from amco_ray.service.worker.backends.diffusion.fitting import DeviceFitter
from amco_ray.service.worker.backends.diffusion.model import LoadedModel
from amco_ray.service.worker.backends.diffusion.prompts import EmbeddingFiles
from amco_ray.service.worker.backends.diffusion.reader import ModelReader
from amco_ray.service.worker.backends.diffusion.savings import Saving
from amco_ray.service.worker.backends.diffusion.tiers import ModelTiers
from amco_ray.service.worker.backends.diffusion.vaes import DenoiserOverflow, NotFinite
from amco_ray.service.worker.backends.protocol import (
    CannotLoad,
    Drawing,
    LoadTimes,
    RunStep,
    run_alone,
)
from amco_ray.service.worker.library.load_failures import problem_from

_MAX_FEW_STEPS = 12  # a request with more has no use for a speed-up LoRA's timesteps


class DiffusionBackend:
    """A backend that runs a node's models with diffusers, on one device."""

    def __init__(
        self,
        config: ServiceConfig,
        node: NodeConfig,
        device_sharers: int = 1,
        host_sharers: int | None = None,
    ) -> None:
        """This loads the first model.

        `device_sharers` is how many workers use the same device. `host_sharers` is how many use the
        same RAM, if those are more.
        """
        devices.exempt_libraries_from_collection()
        self._compiles = config.compile
        self._threads = node.threads or usable_cores()
        device = devices.choose_device(node.device or config.device)
        self._device = device
        budget = MemoryBudget(
            max_loaded=node.max_loaded,
            max_cached=node.max_cached,
            device_bytes=devices.free_bytes(device) / device_sharers,
            host_bytes=host_ram.read_host_ram().free_bytes / (host_sharers or device_sharers),
            is_one_memory=devices.uses_host_ram(device),
        )
        self._budget = budget
        self._catalog = Catalog(config, node, device)
        self._library = self._catalog.library
        self._tiers = ModelTiers(self._catalog, budget, device)
        self._reader = ModelReader(self._catalog, self._tiers, budget, device)
        self._fitter = DeviceFitter(self._tiers, budget, device)
        self.run_step: RunStep = run_alone
        self._first_model = ""
        self._first_load = LoadTimes()  # kept until the first `load` reports it
        self._load_first_model(node)

    @property
    def profile(self) -> WorkerProfile:
        catalog = self._catalog
        files = self._library.models
        dtype = catalog.dtype_for(files.get(self._first_model))
        device_type = self._device.partition(":")[0]
        rooms = self._budget.rooms(catalog.usable_sizes())
        return WorkerProfile(
            model=self._first_model,
            models={
                name: catalog.model_info(file)._replace(
                    memory_savings=self._fitter.learned.for_profile(file.stamp)
                )
                for name, file in files.items()
            },
            loras=catalog.lora_infos(),
            device=f"{self._device} {devices.name_of(dtype)}",
            emulated=False,
            max_loaded=self._budget.max_loaded,
            room_bytes=rooms.device_bytes,
            helper_group=f"{device_type} {dtype}",
            vaes=catalog.vae_infos(),
            embeddings={name: file.info for name, file in self._library.embeddings.items()},
            max_cached=self._budget.max_cached,
            cache_room_bytes=rooms.cache_bytes,
        )

    def rescan(self) -> None:
        self._library.scan()

    def memory_state(self) -> MemoryState:
        return self._tiers.state()

    def load(self, request: DrawRequest, keep: MemoryState) -> LoadTimes:
        request = self._begin(request)
        times = self._load_model(request, keep)
        if request.model == self._first_model and times == LoadTimes():
            times = self._first_load
        self._first_load = LoadTimes()

        model = self._tiers.loaded(request.model)
        loras_s = [attaching.attach_lora(self._library, model, lora.name) for lora in request.loras]
        if request.vae:
            attaching.attach_vae_or_fall_back(self._library, model, request.vae)
        return times._replace(loras_s=tuple(lora_s for lora_s in loras_s if lora_s is not None))

    def read_ahead(
        self, shape: Shape, keep: MemoryState, on_progress: Callable[[], None]
    ) -> LoadTimes:
        shape = shape._replace(model=shape.model or self._first_model)
        return self._reader.read_ahead(shape, keep, on_progress)

    def trim_cache(self) -> None:
        self._tiers.trim()

    def draw(self, request: DrawRequest, on_step: Callable[[], None]) -> list[Drawing]:
        request = self._begin(request)
        warning = attaching.vae_fallback_warning(
            self._library, self._tiers.loaded(request.model), request.vae
        )
        if not warning:
            return self._draw_without_overflow(request, on_step)
        drawings = self._draw_without_overflow(request._replace(vae=None), on_step)
        return [drawing._replace(warnings=(*drawing.warnings, warning)) for drawing in drawings]

    def help(self, request: DrawRequest, inputs: dict[str, Any]) -> bytes:
        request = self._begin(request)
        model = self._tiers.loaded(request.model)
        if not model.placement.is_on_device:
            raise MemoryError(f"{model.name} is offloaded here, and so too slow to help")
        return model.help(request, inputs)

    def _begin(self, request: DrawRequest) -> DrawRequest:
        """Begin a call on the drawing thread. Returns the request with its model named."""
        torch.set_num_threads(self._threads)
        request = request._replace(model=request.model or self._first_model)
        self._tiers.protect_loras(request.shape)
        return request

    # Loading.

    def _load_first_model(self, node: NodeConfig) -> None:
        """Load the default model; or, if there is none, the first in the folder that will load."""
        default_model = self._library.default_model
        candidates = [default_model] if default_model else list(self._library.models)
        problems = []
        for name in candidates:
            try:
                request = default_request(name, self._reader.loadable_file(name).info)
                self._first_load = self._load_model(self._begin(request), MemoryState((name,)))
            except CannotLoad as error:
                problems.append(str(error))
            else:
                self._first_model = name
                return
        raise UserError(problems[0] if problems else f"{node.models_dir} holds no models")

    def _load_model(self, request: DrawRequest, keep: MemoryState) -> LoadTimes:
        name = request.model
        started_at = time.monotonic()
        was_loaded = self._tiers.is_loaded(name)
        if self._tiers.is_outdated(name):
            self._tiers.free([name])
        if self._tiers.claim(name):
            self._tiers.keep_only(keep, name)
            if was_loaded:
                return LoadTimes()
            self._place(request)
            return LoadTimes(to_device_s=time.monotonic() - started_at)

        file = self._reader.loadable_file(name)  # first, so that a refused model evicts none
        self._tiers.keep_only(keep, name)
        self._tiers.add_loaded(self._reader.read(name, file))
        moving_s = self._place(request)
        return LoadTimes(model_s=time.monotonic() - started_at, to_device_s=moving_s)

    def _place(self, request: DrawRequest) -> float:
        """Put a model that was in the host's RAM on the device, and compile it if it is new.

        Returns the time of the move alone. A model for which either fails is freed.
        """
        name = request.model
        started_at = time.monotonic()
        try:
            self._fitter.place(self._tiers.loaded(name), request.image_size)
            moving_s = time.monotonic() - started_at
            self._compile(self._tiers.loaded(name))
            return moving_s
        except Exception as error:
            problem = problem_from(error)
        self._tiers.free([name])
        if file := self._library.models.get(name):
            self._reader.refuse(file, problem)
        raise CannotLoad(f"the model {name!r} cannot be loaded: {problem}")

    def _compile(self, model: LoadedModel) -> None:
        file = self._library.models.get(model.name)
        if self._compiles and file and model.awaits_compiling:
            request = default_request(model.name, file.info)
            self._fitter.draw(model, request, lambda saving: model.compile(request, saving))

    # Drawing.

    def _draw_without_overflow(
        self, request: DrawRequest, on_step: Callable[[], None]
    ) -> list[Drawing]:
        name = request.model
        with contextlib.suppress(DenoiserOverflow):
            return self._draw_fitted(request, on_step)
        if self._overflows_in_float16(name, on_step):
            self._reload_in_float32(request)
            with contextlib.suppress(DenoiserOverflow):
                return self._draw_fitted(request, on_step)
        dtype = devices.name_of(self._tiers.loaded(name).dtype)
        raise NotFinite(
            f"{name} overflowed in {dtype}, which would be a black picture; lower the guidance or "
            "the weights of the LoRAs and the prompt, and check that the model's file is sound"
        )

    def _draw_fitted(self, request: DrawRequest, on_step: Callable[[], None]) -> list[Drawing]:
        model = self._tiers.loaded(request.model)
        embeddings = self._embedding_files(request)
        is_distilled = self._is_distilled(request)

        def draw(saving: Saving) -> list[Drawing]:
            return model.draw(request, on_step, self.run_step, embeddings, is_distilled, saving)

        return self._fitter.draw(model, request, draw)

    def _embedding_files(self, request: DrawRequest) -> EmbeddingFiles:
        files = self._library.embeddings
        if missing := set(request.embeddings) - files.keys():
            raise CannotLoad(f"the embedding {min(missing)!r} is no longer there")
        return {name: (files[name].path, files[name].stamp) for name in request.embeddings}

    def _is_distilled(self, request: DrawRequest) -> bool:
        """Whether the model, or one of the request's LoRAs, was made for a few steps.

        Only names say so of a LoRA, and they can mislead. So the request must have few steps too.
        """
        loras = (self._library.loras.get(lora.name) for lora in request.loras)
        if request.steps <= _MAX_FEW_STEPS and any(file and file.info.distilled for file in loras):
            return True
        file = self._library.models.get(request.model)
        return bool(file and file.metadata and file.metadata.distilled)

    def _overflows_in_float16(self, name: str, on_step: Callable[[], None]) -> bool:
        """Whether even a plain request overflows, as on a GTX 16 card.

        If not, one request's wild weights must not slow the model down for all the others.
        """
        file = self._library.models.get(name)
        model = self._tiers.loaded(name)
        if not file or model.dtype != torch.float16:
            return False
        plain = default_request(name, file.info)._replace(steps=1)
        try:
            self._fitter.draw(
                model, plain, lambda saving: model.draw(plain, on_step, saving=saving)
            )
        except DenoiserOverflow:
            return True
        return False

    def _reload_in_float32(self, request: DrawRequest) -> None:
        name = request.model
        self._catalog.require_float32(self._tiers.loaded(name).stamp)
        self._tiers.free([name])
        try:
            self.load(request, self.memory_state())
        except CannotLoad as error:
            raise CannotLoad(f"{name} overflows in float16 here; in float32, {error}") from None
