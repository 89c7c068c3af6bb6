"""Trying one node's models, through the backend that its worker would have."""

import contextlib
import time
from collections.abc import Callable

from amco_ray.core.memory import MemoryState
from amco_ray.doctor.findings import Fault, ModelList, Performance
from amco_ray.runtime.imports import quick_imports
from amco_ray.service.config import NodeConfig
from amco_ray.service.messages import DeploymentSpec, DrawRequest, default_request
from amco_ray.service.profiles import FileInfo, LoraInfo
from amco_ray.service.server_client import ServerUnavailable
from amco_ray.service.worker.backends.protocol import Backend, CannotLoad, Drawing, LoadTimes
from amco_ray.service.worker.backends.remote.backend import RemoteBackend
from amco_ray.service.worker.calibration import fresh_seeds

_WHOLE_PICTURE_S = 20.0  # a picture that would take longer is timed by a few of its steps
_FEW_STEPS = 3


class NodeTrial:
    """Lists, loads and times one node's models. It runs in a `ChildProcess`.

    Call `list_models` first, then `start`, and then `try_model` for each model.
    """

    _backend: Backend

    def __init__(
        self, on_progress: Callable[[str], None], spec: DeploymentSpec, node: NodeConfig
    ) -> None:
        self._on_progress = on_progress
        self._spec = spec
        self._node = node
        self._first_load_s: dict[str, float | None] = {}

    def list_models(self) -> ModelList:
        """List the models without loading any, so that a crash in a load cannot lose the list."""
        self._on_progress("importing")
        if self._node.remote:
            return self._list_server()
        with quick_imports():  # `start` needs this, and has a shorter time limit
            import amco_ray.service.deploy.worker_replica  # noqa: F401
        if self._node.emulate:
            self.start(first_model=None)
            return ModelList(tuple(self._backend.profile.models), unusable={}, unusable_files={})
        return self._list_folders()

    def start(self, first_model: str | None) -> str:
        """Build the backend, which loads a model if it is a local one. Returns its device.

        `first_model` replaces the model with which the node's worker would start.
        """
        if self._node.remote:
            self._start_remote()
        else:
            self._start_local(first_model)
        return self._backend.profile.device

    def try_model(self, name: str) -> Performance | Fault:
        """Load the model with no other beside it, and draw a picture at its defaults."""
        self._on_progress("loading")
        load_s = self._load(name).model_s
        request = self._default_request(name)
        self._reset_gpu_peak()
        try:
            # The warm-up also finds any memory savings, and has a ComfyUI server load the model.
            _, warm_up = self._draw(request._replace(steps=1))
            image_s, drawing, is_estimate = self._time_picture(request)
        finally:
            if self._node.remote:  # a rescan removes our prompts from the server
                with contextlib.suppress(ServerUnavailable):
                    self._backend.rescan()
        if warm_up.server_times:
            load_s = warm_up.server_times.model_s or None
        if not drawing.flagged and drawing.image.convert("RGB").getbbox() is None:
            return Fault("black", "its picture is all black")
        info = self._backend.profile.models[name]
        is_real = not (self._node.remote or self._node.emulate)
        return Performance(
            family=info.family,
            size=drawing.image.size,
            steps=None if "steps" in (request.left_to_workflow or ()) else request.steps,
            load_s=self._first_load_s.pop(name, load_s),
            image_s=image_s,
            is_estimate=is_estimate,
            weights_bytes=info.memory_bytes if is_real else None,
            peak_gpu_bytes=self._gpu_peak(),
            memory_savings=info.memory_savings,
            warnings=drawing.warnings,
        )

    def select_on_server(self, name: str) -> None:
        """Have the remote server load a model. This needs no other call before it."""
        self._on_progress("loading")
        self._start_remote()
        self._load(name)

    # Listing.

    def _list_server(self) -> ModelList:
        self._on_progress("asking the server for its models")
        self._backend = RemoteBackend(self._spec.config, self._node)
        try:
            self._backend.rescan()
        except ServerUnavailable:
            if not self._backend.profile.models:  # or else their problems say more
                raise
        profile = self._backend.profile
        selected = next(iter(self._backend.memory_state().models), "")
        usable = [name for name, info in profile.models.items() if not info.problem]
        return ModelList(
            usable=tuple(sorted(usable, key=lambda name: name != selected)),
            unusable={name: info.problem for name, info in profile.models.items() if info.problem},
            unusable_files={},
            server_kind=profile.server,
            selected_on_server=selected,
        )

    def _list_folders(self) -> ModelList:
        with quick_imports():
            from amco_ray.service.worker.backends.diffusion import backend, devices, loading  # noqa: F401
            from amco_ray.service.worker.library.library import ModelLibrary

        config = self._spec.config
        self._on_progress("opening the device")
        devices.choose_device(self._node.device or config.device)
        self._on_progress("finding or downloading the models")
        library = ModelLibrary(config, self._node, loading.download_model, loading.find_hub_configs)
        problems = {name: file.info.problem for name, file in library.models.items()}
        usable = [name for name, problem in problems.items() if not problem]
        other_files: list[LoraInfo | FileInfo] = [
            *(file.info for file in library.loras.values()),
            *(file.info for file in (*library.vaes.values(), *library.embeddings.values())),
        ]
        return ModelList(
            usable=tuple(sorted(usable, key=lambda name: name != library.default_model)),
            unusable={name: problem for name, problem in problems.items() if problem},
            unusable_files={info.path: info.problem for info in other_files if info.problem},
            first=library.default_model or next(iter(usable), ""),
        )

    # Starting.

    def _start_remote(self) -> None:
        self._backend = RemoteBackend(self._spec.config, self._node)
        self._backend.rescan()

    def _start_local(self, first_model: str | None) -> None:
        from amco_ray.service.deploy.worker_replica import load_backend

        spec = self._spec
        if first_model:
            spec = spec._replace(config=spec.config.model_copy(update={"model": first_model}))
        self._on_progress("loading")
        self._backend = load_backend(spec, self._node)
        # A backend tells the time of its first load only if that model is asked for first.
        for name in self._backend.memory_state().models:
            self._first_load_s[name] = self._load(name).model_s

    # Loading and drawing.

    def _default_request(self, name: str) -> DrawRequest:
        info = self._backend.profile.models.get(name)
        if not info:
            raise CannotLoad("it is no longer there")
        return default_request(name, info)._replace(vae=info.vae, clip_skip=info.clip_skip)

    def _load(self, name: str) -> LoadTimes:
        return self._backend.load(self._default_request(name), MemoryState((name,)))

    def _time_picture(self, request: DrawRequest) -> tuple[float, Drawing, bool]:
        """The picture's time, the last drawing, and whether that time is an estimate."""
        if request.steps > 2 * _FEW_STEPS:
            one_step_s, _ = self._draw(request._replace(steps=1))
            few_steps_s, drawing = self._draw(request._replace(steps=_FEW_STEPS))
            step_s = (few_steps_s - one_step_s) / (_FEW_STEPS - 1)
            estimate_s = one_step_s + (request.steps - 1) * step_s
            if estimate_s > _WHOLE_PICTURE_S:
                return estimate_s, drawing, True
        image_s, drawing = self._draw(request)
        return image_s, drawing, False

    def _draw(self, request: DrawRequest) -> tuple[float, Drawing]:
        """Draw and time one picture. If memory ran out on the way, time a second try instead."""
        seconds, drawing = self._draw_once(request)
        return self._draw_once(request) if drawing.ran_out_of_memory else (seconds, drawing)

    def _draw_once(self, request: DrawRequest) -> tuple[float, Drawing]:
        self._on_progress("drawing")
        if self._node.remote:
            request = request._replace(seeds=fresh_seeds(1))
        started_at = time.monotonic()
        (drawing,) = self._backend.draw(request, lambda: self._on_progress("drawing"))
        waited_s = drawing.server_times.waited_s if drawing.server_times else 0.0
        return time.monotonic() - started_at - waited_s, drawing

    # The GPU's memory.

    @property
    def _device(self) -> str:
        """Such as "cuda:0". A profile gives the dtype after it, as in "cuda:0 float16"."""
        return self._backend.profile.device.split()[0]

    def _reset_gpu_peak(self) -> None:
        if self._device.startswith("cuda"):
            import torch

            torch.cuda.reset_peak_memory_stats(self._device)

    def _gpu_peak(self) -> int | None:
        if not self._device.startswith(("cuda", "mps")):
            return None
        import torch

        if self._device == "mps":  # it keeps no peak, but this counts its cache of freed blocks too
            return torch.mps.driver_allocated_memory()
        return torch.cuda.max_memory_reserved(self._device)
