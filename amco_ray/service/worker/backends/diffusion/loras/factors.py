"""The ways in which each kind of LoRA factors its change to a weight.

Every change is a matrix here, with a row for each output. A convolution's inputs and kernel
together make the columns. LoHa and LoKr are defined in the LyCORIS paper (arXiv:2309.14859).
"""

from typing import Protocol

import torch


class Factored(Protocol):
    """A matrix that is kept as its factors, on the host and in the file's own precision."""

    shape: tuple[int, int]
    rank: int | None
    """What the file's alpha is divided by."""

    def build(self, device: torch.device) -> torch.Tensor:
        """The matrix in float32. It may be the stored tensor itself, so it must not be changed."""


class Whole:
    """A matrix that is stored as it is. A vector is one column."""

    def __init__(self, tensor: torch.Tensor) -> None:
        self._matrix = tensor.reshape(len(tensor), -1)
        self.shape = (self._matrix.shape[0], self._matrix.shape[1])
        self.rank: int | None = None

    def build(self, device: torch.device) -> torch.Tensor:
        return self._matrix.to(device).float()


class LowRank:
    """The product of two thin matrices, as in LoRA and LoCon."""

    def __init__(self, up: torch.Tensor, down: torch.Tensor) -> None:
        self._up = Whole(up)
        self._down = Whole(down)
        if self._up.shape[1] != self._down.shape[0]:
            raise ValueError("has factors of different ranks")
        self.shape = (self._up.shape[0], self._down.shape[1])
        self.rank: int | None = self._down.shape[0]

    def build(self, device: torch.device) -> torch.Tensor:
        return self._up.build(device) @ self._down.build(device)


class Tucker:
    """A convolution as a small core, which has the kernel, between two thin matrices."""

    def __init__(self, up: torch.Tensor, core: torch.Tensor, down: torch.Tensor) -> None:
        self._up = Whole(up)
        self._down = Whole(down)
        if core.shape[:2] != (self._up.shape[1], self._down.shape[0]):
            raise ValueError("has factors of different ranks")
        self._core = core.reshape(*core.shape[:2], -1)
        self.shape = (self._up.shape[0], self._down.shape[1] * self._core.shape[2])
        self.rank: int | None = self._down.shape[0]

    def build(self, device: torch.device) -> torch.Tensor:
        core = self._core.to(device).float()
        down_with_kernel = torch.einsum("udk,di->uik", core, self._down.build(device))
        return self._up.build(device) @ down_with_kernel.flatten(1)


class Hadamard:
    """The product of two matrices element by element, as in LoHa."""

    def __init__(self, first: Factored, second: Factored) -> None:
        if first.shape != second.shape:
            raise ValueError("has factors of different shapes")
        self._first = first
        self._second = second
        self.shape = first.shape
        self.rank = first.rank

    def build(self, device: torch.device) -> torch.Tensor:
        return self._first.build(device) * self._second.build(device)


class Kronecker:
    """The Kronecker product of two matrices, as in LoKr."""

    def __init__(self, first: Factored, second: Factored) -> None:
        self._first = first
        self._second = second
        self.shape = (first.shape[0] * second.shape[0], first.shape[1] * second.shape[1])
        self.rank = second.rank or first.rank

    def build(self, device: torch.device) -> torch.Tensor:
        return torch.kron(self._first.build(device), self._second.build(device))


def weight_change(tensors: dict[str, torch.Tensor]) -> Factored | None:
    """The change that one layer's tensors, by their roles, make to its weight, if they make one."""
    try:
        if "mid" in tensors:
            return Tucker(tensors["up"], tensors["mid"], tensors["down"])
        if "up" in tensors or "down" in tensors:
            return LowRank(tensors["up"], tensors["down"])
        if any(role.startswith("hada_") for role in tensors):
            return Hadamard(_lycoris_half(tensors, "hada", 1), _lycoris_half(tensors, "hada", 2))
        if any(role.startswith("lokr_") for role in tensors):
            return Kronecker(_lycoris_half(tensors, "lokr", 1), _lycoris_half(tensors, "lokr", 2))
    except KeyError as role:
        raise ValueError(f"lacks its {role} tensor") from None
    return Whole(tensors["diff"]) if "diff" in tensors else None


def _lycoris_half(tensors: dict[str, torch.Tensor], kind: str, number: int) -> Factored:
    """One of the two matrices of a LoHa or a LoKr, each of which may be factored in turn."""
    name = f"{kind}_w{number}"
    if name in tensors:
        return Whole(tensors[name])
    up = tensors[f"{name}_a"]
    down = tensors[f"{name}_b"]
    core = tensors.get(f"{kind}_t{number}")
    # Beside a core, LyCORIS stores both matrices with the rank first.
    return LowRank(up, down) if core is None else Tucker(up.T, core, down)
