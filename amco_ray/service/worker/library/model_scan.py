"""Describing each model that a scan has found, with its settings, its VAE and what it borrows."""

from pathlib import Path
from typing import Any

from amco_ray.errors import UserError
from amco_ray.files.settings import read_settings, validate
from amco_ray.service.config import ModelSettings, ServiceConfig
from amco_ray.service.profiles import ModelInfo
from amco_ray.service.worker.library.borrowing import Lenders
from amco_ray.service.worker.library.checkpoint import read_checkpoint, read_yaml_prediction_type
from amco_ray.service.worker.library.diffusers_folder import DiffusersFolder
from amco_ray.service.worker.library.entries import ModelFile, SmallFile
from amco_ray.service.worker.library.file_cache import FileCache
from amco_ray.service.worker.library.finding import FileStamp, Found
from amco_ray.service.worker.library.folders import Folders
from amco_ray.service.worker.library.metadata import ModelMetadata, describe_file, describe_folder

_SIDECAR_SUFFIX = ".amco.yaml"

_VaeIndex = dict[tuple[Path | None, str], list[str]]
"""The names of VAEs, by their folder and their lower-case stem. A shared VAE's folder is None."""


class ModelScan:
    """The part of one scan that turns each model's files into its entry in the library."""

    def __init__(
        self,
        *,
        config: ServiceConfig,
        folders: Folders,
        cache: FileCache,
        lenders: Lenders,
        vaes: dict[str, SmallFile],
        default_model: str | None,
        earlier_models: dict[str, ModelFile],
    ) -> None:
        """`vaes` are from this scan, and `earlier_models` from the one before."""
        self._config = config
        self._folders = folders
        self._cache = cache
        self._lenders = lenders
        self._vaes = vaes
        self._default_model = default_model
        self._earlier_models = earlier_models
        self._vae_index = _index_vaes(vaes, folders)

    def read_model(self, name: str, file: Found, allows_pickles: bool) -> ModelFile:
        """A model that cannot be used gets an entry too, which says why."""
        sidecar = file.beside(_SIDECAR_SUFFIX)
        stamp = self._cache.stamp(file.path) + self._cache.stamp(sidecar)
        try:
            settings = self._read_settings(name, sidecar)
            namesake_vae = None if settings.vae else self._namesake_vae_of(file)
            vae = self._listed_name_of_vae(settings.vae) if settings.vae else namesake_vae
            if file.is_folder:
                folder = self._cache.read(DiffusersFolder, file.path)
                metadata = describe_folder(folder, name, self._config.safety_checker)
            else:
                metadata, dependencies_stamp = self._read_single_file(name, file, settings, vae)
                stamp += dependencies_stamp
            if metadata.pickled and not allows_pickles:
                raise UserError("it has weights that are not .safetensors, and those can run code")
        except UserError as error:
            return ModelFile(stamp, ModelInfo(file.public_path, problem=str(error)))
        info = metadata.info._replace(**self._overrides(metadata, settings))
        if namesake_vae and self._vaes[namesake_vae].info.problem:
            vae = None
        info = info._replace(path=file.public_path, vae=vae)
        return ModelFile(stamp, info, metadata, namesake_vae)

    def _read_single_file(
        self, name: str, file: Found, settings: ModelSettings, vae: str | None
    ) -> tuple[ModelMetadata, FileStamp]:
        """A single file's metadata, and the stamp of the other files that it depends on."""
        checkpoint = self._cache.read(read_checkpoint, file.path)
        earlier = self._earlier_models.get(name)
        borrowed = self._lenders.borrow(
            checkpoint,
            chosen_dir=self._chosen_config_dir(name, file, settings),
            last_dir=earlier.metadata.config_dir if earlier and earlier.metadata else None,
            default_vae=self._vaes[vae].path if vae and vae in self._vaes else None,
        )
        yaml = file.beside(".yaml")
        yaml_stamp = self._cache.stamp(yaml)
        from_yaml = self._cache.read(read_yaml_prediction_type, yaml) if yaml_stamp else None
        metadata = describe_file(file.path, checkpoint, borrowed, from_yaml)
        return metadata, yaml_stamp + borrowed.stamp

    def _chosen_config_dir(self, name: str, file: Found, settings: ModelSettings) -> Path | None:
        """The folder that the operator named for this very file."""
        if settings.config_dir:
            return file.path.parent / Path(settings.config_dir).expanduser()
        shared_dir = self._config.model_config_dir
        if shared_dir and name == self._default_model and Path(shared_dir).is_dir():
            return Path(shared_dir)
        return None

    def _listed_name_of_vae(self, wanted: str) -> str:
        """The library's name for a VAE, which settings may give by its path or its file's name."""
        if wanted not in self._vaes:
            for name, vae in self._vaes.items():
                if wanted.replace("\\", "/") in (vae.info.path, vae.path.name):
                    return name
        return wanted

    def _namesake_vae_of(self, model: Found) -> str | None:
        """The VAE that is named after the model, such as `dream.vae.pt`.

        Of several, a sound one comes first, and then one beside the model before a shared one.
        """
        stem = f"{model.stem}.vae".lower()
        places = (model.path.parent, None)
        names = [name for place in places for name in self._vae_index.get((place, stem), [])]
        return min(names, key=lambda name: bool(self._vaes[name].info.problem), default=None)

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
        if not (metadata.distilled and self._folders.models_dir):
            service_wide = self._config.model_fields_set & {"steps", "guidance_scale"}
            overrides = self._config.model_dump(include=service_wide, exclude_none=True)
        return overrides | settings.model_dump(exclude={"config_dir"}, exclude_none=True)


def _index_vaes(vaes: dict[str, SmallFile], folders: Folders) -> _VaeIndex:
    """A VAE among the models serves only its neighbour. One in a folder of VAEs serves any."""
    index: _VaeIndex = {}
    for name, vae in vaes.items():
        is_shared = any(vae.path.is_relative_to(folder) for folder in folders.vaes)
        place = None if is_shared else vae.path.parent
        index.setdefault((place, vae.path.stem.lower()), []).append(name)
    return index


def _read_sidecar(path: Path) -> dict[str, Any]:
    return read_settings(path, "model")
