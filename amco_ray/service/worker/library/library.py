"""The list of one node's models and other weights, kept up to date as files come and go."""

import contextlib
import threading
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple

from amco_ray.assets import DEMO_LORAS, DEMO_MODEL
from amco_ray.errors import UserError
from amco_ray.files.settings import read_settings, validate
from amco_ray.service.config import ModelSettings, NodeConfig, ServiceConfig
from amco_ray.service.profiles import FileInfo, LoraInfo, ModelInfo
from amco_ray.service.worker.library import families, finding
from amco_ray.service.worker.library.borrowing import FindHubConfigs, Lenders
from amco_ray.service.worker.library.checkpoint import read_checkpoint, read_yaml_prediction_type
from amco_ray.service.worker.library.diffusers_folder import DiffusersFolder
from amco_ray.service.worker.library.file_cache import FileCache
from amco_ray.service.worker.library.finding import FileKind, FileStamp, Found
from amco_ray.service.worker.library.folders import Folders, NodeFiles, find_files, folders_of
from amco_ray.service.worker.library.metadata import ModelMetadata, describe_file, describe_folder
from amco_ray.service.worker.library.small_files import check_embedding, read_lora, read_vae
from amco_ray.service.worker.sendable import sendable_text

SIDECAR_SUFFIX = ".amco.yaml"
_RETRY_LOAD_S = 120  # after which a file that failed to load gets another try


class ModelFile(NamedTuple):
    """A model on the disk, as a single file or a diffusers folder."""

    stamp: FileStamp
    """It covers what the model borrows, too."""
    info: ModelInfo
    metadata: ModelMetadata | None = None
    """None if it cannot be used. Then `info.problem` says why."""
    namesake_vae: str | None = None
    """The VAE that is its default only for being named after it. It can draw without that one."""


class LoraFile(NamedTuple):
    """A LoRA on the disk."""

    stamp: FileStamp
    info: LoraInfo
    path: Path


class SmallFile(NamedTuple):
    """A VAE or an embedding on the disk. It may be a pickle."""

    stamp: FileStamp
    info: FileInfo
    path: Path


class _LoadFailure(NamedTuple):
    """Why a file would not load, and when it may be tried again."""

    problem: str
    retry_at: float


