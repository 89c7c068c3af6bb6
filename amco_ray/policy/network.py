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
    """Every station's layers, packed into two arrays, since compiled code takes no lists."""

    parameters: np.ndarray
    """A row for each station. Each layer has its biases there, and then each input's weights."""
    widths: np.ndarray
    """The number of inputs, and then each layer's number of outputs."""

    @classmethod
    def pack(cls, layers: Sequence[Layer]) -> "Network":
        parts = []
        widths = [layers[0].weight.shape[2]]
        for layer in layers:
            stations, outputs = layer.bias.shape
            weights_by_input = layer.weight.transpose(0, 2, 1)
            parts += [layer.bias, weights_by_input.reshape(stations, -1)]
            widths.append(outputs)
        return cls(np.ascontiguousarray(np.hstack(parts), np.float32), np.array(widths))


@compiled
def forward(parameters: np.ndarray, widths: np.ndarray, features: np.ndarray) -> np.ndarray:
    """The outputs of one station's network, given its row of `Network.parameters`."""
    inputs = features
    offset = 0  # into `parameters`
    for layer in range(1, len(widths)):
        width = widths[layer]
        outputs = parameters[offset : offset + width].copy()  # the biases
        offset += width
        for value in inputs:
            # Skipping an input that is not positive is the ReLU between two layers.
            if layer == 1 or value > 0:
                weights = parameters[offset : offset + width]
                for k in range(width):
                    outputs[k] += value * weights[k]
            offset += width
        inputs = outputs
    return inputs
