"""A trained multilayer perceptron, evaluated without torch."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from amco_ray.core.compiled import compiled


class Layer(NamedTuple):
    """One layer of every station's network, in torch's orientation."""

    weight: np.ndarray
    """[stations, outputs, inputs]"""
    bias: np.ndarray
    """[stations, outputs]"""


class Network(NamedTuple):
    """Layers packed into flat arrays, which is what compiled code can take."""

    parameters: np.ndarray
    widths: np.ndarray

    @classmethod
    def pack(cls, layers: Sequence[Layer]) -> "Network":
        parts = [
            part.reshape(len(part), -1)
            for layer in layers
            for part in (layer.bias, layer.weight.transpose(0, 2, 1))
        ]
        widths = [layers[0].weight.shape[2], *(layer.bias.shape[1] for layer in layers)]
        return cls(np.ascontiguousarray(np.hstack(parts), np.float32), np.array(widths))


@compiled
def forward(parameters: np.ndarray, widths: np.ndarray, features: np.ndarray) -> np.ndarray:
    """One station's Q-values. ReLU stands between the layers."""
    values, at = features, 0
    for layer in range(1, len(widths)):
        width = widths[layer]
        outputs = parameters[at : at + width].copy()
        at += width
        for value in values:
            if layer == 1 or value > 0:
                row = parameters[at : at + width]
                for k in range(width):
                    outputs[k] += value * row[k]
            at += width
        values = outputs
    return values
