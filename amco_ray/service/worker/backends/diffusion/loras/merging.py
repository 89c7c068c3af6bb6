"""Writing patches into a model's parameters, and taking them out again."""

from collections import defaultdict
from collections.abc import Callable
from typing import NamedTuple

import torch

from amco_ray.service.worker.backends.diffusion.loras.patches import Patch

HostCopyOf = Callable[[torch.Tensor], torch.Tensor | None]
"""For a parameter on the device, its unchanged copy in the host's RAM, if one is kept."""


class ScaledPatch(NamedTuple):
    """A patch, and how strongly a request wants it."""

    patch: Patch
    scale: float


class WeightMerger:
    """Changes parameters in place, and keeps the original of each changed one on the host.

    Subtracting a patch would leave rounding errors, so every merge starts from the originals. An
    original is saved before its parameter is written, and dropped only once it has been put back.
    So a merge may fail at any point, and the next one is still exact.
    """

    def __init__(self, host_copy_of: HostCopyOf) -> None:
        self._host_copy_of = host_copy_of
        self._originals: dict[torch.Tensor, torch.Tensor] = {}

    @torch.no_grad()
    def merge(self, patches: list[ScaledPatch]) -> None:
        """Make the model its original self with these patches, applied in order."""
        wanted = {parameter for patch, _ in patches for parameter in patch.target.parameters}
        for parameter in self._originals.keys() - wanted:
            parameter.copy_(self._originals[parameter])
            del self._originals[parameter]
        for group in _groups_of(patches):
            self._merge_group(group)

    def _merge_group(self, patches: list[ScaledPatch]) -> None:
        """The sums are in float32, and are rounded to the model's precision once."""
        matrices: dict[torch.Tensor, torch.Tensor] = {}
        for patch, scale in patches:
            target = patch.target
            for parameter in target.parameters:
                if parameter not in matrices:
                    matrices[parameter] = self._original_matrix(parameter)
            matrix = target.join([matrices.pop(parameter) for parameter in target.parameters])
            patch.apply(matrix, scale)
            matrices.update(zip(target.parameters, target.split(matrix), strict=True))
        for parameter, matrix in matrices.items():
            parameter.copy_(matrix.reshape(parameter.shape))

    def _original_matrix(self, parameter: torch.Tensor) -> torch.Tensor:
        """A copy in float32 on the parameter's device, with a row for each output."""
        if parameter in self._originals:
            original = self._originals[parameter].to(parameter.device)
        else:
            original = parameter
            kept = self._host_copy_of(parameter)
            self._originals[parameter] = parameter.to("cpu", copy=True) if kept is None else kept
        copy = original.to(torch.float32, memory_format=torch.contiguous_format, copy=True)
        return copy.view(len(parameter), -1)


def _groups_of(patches: list[ScaledPatch]) -> list[list[ScaledPatch]]:
    """The patches that share parameters, in order. Only one group is in float32 at a time."""
    # Where two targets overlap, one lies within the other, so the widest stands for them all.
    leaders: dict[torch.Tensor, torch.Tensor] = {}
    for parameters in sorted((patch.target.parameters for patch, _ in patches), key=len):
        leaders.update(dict.fromkeys(parameters, parameters[0]))
    groups = defaultdict(list)
    for scaled in patches:
        groups[leaders[scaled.patch.target.parameters[0]]].append(scaled)
    return list(groups.values())
