"""The arguments of one call of a denoiser, and sharing out their rows."""

from typing import Any

import torch
from torch.utils._pytree import tree_map_only

Arguments = dict[str, Any]


def share_of_rows(arguments: Arguments, rows: int, index: int, shares: int) -> Arguments:
    """One of `shares` equal shares of the rows. A tensor without `rows` rows is kept whole."""

    def cut(tensor: torch.Tensor) -> torch.Tensor:
        if tensor.shape[:1] == (rows,):
            tensor = tensor.chunk(shares)[index]
        return tensor.clone(memory_format=torch.contiguous_format)

    return tree_map_only(torch.Tensor, cut, arguments)
