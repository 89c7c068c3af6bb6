"""The policy file: weights in safetensors, described by a JSON header. Nothing is pickled."""

import hashlib
import json
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, Literal, get_args

import numpy as np
import safetensors.numpy
from pydantic import BaseModel, Field, ValidationError
from safetensors import SafetensorError

from amco_ray.core.task import SplitterName
from amco_ray.errors import UserError
from amco_ray.files.versions import VERSIONS, check_version
from amco_ray.policy.candidates import RankVersion
from amco_ray.policy.network import Layer
from amco_ray.policy.per_station import StationPolicy, output_count
from amco_ray.policy.rank import RankPolicy
from amco_ray.policy.rank_features import FEATURES
from amco_ray.policy.states import StateName, feature_names

Method = Literal["adqn", "adqn-rank", "drl-coedge", "sm-coedge"]
METHODS: tuple[Method, ...] = get_args(Method)


class Design(BaseModel, frozen=True):
    """All that turns a network's weights into a policy."""

    method: Method
    state: StateName = "paper"
    nodes: int = Field(ge=1)
    top_k: int = Field(default=3, ge=1)
    split: SplitterName
    rank_version: RankVersion = 1

    @property
    def shared(self) -> bool:
        """Whether all stations use one network."""
        return self.method == "adqn-rank"

    @property
    def features(self) -> list[str]:
        if self.shared:
            return list(FEATURES[self.rank_version])
        return feature_names(self.state, self.nodes)

    @property
    def outputs(self) -> int:
        return 1 if self.method == "adqn-rank" else output_count(self.method, self.nodes)

    def build(self, layers: Sequence[Layer]) -> StationPolicy | RankPolicy:
        if self.method == "adqn-rank":
            return RankPolicy(layers, self.split, self.rank_version)
        top_k = min(self.top_k, self.nodes)
        return StationPolicy(self.method, self.state, layers, top_k, self.split)


@dataclass(frozen=True)
class PolicyFile:
    design: Design
    layers: Sequence[Layer]
    trained_on: dict[str, Any]
    """The scenario, recipe and seed; for people, and never needed to decide."""

    def to_bytes(self) -> bytes:
        tensors = {
            f"layer{index}.{name}": np.ascontiguousarray(part, np.float32)
            for index, layer in enumerate(self.layers)
            for name, part in layer._asdict().items()
        }
        metadata = {
            "format_version": str(
                self.design.rank_version if self.design.shared else VERSIONS["policy"]
            ),
            "design": self.design.model_dump_json(),
            "features": json.dumps(self.design.features),
            "digest": self.digest,
            **{key: json.dumps(value) for key, value in self.trained_on.items()},
        }
        return safetensors.numpy.save(tensors, metadata)

    @property
    def digest(self) -> str:
        parts = (np.ascontiguousarray(part, np.float32) for layer in self.layers for part in layer)
        return hashlib.sha256(b"".join(part.tobytes() for part in parts)).hexdigest()[:12]

    @classmethod
    def from_bytes(cls, data: bytes, source: object) -> "PolicyFile":
        try:
            tensors = safetensors.numpy.load(data)
        except (SafetensorError, KeyError, TypeError, ValueError):
            raise UserError(f"{source} is damaged or is not a policy file") from None
        # safetensors reads metadata from paths only. Its header is JSON behind an 8-byte length.
        header = json.loads(data[8 : 8 + int.from_bytes(data[:8], "little")])
        metadata = header.get("__metadata__") or {}
        if "format_version" not in metadata:
            raise UserError(f"{source} holds weights, but is not a policy file from amco train")
        kind = "adqn-rank policy" if '"adqn-rank"' in metadata.get("design", "") else "policy"
        check_version(kind, metadata["format_version"], source)
        try:
            layers = [
                Layer(tensors[f"layer{index}.weight"], tensors[f"layer{index}.bias"])
                for index in range(len(tensors) // 2)
            ]
            known = ("scenario", "recipe", "seed")
            trained_on = {key: json.loads(metadata[key]) for key in known if key in metadata}
            file = cls(Design.model_validate_json(metadata["design"]), layers, trained_on)
        except (KeyError, ValidationError, json.JSONDecodeError):
            raise UserError(f"{source} is damaged: its header is incomplete") from None
        if file.digest != metadata.get("digest") or not file._is_sound():
            raise UserError(f"{source} is damaged: its weights do not match its header")
        return file

    def _is_sound(self) -> bool:
        """Compiled inference checks no bounds, so shapes are checked here."""
        if not self.layers or any(layer.weight.ndim != 3 for layer in self.layers):
            return False
        stations = 1 if self.design.shared else self.design.nodes
        if len(self.layers[0].weight) != stations:
            return False
        width = len(self.design.features)
        for weight, bias in self.layers:
            outputs = weight.shape[1]
            if (weight.shape, bias.shape) != ((stations, outputs, width), (stations, outputs)):
                return False
            if not (np.isfinite(weight).all() and np.isfinite(bias).all()):
                return False
            width = outputs
        return width == self.design.outputs
