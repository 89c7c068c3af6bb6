"""The list of one node's models and other weights, kept up to date as files come and go."""

import contextlib
import threading
from collections.abc import Callable
from pathlib import Path

from amco_ray.assets import DEMO_LORAS, DEMO_MODEL
from amco_ray.errors import UserError
from amco_ray.service.config import NodeConfig, ServiceConfig
from amco_ray.service.profiles import FileInfo, LoraInfo
from amco_ray.service.worker.library import families, finding
from amco_ray.service.worker.library.borrowing import FindHubConfigs, Lenders
from amco_ray.service.worker.library.checkpoint import read_checkpoint
from amco_ray.service.worker.library.diffusers_folder import DiffusersFolder
from amco_ray.service.worker.library.entries import LoraFile, ModelFile, SmallFile
from amco_ray.service.worker.library.file_cache import FileCache
from amco_ray.service.worker.library.finding import FileKind, Found
from amco_ray.service.worker.library.folders import Folders, NodeFiles, find_files, folders_of
from amco_ray.service.worker.library.load_failures import LoadFailures
from amco_ray.service.worker.library.model_scan import ModelScan
from amco_ray.service.worker.library.small_files import (
    check_embedding,
    read_lora_header,
    read_vae_header,
)
from amco_ray.service.worker.sendable import sendable_text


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
        self._load_failures = LoadFailures()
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
            self.vaes = self._read_small_files(files.vaes, finding.VAES, read_vae_header)
            self.embeddings = self._read_small_files(
                files.embeddings, finding.EMBEDDINGS, check_embedding
            )
            self.models = self._read_models(files, folders, download)

    def record_load_failure(self, file: ModelFile | LoraFile | SmallFile, problem: str) -> None:
        """Have a file count as unusable for a while.

        A problem that a scan found is not recorded, since it must not outlast its cause.
        """
        if not file.info.problem:
            self._load_failures.record(file.stamp, problem)

    def record_vae_mismatch(self, model: ModelFile, vae: SmallFile, problem: str) -> None:
        """Note that the two do not fit each other. Each of them may still be used apart."""
        self._load_failures.record(model.stamp + vae.stamp, problem)

    def problem_of(self, file: ModelFile | LoraFile | SmallFile) -> str:
        """Why a file cannot be used now. Empty if it can."""
        return file.info.problem or self._load_failures.problem_of(file.stamp)

    def namesake_vae_problem(self, model: ModelFile) -> str:
        """Why the model cannot use the VAE that is named after it. Empty if it can, or has none."""
        vae = self.vaes.get(model.namesake_vae or "")
        if not vae:
            return ""
        return self.problem_of(vae) or self._load_failures.problem_of(model.stamp + vae.stamp)

    # Finding the files.

    def _folders(self) -> Folders:
        folders = folders_of(self._node)
        is_demo = any(file.path == DEMO_MODEL for file in self._outside_model.values())
        if is_demo and not folders.loras:
            return folders._replace(loras=(DEMO_LORAS,))
        return folders

    def _find_files(self, folders: Folders) -> NodeFiles:
        files = find_files(folders, self._is_model)
        for name, model in self._outside_model.items():
            files.models[name] = model
            for suffix in finding.VAES.suffixes:
                vae = model.beside(f".vae{suffix}")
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

    def _read_models(
        self, files: NodeFiles, folders: Folders, download: bool
    ) -> dict[str, ModelFile]:
        scan = ModelScan(
            config=self._config,
            folders=folders,
            cache=self._cache,
            lenders=self._lenders(files, folders, download),
            vaes=self.vaes,
            default_model=self.default_model,
            earlier_models=self.models,
        )
        return {
            name: scan.read_model(name, file, allows_pickles=name in self._outside_model)
            for name, file in sorted(files.models.items())
        }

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
            header = read_lora_header(path)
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
