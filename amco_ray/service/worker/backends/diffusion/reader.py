"""Reading a model into the host's RAM: for a batch that waits, or ahead of one."""

import contextlib
import threading
import time
from collections.abc import Callable
from typing import NoReturn

from amco_ray.core.cost import Shape
from amco_ray.core.memory import MemoryState
from amco_ray.service.profiles import vae_file
from amco_ray.service.worker import host_ram
from amco_ray.service.worker.backends.diffusion import attaching, devices
from amco_ray.service.worker.backends.diffusion.budget import WEIGHTS_SHARE, MemoryBudget
from amco_ray.service.worker.backends.diffusion.catalog import Catalog
from amco_ray.service.worker.backends.diffusion.loading import load_pipeline
from amco_ray.service.worker.backends.diffusion.model import LoadedModel
from amco_ray.service.worker.backends.diffusion.tiers import ModelTiers
from amco_ray.service.worker.backends.protocol import CannotLoad, LoadTimes
from amco_ray.service.worker.library.entries import ModelFile
from amco_ray.service.worker.library.load_failures import problem_from

_RAM_CHECK_S = 0.2  # between two looks at the free RAM, while a model is read ahead


class _GivenUp(BaseException):
    """Carries what `on_progress` raised through the loader, so that no file is blamed for it."""

    def __init__(self, reason: Exception) -> None:
        self.reason = reason