class ModelLibrary:
    """The models, LoRAs, VAEs and embeddings on one node's disk.

    A scan replaces each of the four lists whole, so any thread may read them.
    """

    def __init__(
        self,
        config: ServiceConfig,
        node: NodeConfig,
        download_model: Callable[[str], Path],
        find_hub_configs: FindHubConfigs,
    ) -> None:
        """The Hub is asked only now. Later scans tell `find_hub_configs` to use its cache alone."""
        self._config = config
        self._node = node
        self._find_hub_configs = find_hub_configs
        self._cache = FileCache()
        for folder in (node.models_dir, node.loras_dir, node.vaes_dir, node.embeddings_dir):
            if folder and not folder.is_dir():
                raise UserError(f"there is no folder {folder}")

        # The model that the operator named, if it is outside the folder. It alone may be pickled.
        self._outside_model: dict[str, Found] = {}
        self.default_model = self._default_in_folder()
        if self.default_model is None and (config.model or not node.models_dir):
            self.default_model, path = self._default_outside_folder(download_model)
            found = Found(path, sendable_text(path.name), path.is_dir())
            self._outside_model = {self.default_model: found}

        self.models: dict[str, ModelFile] = {}
        self.loras: dict[str, LoraFile] = {}
        self.vaes: dict[str, SmallFile] = {}
        self.embeddings: dict[str, SmallFile] = {}
        # By folder and lower-case stem.
        self._vae_names: dict[tuple[Path | None, str], list[str]] = {}
        self._load_failures: dict[FileStamp, _LoadFailure] = {}
        self._scan_lock = threading.Lock()
        self.scan(download=True)

    def scan(self, download: bool = False) -> None:
        """Read the files that are new or have changed, and forget those that have gone."""
        with self._scan_lock:
            self._cache.start_scan()
            folders = self._folders()
            files = self._find_files(folders)
            self.loras = {
                name: self._read_lora(name, files.loras[name]) for name in sorted(files.loras)
            }
            self.vaes = self._read_small_files(files.vaes, finding.VAES, read_vae)
            self._index_vaes(folders)
            self.embeddings = self._read_small_files(
                files.embeddings, finding.EMBEDDINGS, check_embedding
            )
            lenders = self._lenders(files, folders, download)
            self.models = {
                name: self._read_model(name, files.models[name], lenders)
                for name in sorted(files.models)
            }

    def record_load_failure(self, file: ModelFile | LoraFile | SmallFile, problem: str) -> None:
        """A problem that a scan found needs no record, and must not outlast its cause."""
        if not file.info.problem:
            self._record_failure(file.stamp, problem)

    def record_vae_mismatch(self, model: ModelFile, vae: SmallFile, problem: str) -> None:
        """Each of the two may still be sound."""
        self._record_failure(model.stamp + vae.stamp, problem)

    def problem_of(self, file: ModelFile | LoraFile | SmallFile) -> str:
        """Why it cannot be used now. Empty if it can."""
        return file.info.problem or self._recent_failure(file.stamp)

    def namesake_vae_problem(self, model: ModelFile) -> str:
        """Why the model cannot use the VAE that is named after it. Empty if it can, or has none."""
        vae = self.vaes.get(model.namesake_vae or "")
        if not vae:
            return ""
        return self.problem_of(vae) or self._recent_failure(model.stamp + vae.stamp)

    def _record_failure(self, stamp: FileStamp, problem: str) -> None:
        self._load_failures[stamp] = _LoadFailure(problem, time.monotonic() + _RETRY_LOAD_S)

    def _recent_failure(self, stamp: FileStamp) -> str:
        failure = self._load_failures.get(stamp)
        if failure and time.monotonic() < failure.retry_at:
            return failure.problem
        return ""

    # Finding the files.

    def _folders(self) -> Folders:
        folders = folders_of(self._node)
        is_demo = any(file.path == DEMO_MODEL for file in self._outside_model.values())
        return folders._replace(loras=(DEMO_LORAS,)) if is_demo and not folders.loras else folders

    def _find_files(self, folders: Folders) -> NodeFiles:
        files = find_files(folders, self._is_model)
        for name, model in self._outside_model.items():
            files.models[name] = model
            for suffix in finding.VAES.suffixes:
                vae = _beside(model, f".vae{suffix}")
                if self._cache.stamp(vae):
                    found = Found(vae, sendable_text(vae.name))
                    files.vaes.setdefault(sendable_text(vae.stem), found)
        return files

    def _is_model(self, file: Found) -> bool:
        try:
            self._cache.read(DiffusersFolder if file.is_folder else read_checkpoint, file.path)
        except UserError:
            return False
        return True

    # The default model.

    def _default_in_folder(self) -> str | None:
        """The name of the operator's model, if that is one of the folder's."""
        wanted = self._config.model
        models_dir = self._node.models_dir
        if not wanted or not models_dir:
            return None
        folders = self._folders()
        models = self._find_files(folders).models
        for name, file in models.items():
            if (
                wanted in (name, file.path.name, file.public_path)
                or file.path == models_dir / wanted
                or file.path.resolve() == Path(wanted).resolve()
            ):
                return name
        within_subfolders = [folder / wanted for folder in folders.models]
        return next((name for name, file in models.items() if file.path in within_subfolders), None)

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

    def _lenders(self, files: NodeFiles, folders: Folders, download: bool) -> Lenders:
        paths = [(name, file.path) for name, file in files.models.items() if file.is_folder]
        if self._config.model_config_dir:
            paths.insert(0, ("", Path(self._config.model_config_dir)))
        ordinary: list[DiffusersFolder] = []
        distilled: list[DiffusersFolder] = []
        for name, path in paths:
            with contextlib.suppress(UserError):
                folder = self._cache.read(DiffusersFolder, path)
                if not folder.pickled:
                    (distilled if folder.is_distilled(name) else ordinary).append(folder)
        text_encoders = finding.walk(folders.text_encoders, finding.TEXT_ENCODERS)
        return Lenders(
            cache=self._cache,
            folders=ordinary + distilled,
            text_encoders=[file.path for file in text_encoders],
            vaes={self.vaes[name].path: file.path.name for name, file in files.vaes.items()},
            find_hub_configs=self._find_hub_configs,
            download=download,
        )

    def _read_model(self, name: str, file: Found, lenders: Lenders) -> ModelFile:
        sidecar = _beside(file, SIDECAR_SUFFIX)
        stamp = self._cache.stamp(file.path) + self._cache.stamp(sidecar)
        try:
            settings = self._read_settings(name, sidecar)
            namesake_vae = None if settings.vae else self._namesake_vae_of(file)
            vae = self._listed_name_of_vae(settings.vae) if settings.vae else namesake_vae
            if file.is_folder:
                folder = self._cache.read(DiffusersFolder, file.path)
                metadata = describe_folder(folder, name, self._config.safety_checker)
            else:
                metadata, others_stamp = self._read_single_file(name, file, settings, vae, lenders)
                stamp += others_stamp
            if metadata.pickled and name not in self._outside_model:
                raise UserError("it has weights that are not .safetensors, and those can run code")
        except UserError as error:
            return ModelFile(stamp, ModelInfo(file.public_path, problem=str(error)))
        info = metadata.info._replace(**self._overrides(metadata, settings))
        if namesake_vae and self.vaes[namesake_vae].info.problem:
            vae = None
        info = info._replace(path=file.public_path, vae=vae)
        return ModelFile(stamp, info, metadata, namesake_vae)

    def _read_single_file(
        self, name: str, file: Found, settings: ModelSettings, vae: str | None, lenders: Lenders
    ) -> tuple[ModelMetadata, FileStamp]:
        """Its metadata, and the stamp of the other files that it depends on."""
        checkpoint = self._cache.read(read_checkpoint, file.path)
        known = self.models.get(name)
        borrowed = lenders.borrow(
            checkpoint,
            chosen_dir=self._chosen_config_dir(name, file, settings),
            last_dir=known.metadata.config_dir if known and known.metadata else None,
            own_vae=self.vaes[vae].path if vae and vae in self.vaes else None,
        )
        yaml = _beside(file, ".yaml")
        yaml_stamp = self._cache.stamp(yaml)
        from_yaml = self._cache.read(read_yaml_prediction_type, yaml) if yaml_stamp else None
        metadata = describe_file(file.path, checkpoint, borrowed, from_yaml)
        return metadata, yaml_stamp + borrowed.stamp

    def _chosen_config_dir(self, name: str, file: Found, settings: ModelSettings) -> Path | None:
        """The folder that the operator named for this very file."""
        if settings.config_dir:
            return file.path.parent / Path(settings.config_dir).expanduser()
        shared_dir = self._config.model_config_dir
        if shared_dir and name == self.default_model and Path(shared_dir).is_dir():
            return Path(shared_dir)
        return None

    def _listed_name_of_vae(self, wanted: str) -> str:
        """Settings may give a VAE's path, or its name with the ending."""
        if wanted not in self.vaes:
            for name, vae in self.vaes.items():
                if wanted.replace("\\", "/") in (vae.info.path, vae.path.name):
                    return name
        return wanted

    def _namesake_vae_of(self, model: Found) -> str | None:
        """A sound one comes before a damaged one, and then its neighbour before a shared one."""
        stem = f"{_stem(model)}.vae".lower()
        places = (model.path.parent, None)
        names = [name for place in places for name in self._vae_names.get((place, stem), [])]
        return min(names, key=lambda name: bool(self.vaes[name].info.problem), default=None)

    def _index_vaes(self, folders: Folders) -> None:
        """A VAE among the models serves only its neighbour. One in a folder of VAEs serves any."""
        self._vae_names = {}
        for name, vae in self.vaes.items():
            is_shared = any(vae.path.is_relative_to(folder) for folder in folders.vaes)
            place = None if is_shared else vae.path.parent
            self._vae_names.setdefault((place, vae.path.stem.lower()), []).append(name)

    def _read_settings(self, name: str, sidecar: Path) -> ModelSettings:
        """One model's settings. Those in the service file override those in its sidecar."""
        values = self._cache.read(_read_sidecar, sidecar) if self._cache.stamp(sidecar) else {}
        if from_service_file := self._config.model_settings.get(name):
            values = values | from_service_file.model_dump(exclude_none=True)
        return validate(ModelSettings, values, sidecar.name)

    def _overrides(self, metadata: ModelMetadata, settings: ModelSettings) -> dict[str, Any]:
        """The fields of a model's info that settings replace."""
        overrides = {}
        # The service's steps and guidance would ruin a distilled model, unless it is the only one.
        if not (metadata.distilled and self._node.models_dir):
            service_wide = self._config.model_fields_set & {"steps", "guidance_scale"}
            overrides = self._config.model_dump(include=service_wide, exclude_none=True)
        return overrides | settings.model_dump(exclude={"config_dir"}, exclude_none=True)

    # LoRAs, VAEs and embeddings.

    def _read_lora(self, name: str, file: Found) -> LoraFile:
        path = finding.weights_file_of(file, finding.LORAS)
        stamp = finding.stamp_of(path)
        if peft_config := finding.peft_config_of(path):
            stamp += finding.stamp_of(peft_config)
        known = self.loras.get(name)
        if known and known.stamp == stamp and known.path == path:
            return known
        try:
            header = read_lora(path)
        except UserError as error:
            return LoraFile(stamp, LoraInfo(file.public_path, problem=str(error)), path)
        short_name = name.rpartition("/")[2]
        distilled = header.says_distilled or bool(families.SPEED_UP_LORA_NAME.search(short_name))
        info = LoraInfo(file.public_path, alias=header.alias, distilled=distilled)
        return LoraFile(stamp, info, path)

    def _read_small_files(
        self, files: dict[str, Found], kind: FileKind, check: Callable[[Path], object]
    ) -> dict[str, SmallFile]:
        small_files = {}
        for name, file in sorted(files.items()):
            path = finding.weights_file_of(file, kind)
            problem = ""
            try:
                self._cache.read(check, path)
            except UserError as error:
                problem = sendable_text(str(error))
            info = FileInfo(file.public_path, problem)
            small_files[name] = SmallFile(self._cache.stamp(path), info, path)
        return small_files


def _read_sidecar(path: Path) -> dict[str, Any]:
    return read_settings(path, "model")


def _stem(file: Found) -> str:
    return file.path.name if file.is_folder else file.path.stem


def _beside(file: Found, suffix: str) -> Path:
    return file.path.parent / (_stem(file) + suffix)
