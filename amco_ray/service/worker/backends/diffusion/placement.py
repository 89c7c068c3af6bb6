"""Moving one model's weights between the host's RAM and the device."""

import contextlib
import itertools
import threading
from collections.abc import Callable, Iterable, Iterator

import torch
from torch.utils.weak import WeakTensorKeyDictionary


class Placement:
    """Where one model's weights are: on the device, or in the host's RAM.

    It can keep the host's copy of weights that are on the device, so that they come back without
    being copied. Only `drop_host_copy` and the properties may be used beside the drawing thread.
    """

    def __init__(self, parts: Callable[[], list[torch.nn.Module]], device: str) -> None:
        """`parts` gives the model's modules, which are in the host's RAM at first."""
        self.parts = parts
        self.device = device
        self.is_on_device = device == "cpu"
        self._host_copies = WeakTensorKeyDictionary()
        self._moving = threading.Lock()

    @property
    def has_host_copy(self) -> bool:
        """Whether the weights are on the device, and in the host's RAM as well."""
        return self.is_on_device and len(self._host_copies) > 0

    def host_copy_of(self, tensor: torch.Tensor) -> torch.Tensor | None:
        """The tensor as it was before it went to the device, if it is there and that was kept."""
        copy: torch.Tensor | None = self._host_copies.get(tensor)
        return copy if copy is not None and copy.device != tensor.device else None

    def to_device(self, keep_host_copy: bool) -> None:
        """Move the parts that are not there yet. If that fails, all are back in the host's RAM."""
        if self.device == "cpu":
            return
        with self._moving:
            if self.is_on_device and not self.has_host_copy:
                keep_host_copy = False  # a new VAE's copy would pass for the whole model's
            absent = [part for part in self.parts() if _is_in_host_ram(part)]
            try:
                for part in absent:
                    if keep_host_copy:
                        self._keep_copies(part)
                    for tensor in _tensors_of(part):
                        tensor.data = tensor.data.to(self.device)
            except BaseException:
                self._return_all()
                raise
            self.is_on_device = True

    def to_host(self) -> None:
        if self.device != "cpu":
            with self._moving:
                self._return_all()

    @contextlib.contextmanager
    def lent_to_device(self) -> Iterator[None]:
        """Within this, hooks may move weights from the host's RAM. At its end, all are back."""
        with self._moving:
            for part in self.parts():
                self._keep_copies(part)
            try:
                yield
            finally:
                self._return_all()

    def return_to_host(self, module: torch.nn.Module, recurse: bool = True) -> None:
        """Take one module's weights off the device. Only those with no host's copy are copied."""
        for tensor in _tensors_of(module, recurse):
            copy = self._host_copies.get(tensor)
            is_usable = copy is not None and copy.dtype == tensor.dtype  # a VAE may be upcast
            tensor.data = copy if is_usable else tensor.data.cpu()

    def drop_host_copy(self) -> bool:
        """Free the host's copy, unless weights are moving. Returns whether one was freed."""
        if not self._moving.acquire(blocking=False):
            return False
        try:
            had_copy = self.has_host_copy
            self._host_copies = WeakTensorKeyDictionary()
            return had_copy
        finally:
            self._moving.release()

    def _keep_copies(self, part: torch.nn.Module) -> None:
        for tensor in _tensors_of(part):
            self._host_copies[tensor] = tensor.data

    def _return_all(self) -> None:
        self.is_on_device = False
        for part in self.parts():
            self.return_to_host(part)
        self._host_copies = WeakTensorKeyDictionary()


def _tensors_of(module: torch.nn.Module, recurse: bool = True) -> Iterable[torch.Tensor]:
    return itertools.chain(module.parameters(recurse), module.buffers(recurse))


def _is_in_host_ram(part: torch.nn.Module) -> bool:
    return next(part.parameters()).device == torch.device("cpu")
