"""Which of a denoiser's calls to torch are replaced, and on which CPUs."""

import contextlib
import functools
from collections.abc import Callable, Sequence
from typing import Any

import torch
from torch.nn import functional
from torch.overrides import TorchFunctionMode

from amco_ray.service.worker.backends.diffusion.cpu_kernels import attention, convolutions, products
from amco_ray.service.worker.backends.diffusion.devices import cpu_features

# Looking at every call costs microseconds, which only a toy model would notice.
_MIN_PARAMETERS = 100e6
_DTYPES = (torch.float32, torch.bfloat16)


class CpuKernels(TorchFunctionMode):
    """A context in which this thread's layers run in the quicker ways, where those pay."""

    def __init__(self, avoids_mkl: bool) -> None:
        """`avoids_mkl` moves float32 products, and those within attention, from MKL to oneDNN."""
        super().__init__()
        self._avoids_mkl = avoids_mkl

    def __torch_function__(
        self,
        func: Callable[..., Any],
        types: Any,
        args: Sequence[Any] = (),
        kwargs: dict[str, Any] | None = None,
    ) -> Any:
        kwargs = kwargs or {}
        if func is torch.conv2d and not kwargs:
            if _is_handled(args[0]) and convolutions.product_pays(*args):
                return convolutions.convolve_by_product(self._linear, *args[:5])
        elif func is functional.linear and not kwargs:
            return self._linear(*args)
        elif func is functional.scaled_dot_product_attention and self._avoids_mkl:
            inputs = attention.inputs_if_chunks_pay(*args, **kwargs)
            if inputs is not None and _is_handled(inputs[0]):
                return attention.attend_in_chunks(*inputs)
        return func(*args, **kwargs)

    def _linear(
        self, rows: torch.Tensor, weight: torch.Tensor, bias: torch.Tensor | None = None
    ) -> torch.Tensor:
        # torch gives bfloat16 to oneDNN by itself.
        if self._avoids_mkl and rows.is_cpu and rows.dtype == torch.float32:
            return products.linear(rows, weight, bias)
        return functional.linear(rows, weight, bias)


def kernels_for(module: Any) -> Callable[[], contextlib.AbstractContextManager[Any]]:
    """What makes the context in which to run this denoiser."""
    features = cpu_features()
    is_large = sum(parameter.numel() for parameter in module.parameters()) >= _MIN_PARAMETERS
    has_onednn = features.get("avx2") and torch.backends.mkldnn.is_available()
    if not (module.device.type == "cpu" and is_large and has_onednn):
        return contextlib.nullcontext
    # MKL runs at half of oneDNN's speed on AMD's CPUs with AVX-512. Only AMD's have SSE4a.
    avoids_mkl = bool(features.get("sse4a") and features.get("avx512_f"))
    return functools.partial(CpuKernels, avoids_mkl)


def _is_handled(tensor: torch.Tensor) -> bool:
    return tensor.is_cpu and tensor.dtype in _DTYPES
