"""A stand-in for a GPU, whose memory is limited by accounting."""

import contextlib
import math
import weakref

import torch
from torch.overrides import TorchFunctionMode
from torch.utils._pytree import tree_leaves

from amco_ray.service.worker.backends.diffusion import devices

NAME = "cpu:1"
_CARD = torch.device(NAME)
_MAY_MIX_DEVICES = {
    "copy_",
    "__getitem__",
    "__setitem__",
    "__set__",
    "_has_compatible_shallow_copy_type",
}


class SmallCard(TorchFunctionMode):
    """A device that computes on the CPU, but treats its tensors as a GPU would.

    Weights and results count toward its memory for as long as they live, and torch's own error is
    raised beyond the limit. Moving a tensor copies it, and mixing one with the host's is an error.
    It does not know of a kernel's scratch memory, or of fragmentation. It works on one thread only.
    """

    def __init__(self, limit_bytes=math.inf, counts_results=True):
        """A tiny model's results dwarf its weights, so a test may count only what is moved."""
        super().__init__()
        self._counts_results = counts_results
        self.limit_bytes = limit_bytes
        self.used_bytes = 0
        self.peak_bytes = 0
        self.largest_copied_back_bytes = 0
        self._storages = set()

    @contextlib.contextmanager
    def installed(self, monkeypatch):
        """Backends that are made within this run on the card."""
        free_bytes = devices.free_bytes

        def free_with_card(device):
            if device != NAME:
                return free_bytes(device)
            return min(self.limit_bytes, 1e12) - self.used_bytes

        with monkeypatch.context() as patch, self:
            patch.setattr(devices, "choose_device", lambda device: NAME)
            patch.setattr(devices, "free_bytes", free_with_card)
            yield self

    def __torch_function__(self, func, types, args=(), kwargs=None):
        kwargs = kwargs or {}
        name = getattr(func, "__name__", "")
        if name == "__get__":
            if func.__self__ is torch.Tensor.device and self._holds(args[0]):
                return _CARD
            return func(*args)
        if name in ("to", "cpu"):
            return self._move(func, args, kwargs)
        inputs = _tensors_in((args, kwargs))
        on_card = any(map(self._holds, inputs))
        if on_card and name not in _MAY_MIX_DEVICES:
            on_host = [tensor for tensor in inputs if tensor.ndim and not self._holds(tensor)]
            if on_host or name == "numpy":
                raise RuntimeError(f"{name} expected all tensors to be on the same device")
        if kwargs.get("device") is not None:
            on_card = torch.device(kwargs["device"]) == _CARD
        result = func(*args, **kwargs)
        if on_card:
            old_storages = {_storage_id(tensor) for tensor in inputs}
            for tensor in _tensors_in(result):
                if _storage_id(tensor) not in old_storages:
                    self._take(tensor, is_counted=self._counts_results)
        return result

    def _move(self, func, args, kwargs):
        source, *options = args
        was_on_card = self._holds(source)
        target = torch.device("cpu") if func.__name__ == "cpu" else kwargs.get("device")
        for option in options:
            if isinstance(option, torch.Tensor):
                target = _CARD if self._holds(option) else option.device
            elif isinstance(option, str | torch.device):
                target = option
        ends_on_card = was_on_card if target is None else torch.device(target) == _CARD
        options = [_without_index(option) for option in options]
        result = func(source, *options, **{key: _without_index(kwargs[key]) for key in kwargs})
        if ends_on_card != was_on_card and _storage_id(result) == _storage_id(source):
            result = result.clone()
        if ends_on_card:
            is_weight = isinstance(source, torch.nn.Parameter) or not was_on_card
            self._take(result, is_counted=self._counts_results or is_weight)
        elif was_on_card:
            self.largest_copied_back_bytes = max(self.largest_copied_back_bytes, result.nbytes)
        return result

    def _holds(self, tensor):
        return _storage_id(tensor) in self._storages

    def _take(self, tensor, is_counted):
        if self._holds(tensor):
            return
        storage = tensor.untyped_storage()
        size_bytes = storage.nbytes() if is_counted else 0
        if self.used_bytes + size_bytes > self.limit_bytes:
            raise torch.OutOfMemoryError("CUDA out of memory.")
        self._storages.add(storage._cdata)
        self.used_bytes += size_bytes
        self.peak_bytes = max(self.peak_bytes, self.used_bytes)
        weakref.finalize(storage, self._give_back, storage._cdata, size_bytes)

    def _give_back(self, storage_id, size_bytes):
        self._storages.remove(storage_id)
        self.used_bytes -= size_bytes


def _tensors_in(value):
    return [leaf for leaf in tree_leaves(value) if isinstance(leaf, torch.Tensor)]


def _storage_id(tensor):
    return tensor.untyped_storage()._cdata


def _without_index(option):
    is_card = isinstance(option, str | torch.device) and torch.device(option) == _CARD
    return "cpu" if is_card else option
