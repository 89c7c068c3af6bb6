"""All that one node has, kept up to date as files come and go."""

import threading
import time
from collections.abc import Callable
from pathlib import Path
from typing import NamedTuple

from amco_ray.assets import DEMO_LORAS, DEMO_MODEL
from amco_ray.errors import UserError
from amco_ray.files.settings import read_settings, validate
from amco_ray.service.config import ModelSettings, NodeConfig, ServiceConfig
from amco_ray.service.messages import LoraInfo, ModelInfo
from amco_ray.service.worker.library.finding import (
    INDEX,
    LORA_FOLDER_FILE,
    Shapes,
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

SIDECAR = ".amco.yaml"
_DOUBT_S = 120  # after which a file that failed to load gets another try


class Model(NamedTuple):
    stamp: object
    info: ModelInfo
    facts: ModelMetadata | None = None


class LoraFile(NamedTuple):
    stamp: object
    info: LoraInfo
    path: Path


class Library:
    """`models` and `loras` are replaced whole, so any thread may read them."""

    def __init__(
        self,
        config: ServiceConfig,
        node: NodeConfig,
        from_hub: Callable[[str], Path],
        hub_configs: Callable[[Shapes, bool], Path | None],
    ) -> None:
        """The hub is asked only now. Later, `hub_configs` is told to look in its cache alone."""
        self._config, self._node, self._hub_configs = config, node, hub_configs
        for folder in (node.models_dir, node.loras_dir):
            if folder and not folder.is_dir():
                raise UserError(f"there is no folder {folder}")
        self.chosen: dict[str, Path] = {}
        """The one that the operator named, if outside the folder. It alone may be pickled."""
        self.default = self._choose(from_hub)
        self._loras_dir = node.loras_dir or (
            DEMO_LORAS if DEMO_MODEL in self.chosen.values() else None
        )
        self.models: dict[str, Model] = {}
        self.loras: dict[str, LoraFile] = {}
        self._failures: dict[object, tuple[float, str]] = {}
        self._scanning = threading.Lock()
        self.scan(download=True)

    def _choose(self, from_hub: Callable[[str], Path]) -> str | None:
        listed, model = find_weights(self._node.models_dir, INDEX), self._config.model
        if not model and self._node.models_dir:
            return None
        path = Path(model or DEMO_MODEL)
        for name, own in listed.items():
            if model in (name, own.name, self._within(own)) or own.resolve() == path.resolve():
                return name
        if model and not path.exists():
            if path.is_absolute() or model.startswith(".") or path.suffix == ".safetensors":
                raise UserError("there is no such file or folder")
            self.chosen = {model: from_hub(model)}
        else:
            self.chosen = {path.name: path}
        return next(iter(self.chosen))

    def fail(self, file: Model | LoraFile, problem: str) -> None:
        self._failures[file.stamp] = (time.monotonic() + _DOUBT_S, problem)

    def problem_of(self, file: Model | LoraFile) -> str:
        until, problem = self._failures.get(file.stamp, (0.0, ""))
        return file.info.problem or (problem if time.monotonic() < until else "")

    def scan(self, download: bool = False) -> None:
        with self._scanning:
            paths = find_weights(self._node.models_dir, INDEX) | self.chosen
            models: dict[str, Model] = {}
            # Folders first, since single files borrow their configs.
            for name, path in sorted(paths.items(), key=lambda pair: pair[1].is_file()):
                stamp, known = stamp_of(path, _sidecar(path)), self.models.get(name)
                fresh = known and known.stamp == stamp and "configs" not in known.info.problem
                models[name] = (
                    known if known and fresh else self._read(name, path, stamp, models, download)
                )
            self.models = dict(sorted(models.items()))
            found = sorted(find_weights(self._loras_dir, LORA_FOLDER_FILE).items())
            self.loras = {name: self._read_lora(name, path) for name, path in found}

    def _read(
        self, name: str, path: Path, stamp: object, others: dict[str, Model], download: bool
    ) -> Model:
        def find_configs(architecture: Architecture, shapes: Shapes) -> Path | None:
            if own.config_dir:
                return path.parent / Path(own.config_dir).expanduser()
            shared = self._config.model_config_dir
            if shared and name == self.default and Path(shared).is_dir():
                return Path(shared)
            folders = [read_folder(Path(shared), "")] if shared and Path(shared).is_dir() else []
            folders += [m.facts for m in others.values() if m.facts and m.facts.path.is_dir()]
            alike = [f for f in folders if f.architecture == architecture and not f.pickled]
            if alike := sorted(alike, key=lambda each: each.distilled):
                return alike[0].configs
            return self._hub_configs(shapes, download)

        within = self._within(path)
        try:
            own = self._settings(name, path)
            facts = (
                read_folder(path, name) if path.is_dir() else read_file(path, name, find_configs)
            )
            if facts.pickled and name not in self.chosen:
                raise UserError("it has weights that are not .safetensors, and those can run code")
        except (UserError, OSError, LookupError, TypeError) as error:
            cause = error if isinstance(error, UserError) else f"its configs are damaged: {error!r}"
            return Model(stamp, ModelInfo(within, problem=str(cause)))
        # The service's own steps and guidance would ruin a distilled model, unless it is the one.
        general = self._config.model_fields_set & {"steps", "guidance_scale"}
        if facts.distilled and self._node.models_dir:
            general = set()
        settings = self._config.model_dump(include=general, exclude_none=True)
        settings |= own.model_dump(exclude={"config_dir"}, exclude_none=True)
        return Model(stamp, facts.info._replace(path=within, **settings), facts)

    def _settings(self, name: str, path: Path) -> ModelSettings:
        """The service file's word comes before the sidecar's."""
        sidecar = _sidecar(path)
        values = read_settings(sidecar, "model") if sidecar.exists() else {}
        if given := self._config.model_settings.get(name):
            values |= given.model_dump(exclude_none=True)
        return validate(ModelSettings, values, sidecar.name)

    def _read_lora(self, name: str, path: Path) -> LoraFile:
        file = path / LORA_FOLDER_FILE if path.is_dir() else path
        stamp, known, problem = stamp_of(file), self.loras.get(name), ""
        if known and known.stamp == stamp:
            return known
        try:
            tensors = read_shapes(file)
            # Anything else would change the model itself, and outlast the request.
            plain = (
                "lora_down",
                "lora_up",
                "lora_A",
                "lora_B",
                ".lora.",
                "lora_linear",
                "alpha",
                "dora",
            )
            if not tensors or not all(any(part in key for part in plain) for key in tensors):
                problem = (
                    "it is no plain LoRA; checkpoints, LoHa and LoKr files cannot be used as one"
                )
        except UserError as error:
            problem = str(error)
        assert self._loras_dir
        return LoraFile(stamp, LoraInfo(_shown(path, self._loras_dir), problem), file)

    def _within(self, path: Path) -> str:
        return _shown(path, self._node.models_dir)


def _shown(path: Path, folder: Path | None) -> str:
    """Clients learn no more of the node's disk than this."""
    within = (
        path.relative_to(folder).as_posix() if folder and path.is_relative_to(folder) else path.name
    )
    return within.encode(errors="replace").decode()


def _sidecar(path: Path) -> Path:
    return path.with_name((path.name if path.is_dir() else path.stem) + SIDECAR)
