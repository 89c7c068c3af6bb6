"""Attaching LoRAs to a pipeline, and choosing which of them a batch uses."""

import functools
import hashlib
import itertools
from pathlib import Path
from typing import Any, NamedTuple

from amco_ray.service.messages import Lora
from amco_ray.service.worker.backends.diffusion.loras.layers import LayerIndex
from amco_ray.service.worker.backends.diffusion.loras.matching import match_to_model
from amco_ray.service.worker.backends.diffusion.loras.merging import (
    HostCopyOf,
    ScaledPatch,
    WeightMerger,
)
from amco_ray.service.worker.backends.diffusion.loras.patches import Patch
from amco_ray.service.worker.backends.diffusion.loras.reading import read_lora
from amco_ray.service.worker.library.finding import FileStamp

_FINGERPRINT_BYTES = 2**20  # from the middle of the file


class _AttachedLora(NamedTuple):
    """One LoRA, read and matched to the model's layers."""

    serial: int
    """New each time that a file is read."""
    denoiser_patches: list[Patch]
    text_patches: list[Patch]
    warnings: tuple[str, ...]
    fingerprint: bytes


class AttachedLoras:
    """The LoRAs that are attached to one pipeline. Only the activated ones affect a batch.

    An attached LoRA waits in the host's memory. Activating merges it into the weights in place, so
    it takes no room on the device, adds nothing to a step, and works under a compiled forward.
    Attaching and detaching change no weight, so another thread may do both beside a drawing.
    """

    def __init__(self, pipeline: Any, host_copy_of: HostCopyOf = lambda parameter: None) -> None:
        self._pipeline = pipeline
        self.stamps: dict[str, FileStamp] = {}
        """For each attached LoRA, the stamp of the file that it was read from."""
        self._attached: dict[str, _AttachedLora] = {}
        self._serials = itertools.count()
        self._merger = WeightMerger(host_copy_of)
        self._active_key: tuple[object, ...] | None = ()  # None after a merge that was cut short

    def attach(self, name: str, path: Path, stamp: FileStamp) -> None:
        """Read a LoRA, and match it to the model's layers. If this raises, nothing has changed.

        It raises LoraMismatch for another model's file, and others for a damaged one.
        """
        matched = match_to_model(read_lora(path), self._layers)
        self._attached[name] = _AttachedLora(
            serial=next(self._serials),
            denoiser_patches=matched.denoiser_patches,
            text_patches=matched.text_patches,
            warnings=tuple(f"the LoRA {name!r} {omission}" for omission in matched.omissions),
            fingerprint=_fingerprint_of(path),
        )
        self.stamps[name] = stamp

    def detach(self, name: str) -> None:
        """Forget a LoRA. If it is active, it leaves the weights at the next `activate`."""
        self.stamps.pop(name, None)
        self._attached.pop(name, None)

    def activate(self, loras: tuple[Lora, ...]) -> None:
        """Use these LoRAs at their scales, in this order, and no others.

        It costs nothing if they are active already. If it raises, call it again before drawing.
        """
        key = self.cache_key(loras)
        if key == self._active_key:
            return
        patches = []
        for lora in loras:
            attached = self._attached[lora.name]
            patches += [ScaledPatch(patch, lora.scale) for patch in attached.denoiser_patches]
            patches += [ScaledPatch(patch, lora.scale_for_text) for patch in attached.text_patches]
        self._active_key = None
        self._merger.merge([scaled for scaled in patches if scaled.scale != 0])
        self._active_key = key

    def cache_key(self, loras: tuple[Lora, ...]) -> tuple[object, ...]:
        """A value for these LoRAs and scales, which differs once any of their files has changed."""
        return tuple(
            (self._attached[lora.name].serial, lora.scale, lora.scale_for_text) for lora in loras
        )

    def fingerprints(self, loras: tuple[Lora, ...]) -> tuple[bytes, ...]:
        """The same on any node that has the same files."""
        return tuple(self._attached[lora.name].fingerprint for lora in loras)

    def warnings(self, loras: tuple[Lora, ...]) -> tuple[str, ...]:
        """What these LoRAs' files hold that is not used."""
        names = dict.fromkeys(lora.name for lora in loras)
        return tuple(warning for name in names for warning in self._attached[name].warnings)

    @functools.cached_property
    def _layers(self) -> LayerIndex:
        return LayerIndex(self._pipeline)


def _fingerprint_of(path: Path) -> bytes:
    with path.open("rb") as file:
        file.seek(path.stat().st_size // 2)
        return hashlib.sha256(file.read(_FINGERPRINT_BYTES)).digest()
