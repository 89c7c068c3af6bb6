"""The LoRAs that are attached to one pipeline, and which of them count."""

import hashlib
import itertools
from pathlib import Path
from typing import Any

import torch
from peft.tuners.tuners_utils import BaseTunerLayer
from safetensors.torch import load_file

from amco_ray.service.messages import Lora
from amco_ray.service.worker.library.finding import read_shapes

_DOWN = ("lora_down", "lora_A", "down.weight")
_LEAST_USED = 0.9
_SAMPLED_BYTES = 2**20


class Loras:
    def __init__(self, pipeline: Any) -> None:
        self._pipeline = pipeline
        self.stamps: dict[str, object] = {}
        """Of the file that each was read from."""
        self._adapters: dict[str, str] = {}  # peft's names may hold no dots
        self._digests: dict[str, bytes] = {}
        self._serials = itertools.count()
        self._layers: list[Any] = []

    def attach(self, name: str, path: Path, stamp: object) -> None:
        """If this raises, no LoRA is left attached."""
        adapter = f"lora{next(self._serials)}"
        # diffusers would unpickle a file whose ending is not in lower case.
        source = path.parent if path.suffix == ".safetensors" else load_file(path)
        try:
            self._pipeline.load_lora_weights(
                source, adapter, weight_name=path.name, use_safetensors=True, local_files_only=True
            )
            self._find_layers()
            # diffusers only logs the weights for which the model has no layer.
            wanted = sum(any(part in key for part in _DOWN) for key in read_shapes(path))
            if (
                used := sum(adapter in each.lora_A for each in self._layers)
            ) < _LEAST_USED * wanted:
                raise ValueError(f"the model has {used} of its {wanted} layers")
        except BaseException:
            self._detach_all()
            raise
        self._adapters[name], self.stamps[name] = adapter, stamp
        with path.open("rb") as file:
            file.seek(path.stat().st_size // 2)
            self._digests[name] = hashlib.sha256(file.read(_SAMPLED_BYTES)).digest()

    def detach(self, name: str) -> None:
        del self.stamps[name]
        adapter = self._adapters.pop(name)
        if self._adapters:
            self._pipeline.delete_adapters(adapter)
        else:
            self._detach_all()

    def use(self, loras: tuple[Lora, ...]) -> None:
        """Layer by layer, since diffusers leaves a part as it was if none of these touch it."""
        scales = {self._adapters[name]: scale for name, scale in loras}
        for layer in self._layers:
            layer.set_adapter(list(scales), inference_mode=True)
            for adapter, scale in scales.items():
                layer.set_scale(adapter, scale)

    def key(self, loras: tuple[Lora, ...]) -> tuple[object, ...]:
        """Differs if any of their files has changed."""
        return tuple((self._adapters[name], scale) for name, scale in loras)

    def fingerprints(self, loras: tuple[Lora, ...]) -> tuple[bytes, ...]:
        """The same on any node that has the same files."""
        return tuple(self._digests[name] for name, _ in loras)

    def _detach_all(self) -> None:
        self._pipeline.unload_lora_weights()
        self._adapters, self.stamps, self._layers = {}, {}, []

    def _find_layers(self) -> None:
        parts = (
            each for each in self._pipeline.components.values() if isinstance(each, torch.nn.Module)
        )
        self._layers = [
            m for part in parts for m in part.modules() if isinstance(m, BaseTunerLayer)
        ]
