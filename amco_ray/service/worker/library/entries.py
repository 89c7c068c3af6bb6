"""What a library lists for each of its files."""

from pathlib import Path
from typing import NamedTuple

from amco_ray.service.profiles import FileInfo, LoraInfo, ModelInfo
from amco_ray.service.worker.library.finding import FileStamp
from amco_ray.service.worker.library.metadata import ModelMetadata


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
