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
"""The kinds of policy that can be trained."""


class Design(BaseModel, frozen=True):
    """What a trained policy needs besides its weights: its method, inputs and splitter."""

    method: Method
    state: StateName = "paper"
    """What a per-station network is given. `adqn-rank` has features of its own."""
    nodes: int = Field(ge=1)
    """The size of the cluster that it was trained on. Only `adqn-rank` fits any other."""
    top_k: int = Field(default=3, ge=1)
    """How many workers `sm-coedge` selects."""
    split: SplitterName
    rank_version: RankVersion = 1

    @property
    def shared(self) -> bool:
        """Whether all stations use one network."""
        return self.method == "adqn-rank"

    @property
    def features(self) -> list[str]:
        """The names of the network's inputs."""
        if self.shared:
            return list(FEATURES[self.rank_version])
        return feature_names(self.state, self.nodes)

    @property
    def outputs(self) -> int:
        """How many outputs the network has."""
        return 1 if self.method == "adqn-rank" else output_count(self.method, self.nodes)

    def build(self, layers: Sequence[Layer]) -> StationPolicy | RankPolicy:
        """The policy that decides with these weights."""
        if self.method == "adqn-rank":
            return RankPolicy(layers, self.split, self.rank_version)
        top_k = min(self.top_k, self.nodes)
        return StationPolicy(self.method, self.state, layers, top_k, self.split)


@dataclass(frozen=True)
class PolicyFile:
    """The content of a policy file: a design, and the weights that were trained for it."""

    design: Design
    layers: Sequence[Layer]
    trained_on: dict[str, Any]
    """The scenario, recipe and seed. They are there for people, and decisions never use them."""

    def to_bytes(self) -> bytes:
        tensors = {
            f"layer{index}.{name}": np.ascontiguousarray(part, np.float32)
            for index, layer in enumerate(self.layers)
            for name, part in layer._asdict().items()
        }
        # An `adqn-rank` file has the version of its features, so any release with those opens it.
        version = self.design.rank_version if self.design.shared else VERSIONS["policy"]
        metadata = {
            "format_version": str(version),
            "design": self.design.model_dump_json(),
            "features": json.dumps(self.design.features),
            "digest": self.digest,
            **{key: json.dumps(value) for key, value in self.trained_on.items()},
        }
        return safetensors.numpy.save(tensors, metadata)

    @property
    def digest(self) -> str:
        """A short checksum of the weights."""
        parts = (np.ascontiguousarray(part, np.float32) for layer in self.layers for part in layer)
        return hashlib.sha256(b"".join(part.tobytes() for part in parts)).hexdigest()[:12]

    @classmethod
    def from_bytes(cls, data: bytes, source: object) -> "PolicyFile":
        """Read and check a file's content. Errors name `source`."""
        try:
            tensors = safetensors.numpy.load(data)
        except (SafetensorError, KeyError, TypeError, ValueError):
            raise UserError(f"{source} is damaged or is not a policy file") from None
        metadata = _read_metadata(data)
        if "format_version" not in metadata:
            raise UserError(f"{source} holds weights, but is not a policy file from amco train")
        # The design is only searched here, since that of a newer file might not parse.
        kind = "adqn-rank policy" if '"adqn-rank"' in metadata.get("design", "") else "policy"
        check_version(kind, metadata["format_version"], source)
        try:
            layers = [
                Layer(tensors[f"layer{index}.weight"], tensors[f"layer{index}.bias"])
                for index in range(len(tensors) // 2)
            ]
            design = Design.model_validate_json(metadata["design"])
            trained_on: dict[str, Any] = {
                key: json.loads(metadata[key])
                for key in ("scenario", "recipe", "seed")
                if key in metadata
            }
        except (KeyError, ValidationError, json.JSONDecodeError):
            raise UserError(f"{source} is damaged: its header is incomplete") from None
        file = cls(design, layers, trained_on)
        if file.digest != metadata.get("digest") or not file._has_valid_weights():
            raise UserError(f"{source} is damaged: its weights do not match its header")
        return file

    def _has_valid_weights(self) -> bool:
        """Whether the weights are finite, and have the shapes that the design needs.

        Compiled inference checks no bounds, so a wrong shape would go unnoticed there.
        """
        if not self.layers or any(layer.weight.ndim != 3 for layer in self.layers):
            return False
        networks = 1 if self.design.shared else self.design.nodes
        # Before the features are listed, since a damaged header may claim any number of nodes.
        if len(self.layers[0].weight) != networks:
            return False
        inputs = len(self.design.features)
        for weight, bias in self.layers:
            outputs = weight.shape[1]
            if weight.shape != (networks, outputs, inputs) or bias.shape != (networks, outputs):
                return False
            if not (np.isfinite(weight).all() and np.isfinite(bias).all()):
                return False
            inputs = outputs
        return outputs == self.design.outputs


def _read_metadata(data: bytes) -> dict[str, str]:
    """The metadata of a valid safetensors file, which that library reads only from a path.

    The file begins with its header's length in 8 bytes, and then has the header as JSON.
    """
    header_bytes = int.from_bytes(data[:8], "little")
    header = json.loads(data[8 : 8 + header_bytes])
    return header.get("__metadata__") or {}
