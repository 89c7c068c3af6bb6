"""Which models are on the device and which are cached, and moving them between the two."""

import math
import threading
from collections.abc import Callable, Collection

from amco_ray.core.cost import Shape
from amco_ray.core.memory import MemoryState
from amco_ray.service.worker import host_ram
from amco_ray.service.worker.backends.diffusion import devices
from amco_ray.service.worker.backends.diffusion.budget import MemoryBudget
from amco_ray.service.worker.backends.diffusion.catalog import Catalog
from amco_ray.service.worker.backends.diffusion.model import LoadedModel


class ModelTiers:
    """The models in a worker's memory: the loaded ones, which may draw, and the cached ones.

    A loaded model is on the device, unless it is offloaded. Only the drawing thread changes which
    are loaded. The lock is never held while weights move, so no thread waits long for it.
    """

    def __init__(self, catalog: Catalog, budget: MemoryBudget, device: str) -> None:
        self._catalog = catalog
        self._budget = budget
        self._device = device
        self._lock = threading.RLock()
        # In both, the least recently used comes first.
        self._loaded: dict[str, LoadedModel] = {}
        self._cached: dict[str, LoadedModel] = {}
        self._loras_in_use: set[tuple[str, str]] = set()

    def state(self) -> MemoryState:
        with self._lock:
            models = self._cached | self._loaded
            loras = [(name, lora) for name in models for lora in tuple(models[name].loras.stamps)]
            return MemoryState(tuple(self._loaded), tuple(loras), cached=tuple(self._cached))

    def loaded(self, name: str) -> LoadedModel:
        return self._loaded[name]

    def is_loaded(self, name: str) -> bool:
        return name in self._loaded

    def find(self, name: str) -> LoadedModel | None:
        with self._lock:
            return self._loaded.get(name) or self._cached.get(name)

    def is_outdated(self, name: str) -> bool:
        """Whether the model is in memory, and its file has changed since it was read."""
        file = self._catalog.library.models.get(name)
        model = self.find(name)
        return bool(file and model and model.stamp != file.stamp)

    def device_bytes(self) -> int:
        """The size of the weights that are on the device."""
        return sum(model.nbytes for model in self._all_models() if self._takes_device_memory(model))

    def host_bytes(self) -> int:
        """The size of the weights that are in the host's RAM."""
        return sum(model.nbytes for model in self._all_models() if self._takes_host_ram(model))

    # What the drawing thread does.

    def protect_loras(self, shape: Shape) -> None:
        """From now on, the reading thread leaves the shape's LoRAs alone."""
        with self._lock:
            self._loras_in_use = {(shape.model, lora) for lora in shape.loras}

    def claim(self, name: str) -> bool:
        """Count a model as loaded, so that no read frees it. False if it is not in memory."""
        with self._lock:
            if model := self._cached.pop(name, None) or self._loaded.get(name):
                self.add_loaded(model)
            return model is not None

    def add_loaded(self, model: LoadedModel) -> None:
        """Count a model as loaded, and as the most recently used."""
        with self._lock:
            others = {name: other for name, other in self._loaded.items() if name != model.name}
            self._loaded = others | {model.name: model}

    def keep_only(self, keep: MemoryState, needed_model: str) -> None:
        """Cache or free the other models, as `keep` says."""
        leaving = [name for name in self._loaded if name not in (*keep.models, needed_model)]
        to_cache = [name for name in leaving if name in keep.cached and self._can_cache(name)]
        self._free_cached(lambda name: name not in (*keep.models, *keep.cached))
        self.free([name for name in leaving if name not in to_cache])
        for name in to_cache:
            self._move_to_cache(name)
        self._detach_loras_except(keep.loras)

    def evict_another(self, needed_model: str) -> bool:
        """Take the least recently used other model off the device. False if there is none."""
        if self._budget.is_one_memory:  # where caching it would free nothing
            return self.free_host_ram(needed_model)
        for name in self._other_loaded(needed_model, self._takes_device_memory):
            if self._can_cache(name) and self._cache_has_room_for(name):
                self._move_to_cache(name)
            else:
                self.free([name])
            return True
        return False

    def free_host_ram(self, needed_model: str) -> bool:
        """Free one model's worth of RAM, a loaded one's if need be. False if there is none."""
        if self.shrink_cache():
            return True
        others = self._other_loaded(needed_model, self._takes_host_ram)
        self.free(others[:1])
        return bool(others)

    def free(self, names: Collection[str]) -> None:
        with self._lock:
            for name in names:
                self._loaded.pop(name, None)
                self._cached.pop(name, None)
        if names:
            devices.release_memory(self._device)

    # What any thread may do. None of it touches the device.

    def add_cached(self, model: LoadedModel) -> None:
        with self._lock:
            if model.name not in self._loaded:
                self._cached[model.name] = model

    def keep_only_cached(self, keep: MemoryState) -> None:
        """Free the cached models and the LoRAs that are not in `keep`."""
        wanted = (*keep.models, *keep.cached)
        self._free_cached(lambda name: name not in wanted or self.is_outdated(name))
        self._detach_loras_except(keep.loras)

    def is_in_use(self, model: str, lora: str) -> bool:
        return (model, lora) in self._loras_in_use

    def trim(self) -> None:
        """Free the cached models whose files have changed or gone, and others if RAM is short."""
        files = self._catalog.library.models
        self._free_cached(lambda name: name not in files or self.is_outdated(name))
        while host_ram.read_host_ram().spare_bytes < 0 and self.shrink_cache():
            pass

    def shrink_cache(self) -> bool:
        """Free a cached model, or else a loaded one's copy in the host. False if there is none."""
        with self._lock:
            least_recent = next(iter(self._cached), None)
        if least_recent is not None:
            self._free_cached(lambda name: name == least_recent)
            return True
        if any(model.placement.drop_host_copy() for model in self._all_models()):
            devices.release_memory("cpu")
            return True
        return False

    # Steps that the methods above share.

    def _all_models(self) -> list[LoadedModel]:
        with self._lock:
            return [*self._cached.values(), *self._loaded.values()]

    def _other_loaded(
        self, needed_model: str, is_wanted: Callable[[LoadedModel], bool]
    ) -> list[str]:
        return [
            name
            for name, model in self._loaded.items()
            if name != needed_model and is_wanted(model)
        ]

    def _takes_device_memory(self, model: LoadedModel) -> bool:
        return self._budget.is_one_memory or model.placement.is_on_device

    def _takes_host_ram(self, model: LoadedModel) -> bool:
        placement = model.placement
        return self._budget.is_one_memory or placement.has_host_copy or not placement.is_on_device

    def _can_cache(self, name: str) -> bool:
        """A model whose copy in the host's RAM has been dropped needs room for a new one."""
        if self._budget.max_cached == 0 or self.is_outdated(name):
            return False
        model = self._loaded[name]
        if self._takes_host_ram(model):
            return True
        return model.nbytes <= host_ram.read_host_ram().spare_bytes

    def _cache_has_room_for(self, name: str) -> bool:
        with self._lock:
            sizes = [model.nbytes for model in (*self._cached.values(), self._loaded[name])]
        room_bytes = self._budget.rooms(self._catalog.usable_sizes()).cache_bytes
        return len(sizes) <= (self._budget.max_cached or math.inf) and sum(sizes) <= room_bytes

    def _move_to_cache(self, name: str) -> None:
        self._loaded[name].prepare_for_cache()
        with self._lock:
            self._cached[name] = self._loaded.pop(name)
        devices.empty_cache(self._device)

    def _free_cached(self, is_unwanted: Callable[[str], bool]) -> None:
        with self._lock:
            names = [name for name in self._cached if is_unwanted(name)]
            for name in names:
                del self._cached[name]
        if names:
            devices.release_memory("cpu")

    def _detach_loras_except(self, kept: Collection[tuple[str, str]]) -> None:
        with self._lock:
            models = self._cached | self._loaded
            for name, lora in set(self.state().loras) - set(kept) - self._loras_in_use:
                models[name].loras.detach(lora)
