"""Building a module without weights, and then copying its weights in.

diffusers and transformers do this by patching torch for the whole process, which would reach a
drawing on another thread. Nothing here has any effect outside the thread that calls it.
"""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import torch
from torch.overrides import TorchFunctionMode

_WEIGHT_FACTORIES = (torch.empty, torch.rand, torch.randn)


class MissingTensors(ValueError):
    """A module has parameters for which its files have no tensor."""


class WithoutWeights(TorchFunctionMode):
    """A context in which this thread's new modules get parameters with no memory and no values.

    Unlike under `torch.device("meta")`, their buffers are computed, since no file holds those.
    That context also sets a global variable, on which every compiled graph depends.
    """

    def __torch_function__(
        self,
        func: Callable[..., Any],
        types: Any,
        args: Sequence[Any] = (),
        kwargs: dict[str, Any] | None = None,
    ) -> Any:
        kwargs = kwargs or {}
        if getattr(func, "__module__", None) == torch.nn.init.__name__:
            return kwargs["tensor"]
        # transformers asks where `torch.tensor([])` lands, and on "meta" it initialises nothing.
        is_probe = func is torch.tensor and isinstance(args[0], list) and not args[0]
        if is_probe or func in _WEIGHT_FACTORIES:
            kwargs = kwargs | {"device": "meta"}
        return func(*args, **kwargs)


class WeightFormat(NamedTuple):
    """How a module's weights are held in memory."""

    dtype: torch.dtype
    channels_last: bool = False


def stays_float32(module: torch.nn.Module, name: str, dtype: torch.dtype) -> bool:
    """Whether the module's class says that this tensor overflows in `dtype`, as some of T5's do."""
    layers = getattr(module, "_keep_in_fp32_modules", None) or ()
    return dtype == torch.float16 and any(layer in name.split(".") for layer in layers)


def fill(
    module: torch.nn.Module,
    tensors: dict[str, torch.Tensor],
    weight_format: WeightFormat,
    on_progress: Callable[[], None],
) -> None:
    """Give the module copies of its tensors, each cast and laid out in that one copy.

    They are taken out of `tensors`, so that none is held twice for long. Raises MissingTensors, or
    ValueError for a wrong shape, before anything is copied.
    """
    for names, placeholder, source in _match(module, tensors):
        on_progress()
        dtype = weight_format.dtype if placeholder.is_floating_point() else placeholder.dtype
        if stays_float32(module, names[0], dtype):
            dtype = torch.float32
        is_channels_last = weight_format.channels_last and placeholder.ndim == 4
        layout = torch.channels_last if is_channels_last else torch.contiguous_format
        weight = torch.empty(placeholder.shape, dtype=dtype, memory_format=layout)
        weight.copy_(tensors.pop(source) if source else placeholder)
        if isinstance(placeholder, torch.nn.Parameter):
            weight = torch.nn.Parameter(weight, placeholder.requires_grad)
        for name in names:
            owner, _, attribute = name.rpartition(".")
            setattr(module.get_submodule(owner), attribute, weight)


class _Slot(NamedTuple):
    """One parameter or buffer of a module."""

    names: list[str]
    """It has several if layers share it."""
    placeholder: torch.Tensor
    source: str | None
    """Its name among the file's tensors. None for a buffer that keeps its computed values."""


def _match(module: torch.nn.Module, tensors: dict[str, torch.Tensor]) -> list[_Slot]:
    names_of: dict[torch.Tensor, list[str]] = {}
    for name, placeholder in module.state_dict(keep_vars=True).items():
        names_of.setdefault(placeholder, []).append(name)
    slots = []
    for placeholder, names in names_of.items():
        source = next((name for name in reversed(names) if tensors.get(name) is not None), None)
        if not source and (placeholder.is_meta or isinstance(placeholder, torch.nn.Parameter)):
            raise MissingTensors(names[0])
        if source and tensors[source].shape != placeholder.shape:
            raise ValueError(
                f"{source} has the shape {list(tensors[source].shape)}, where its config asks for "
                f"{list(placeholder.shape)}"
            )
        slots.append(_Slot(names, placeholder, source))
    return slots
