"""A node's files, as one device would load them."""

import torch

from amco_ray.assets import DEMO_MODEL
from amco_ray.service.config import NodeConfig, ServiceConfig
from amco_ray.service.profiles import FileInfo, LoraInfo, ModelInfo
from amco_ray.service.worker.backends.diffusion import devices
from amco_ray.service.worker.backends.diffusion.loading import download_model, find_hub_configs
from amco_ray.service.worker.library.entries import ModelFile
from amco_ray.service.worker.library.finding import FileStamp
from amco_ray.service.worker.library.library import ModelLibrary


class Catalog:
    """A node's library, with each model's precision and size on this device."""

    def __init__(self, config: ServiceConfig, node: NodeConfig, device: str) -> None:
        self.library = ModelLibrary(config, node, download_model, find_hub_configs)
        self._device = device
        self._configured_dtype = node.dtype or config.dtype
        self._needing_float32: set[FileStamp] = set()  # models that overflow here in float16

    def require_float32(self, model: FileStamp) -> None:
        self._needing_float32.add(model)

    def dtype_for(self, file: ModelFile | None) -> torch.dtype:
        if file and file.stamp in self._needing_float32:
            return torch.float32
        if self._configured_dtype == "auto" and self._device == "cpu" and _is_demo_model(file):
            return torch.float32
        return devices.choose_dtype(self._configured_dtype, self._device)

    def bytes_of(self, file: ModelFile) -> int:
        parameters = file.metadata.parameters if file.metadata else 0
        return parameters * self.dtype_for(file).itemsize

    def usable_sizes(self) -> list[int]:
        """The sizes of the models whose files look sound, even if a load has failed of late."""
        files = self.library.models.values()
        return [self.bytes_of(file) for file in files if not file.info.problem]

    def model_info(self, file: ModelFile) -> ModelInfo:
        return file.info._replace(
            memory_bytes=self.bytes_of(file),
            vae=None if self.library.namesake_vae_problem(file) else file.info.vae,
            problem=self.library.problem_of(file),
            problem_may_pass=not file.info.problem,
        )

    def lora_infos(self) -> dict[str, LoraInfo]:
        return {
            name: file.info._replace(
                problem=self.library.problem_of(file), problem_may_pass=not file.info.problem
            )
            for name, file in self.library.loras.items()
        }

    def vae_infos(self) -> dict[str, FileInfo]:
        return {
            name: file.info._replace(problem=self.library.problem_of(file))
            for name, file in self.library.vaes.items()
        }


def _is_demo_model(file: ModelFile | None) -> bool:
    if file is None or file.metadata is None:
        return False
    return file.metadata.path.resolve() == DEMO_MODEL