class ModelReader:
    """Reads models from the disk, and sees to it that the host's RAM has room for them."""

    def __init__(
        self, catalog: Catalog, tiers: ModelTiers, budget: MemoryBudget, device: str
    ) -> None:
        self._catalog = catalog
        self._library = catalog.library
        self._tiers = tiers
        self._budget = budget
        self._device = device
        self._reading_ahead = threading.Lock()
        self._ram_is_needed = threading.Event()  # by a batch, so a read ahead must give up

    def refuse(self, file: ModelFile, problem: str) -> NoReturn:
        """Raise CannotLoad, and keep the model out of plans for a while."""
        self._library.record_load_failure(file, problem)
        raise CannotLoad(f"the model {file.info.path!r} cannot be loaded: {problem}")

    # For a batch that waits, on the drawing thread.

    def loadable_file(self, name: str) -> ModelFile:
        """The model's file. Raises CannotLoad, with nothing freed, if it cannot fit even alone."""
        file = self._usable_file(name)
        if self._shortage(file, self._tiers.host_bytes()):
            self._stop_reading_ahead()
            if shortage := self._shortage(file, self._tiers.host_bytes()):
                self.refuse(file, shortage)
        return file

    def read(self, name: str, file: ModelFile) -> LoadedModel:
        """Read a model, and free others for as long as RAM runs out."""
        while True:
            self._make_room(name, self._catalog.bytes_of(file))
            if shortage := self._shortage(file):
                self.refuse(file, shortage)
            try:
                return self._build(name, file, lambda: None)
            except Exception as error:
                out_of_memory = devices.is_out_of_memory(error)
                problem = problem_from(error)
            # Only after the `except` block does the error's traceback let go of the tensors.
            devices.release_memory("cpu")
            if not (out_of_memory and self._tiers.free_host_ram(name)):
                self.refuse(file, problem)

    def _make_room(self, name: str, needed_bytes: float) -> None:
        if not self._has_room_for(needed_bytes):
            self._stop_reading_ahead()
        while not self._has_room_for(needed_bytes) and self._tiers.free_host_ram(name):
            pass

    def _stop_reading_ahead(self) -> None:
        self._ram_is_needed.set()
        with self._reading_ahead:
            self._ram_is_needed.clear()

    def _shortage(self, file: ModelFile, freeable_bytes: float = 0.0) -> str:
        """Why the model would not fit. Empty if it would."""
        needed_bytes = self._catalog.bytes_of(file)
        free_bytes = devices.free_bytes(self._device)
        if self._budget.is_one_memory:
            free_bytes += freeable_bytes
        else:  # it is either whole on the device, or offloaded
            host_bytes = host_ram.read_host_ram().free_bytes + freeable_bytes
            free_bytes = max(free_bytes + self._tiers.device_bytes(), host_bytes)
        if needed_bytes <= free_bytes:
            return ""
        return f"it needs {needed_bytes / 1e9:.3g} GB, and {free_bytes / 1e9:.3g} GB are free"

    # Ahead of a batch, on the reading thread.

    def read_ahead(
        self, shape: Shape, keep: MemoryState, on_progress: Callable[[], None]
    ) -> LoadTimes:
        self._tiers.keep_only_cached(keep)
        model_s = None
        model = self._tiers.find(shape.model)
        if model is None:
            started_at = time.monotonic()
            with self._reading_ahead:
                model = self._read_beside_drawing(shape, on_progress)
                self._tiers.add_cached(model)
            model_s = time.monotonic() - started_at
        elif self._tiers.is_outdated(shape.model):  # only a load may replace a loaded model
            return LoadTimes()

        loras_s = []
        for lora in shape.loras:
            on_progress()
            if not self._tiers.is_in_use(shape.model, lora):
                loras_s.append(self._read_lora_ahead(model, lora))
        return LoadTimes(model_s, tuple(lora_s for lora_s in loras_s if lora_s is not None))

    def _read_beside_drawing(self, shape: Shape, on_progress: Callable[[], None]) -> LoadedModel:
        file = self._usable_file(shape.model)
        needed_bytes = self._catalog.bytes_of(file)
        is_short = needed_bytes > host_ram.read_host_ram().spare_bytes
        if self._budget.max_cached == 0 or is_short or not self._has_room_for(needed_bytes):
            raise MemoryError(f"there is no room to read {shape.model} ahead")
        failure: Exception | None
        try:
            model = self._build(shape.model, file, self._watching_ram(on_progress))
        except _GivenUp as given_up:
            failure = given_up.reason.with_traceback(None)
        except Exception as error:
            problem = problem_from(error)
            failure = MemoryError(problem) if devices.is_out_of_memory(error) else None
        else:
            self._read_vae_ahead(model, shape)
            return model
        devices.release_memory("cpu")
        if failure:
            raise failure
        self.refuse(file, problem)

    def _watching_ram(self, on_progress: Callable[[], None]) -> Callable[[], None]:
        """Wrap `on_progress`, so that the read also trims the cache and stops if RAM is short."""
        checked_at = -_RAM_CHECK_S

        def on_progress_with_ram() -> None:
            nonlocal checked_at
            try:
                on_progress()
            except Exception as error:
                raise _GivenUp(error) from None
            if self._ram_is_needed.is_set():
                raise _GivenUp(MemoryError("a batch needs the RAM"))
            if time.monotonic() - checked_at > _RAM_CHECK_S:
                self._tiers.trim()
                checked_at = time.monotonic()
                if host_ram.read_host_ram().spare_bytes < 0:
                    raise _GivenUp(MemoryError("the host is short of RAM"))

        return on_progress_with_ram

    def _read_vae_ahead(self, model: LoadedModel, shape: Shape) -> None:
        """No other thread may have the model yet. The batch's load reports any problem."""
        for name in self._library.vaes:
            if vae_file(name) in shape.other_files:
                with contextlib.suppress(CannotLoad):
                    attaching.attach_vae_or_fall_back(self._library, model, name)

    def _read_lora_ahead(self, model: LoadedModel, name: str) -> float | None:
        if name not in model.loras.stamps and host_ram.read_host_ram().spare_bytes < 0:
            raise MemoryError(f"there is no room to read {name} ahead")
        try:
            return attaching.attach_lora(self._library, model, name)
        except attaching.NoRoomForFile as error:
            raise MemoryError(str(error)) from None

    # For both.

    def _usable_file(self, name: str) -> ModelFile:
        file = self._library.models.get(name)
        if not file:
            raise CannotLoad(f"the model {name!r} is no longer there")
        if problem := self._library.problem_of(file):
            self.refuse(file, problem)
        return file

    def _has_room_for(self, needed_bytes: float) -> bool:
        if self._budget.is_one_memory:  # which must leave room to draw
            return needed_bytes <= WEIGHTS_SHARE * devices.free_bytes(self._device)
        return needed_bytes <= host_ram.read_host_ram().spare_bytes

    def _build(self, name: str, file: ModelFile, on_progress: Callable[[], None]) -> LoadedModel:
        assert file.metadata
        dtype = self._catalog.dtype_for(file)
        pipeline = load_pipeline(file.metadata, self._device, dtype, on_progress)
        return LoadedModel(
            name=name,
            pipeline=pipeline,
            family=file.metadata.family,
            stamp=file.stamp,
            nbytes=self._catalog.bytes_of(file),
            device=self._device,
        )
