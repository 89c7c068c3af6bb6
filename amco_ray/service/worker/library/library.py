"""The list of one node's models and LoRAs, kept up to date as files come and go."""

import threading
import time
from collections.abc import Callable, Iterable
from pathlib import Path
from typing import Any, NamedTuple

from amco_ray.assets import DEMO_LORAS, DEMO_MODEL
from amco_ray.errors import UserError
from amco_ray.files.settings import read_settings, validate
from amco_ray.service.config import ModelSettings, NodeConfig, ServiceConfig
from amco_ray.service.messages import LoraInfo, ModelInfo
from amco_ray.service.worker.library.finding import (
    LORA_FOLDER_FILE,
    MODEL_FOLDER_FILE,
    FileStamp,
    TensorShapes,
    find_weights,
    read_shapes,
    stamp_of,
)
from amco_ray.service.worker.library.metadata import (
    Architecture,
    ModelMetadata,
    read_file,
    read_folder,
)
from amco_ray.service.worker.sendable import sendable_text

SIDECAR_SUFFIX = ".amco.yaml"
_RETRY_LOAD_S = 120  # after which a file that failed to load gets another try
# A tensor with none of these in its name would change the model itself, and outlast the request.
_PLAIN_LORA_MARKERS = (
    "lora_down",
    "lora_up",
    "lora_A",
    "lora_B",
    ".lora.",
    "lora_linear",
    "alpha",
    "dora",
)


class ModelFile(NamedTuple):
    """A model on the disk, as a single file or a diffusers folder."""

    stamp: FileStamp
    info: ModelInfo
    metadata: ModelMetadata | None = None
    """None if it cannot be used. Then `info.problem` says why."""


class LoraFile(NamedTuple):
    """A LoRA on the disk."""

    stamp: FileStamp
    info: LoraInfo
    path: Path


class _LoadFailure(NamedTuple):
    """Why a file would not load, and when it may be tried again."""

    problem: str
    retry_at: float


class ModelLibrary:
    """The models and LoRAs on one node's disk.

    A scan replaces `models` and `loras` whole, so any thread may read them.
    """

    def __init__(
        self,
        config: ServiceConfig,
        node: NodeConfig,
        download_model: Callable[[str], Path],
        find_hub_configs: Callable[[TensorShapes, bool], Path | None],
    ) -> None:
        """The Hub is asked only now. Later scans tell `find_hub_configs` to use its cache alone."""
        self._config = config
        self._node = node
        self._find_hub_configs = find_hub_configs
        for folder in (node.models_dir, node.loras_dir):
            if folder and not folder.is_dir():
                raise UserError(f"there is no folder {folder}")

        # The model that the operator named, if it is outside the folder. It alone may be pickled.
        self._outside_model: dict[str, Path] = {}
        self.default_model = self._default_in_folder()
        if self.default_model is None and (config.model or not node.models_dir):
            self.default_model, path = self._default_outside_folder(download_model)
            self._outside_model = {self.default_model: path}

        self._loras_dir = node.loras_dir
        if not node.loras_dir and DEMO_MODEL in self._outside_model.values():
            self._loras_dir = DEMO_LORAS
        self.models: dict[str, ModelFile] = {}
        self.loras: dict[str, LoraFile] = {}
        self._load_failures: dict[FileStamp, _LoadFailure] = {}
        self._scan_lock = threading.Lock()
        self.scan(download=True)

    def scan(self, download: bool = False) -> None:
        """Read the files that are new or have changed, and forget those that have gone."""
        with self._scan_lock:
            self.models = self._scan_models(download)
            lora_paths = sorted(find_weights(self._loras_dir, LORA_FOLDER_FILE).items())
            self.loras = {name: self._read_lora(name, path) for name, path in lora_paths}

    def record_load_failure(self, file: ModelFile | LoraFile, problem: str) -> None:
        self._load_failures[file.stamp] = _LoadFailure(problem, time.monotonic() + _RETRY_LOAD_S)

    def problem_of(self, file: ModelFile | LoraFile) -> str:
        """Why it cannot be used now. Empty if it can."""
        if file.info.problem:
            return file.info.problem
        failure = self._load_failures.get(file.stamp)
        if failure and time.monotonic() < failure.retry_at:
            return failure.problem
        return ""

    # The default model.

    def _default_in_folder(self) -> str | None:
        """The name of the operator's model, if that is one of the folder's."""
        wanted = self._config.model
        if not wanted:
            return None
        for name, path in find_weights(self._node.models_dir, MODEL_FOLDER_FILE).items():
            spellings = (name, path.name, _public_path(path, self._node.models_dir))
            if wanted in spellings or path.resolve() == Path(wanted).resolve():
                return name
        return None

    def _default_outside_folder(self, download_model: Callable[[str], Path]) -> tuple[str, Path]:
        """The name and path of the operator's model, or else of the demo model."""
        wanted = self._config.model
        path = Path(wanted or DEMO_MODEL)
        if not wanted or path.exists():
            return sendable_text(path.name), path
        if path.is_absolute() or wanted.startswith(".") or path.suffix == ".safetensors":
            raise UserError("there is no such file or folder")
        return sendable_text(wanted), download_model(wanted)

    # Models.

    def _scan_models(self, download: bool) -> dict[str, ModelFile]:
        paths = find_weights(self._node.models_dir, MODEL_FOLDER_FILE) | self._outside_model
        models: dict[str, ModelFile] = {}
        # Folders first, since single files borrow their configs.
        for name in sorted(paths, key=lambda name: paths[name].is_file()):
            path = paths[name]
            stamp = stamp_of(path, _sidecar_path(path))
            known = self.models.get(name)
            # A file that lacked configs may find them now, though it has not changed itself.
            if known and known.stamp == stamp and "configs" not in known.info.problem:
                models[name] = known
            else:
                models[name] = self._read_model(name, path, stamp, models.values(), download)
        return dict(sorted(models.items()))

    def _read_model(
        self, name: str, path: Path, stamp: FileStamp, others: Iterable[ModelFile], download: bool
    ) -> ModelFile:
        def find_config_dir(architecture: Architecture, shapes: TensorShapes) -> Path | None:
            if settings.config_dir:
                return path.parent / Path(settings.config_dir).expanduser()
            on_disk = self._config_dir_on_disk(name, architecture, others)
            return on_disk or self._find_hub_configs(shapes, download)

        public_path = _public_path(path, self._node.models_dir)
        try:
            settings = self._read_settings(name, path)
            if path.is_dir():
                metadata = read_folder(path, name)
            else:
                metadata = read_file(path, name, find_config_dir)
            if metadata.pickled and name not in self._outside_model:
                raise UserError("it has weights that are not .safetensors, and those can run code")
        except (UserError, OSError, LookupError, TypeError) as error:
            cause = error if isinstance(error, UserError) else f"its configs are damaged: {error!r}"
            return ModelFile(stamp, ModelInfo(public_path, problem=str(cause)))
        info = metadata.info._replace(path=public_path, **self._overrides(metadata, settings))
        return ModelFile(stamp, info, metadata)

    def _config_dir_on_disk(
        self, name: str, architecture: Architecture, others: Iterable[ModelFile]
    ) -> Path | None:
        """A diffusers folder whose configs suit a single file; if possible, not a distilled one."""
        folders = []
        shared_dir = self._config.model_config_dir
        if shared_dir and Path(shared_dir).is_dir():
            if name == self.default_model:
                return Path(shared_dir)
            folders.append(read_folder(Path(shared_dir), ""))
        for other in others:
            if other.metadata and other.metadata.path.is_dir():
                folders.append(other.metadata)
        suitable = [
            folder
            for folder in folders
            if folder.architecture == architecture and not folder.pickled
        ]
        if not suitable:
            return None
        return min(suitable, key=lambda folder: folder.distilled).config_dir

    def _read_settings(self, name: str, path: Path) -> ModelSettings:
        """One model's settings. Those in the service file override those in its sidecar."""
        sidecar = _sidecar_path(path)
        values = read_settings(sidecar, "model") if sidecar.exists() else {}
        if from_service_file := self._config.model_settings.get(name):
            values |= from_service_file.model_dump(exclude_none=True)
        return validate(ModelSettings, values, sidecar.name)

    def _overrides(self, metadata: ModelMetadata, settings: ModelSettings) -> dict[str, Any]:
        """The fields of a model's info that settings replace."""
        overrides = {}
        # The service's steps and guidance would ruin a distilled model, unless it is the only one.
        if not (metadata.distilled and self._node.models_dir):
            service_wide = self._config.model_fields_set & {"steps", "guidance_scale"}
            overrides = self._config.model_dump(include=service_wide, exclude_none=True)
        return overrides | settings.model_dump(exclude={"config_dir"}, exclude_none=True)

    # LoRAs.

    def _read_lora(self, name: str, path: Path) -> LoraFile:
        file = path / LORA_FOLDER_FILE if path.is_dir() else path
        stamp = stamp_of(file)
        known = self.loras.get(name)
        if known and known.stamp == stamp:
            return known
        info = LoraInfo(_public_path(path, self._loras_dir), _problem_of_lora(file))
        return LoraFile(stamp, info, file)


def _problem_of_lora(file: Path) -> str:
    try:
        tensors = read_shapes(file)
    except UserError as error:
        return str(error)
    if tensors and all(any(marker in name for marker in _PLAIN_LORA_MARKERS) for name in tensors):
        return ""
    return "it is no plain LoRA; checkpoints, LoHa and LoKr files cannot be used as one"


def _public_path(path: Path, folder: Path | None) -> str:
    """The path within its folder. Clients learn no more of the node's disk than this."""
    shown = path.name
    if folder and path.is_relative_to(folder):
        shown = path.relative_to(folder).as_posix()
    return sendable_text(shown)


def _sidecar_path(model_path: Path) -> Path:
    stem = model_path.name if model_path.is_dir() else model_path.stem
    return model_path.with_name(stem + SIDECAR_SUFFIX)
