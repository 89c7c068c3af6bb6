"""Where a model runs, in what precision, and how each device says that it is full."""

import contextlib
import ctypes
import gc
from pathlib import Path

import psutil
import torch

from amco_ray.errors import UserError

_CGROUP = Path("/sys/fs/cgroup")
_BFLOAT16_FEATURES = ("avx512_bf16", "amx_bf16", "bf16")
_OUT_OF_MEMORY = (
    "out of memory",  # CUDA, ROCm and MPS
    "can't allocate memory",
    "Cannot allocate memory",
    "_STATUS_ALLOC_FAILED",  # cuBLAS and cuDNN
    "Invalid buffer size",  # MPS, for one huge tensor
    "NVML_SUCCESS == r",  # a Jetson, whose driver cannot list who holds the memory
)


def count_gpus() -> int:
    """Those that torch can use as CUDA. Ray also counts Apple's, and those of a CPU-only torch."""
    return torch.cuda.device_count() if torch.cuda.is_available() else 0


def choose_device(device: str) -> str:
    if device.startswith("cuda") and int(device.partition(":")[2] or 0) >= count_gpus():
        raise UserError(
            f"its device is {device}, but torch finds {count_gpus()} CUDA devices there"
        )
    if device == "mps" and not torch.backends.mps.is_available():
        raise UserError("its device is mps, but torch finds none there")
    if device != "auto":
        return device
    if count_gpus():
        return "cuda"
    return "mps" if torch.backends.mps.is_available() else "cpu"


def choose_dtype(dtype: str, device: str) -> torch.dtype:
    """By the CPU's features and never by timing, so that a seed keeps its picture."""
    if dtype != "auto":
        return getattr(torch, dtype)
    if device != "cpu":
        return torch.float16
    features = torch.cpu.get_capabilities() if hasattr(torch.cpu, "get_capabilities") else {}
    native = any(map(features.get, _BFLOAT16_FEATURES)) and torch.backends.mkldnn.is_available()
    return torch.bfloat16 if native else torch.float32


def is_out_of_memory(error: BaseException) -> bool:
    full = isinstance(error, MemoryError | torch.OutOfMemoryError)
    return full or any(sign in str(error) for sign in _OUT_OF_MEMORY)


def release_memory(device: str) -> None:
    gc.collect()
    if device != "cpu":
        (torch.mps if device == "mps" else torch.cuda).empty_cache()
    with contextlib.suppress(AttributeError):  # only glibc has it, and only glibc needs it
        ctypes.CDLL(None).malloc_trim(0)


def free_bytes(device: str) -> float:
    """A CPU gives no error when it is full: the system ends the process. So this is asked first."""
    if device.startswith("cuda"):
        return torch.cuda.mem_get_info(device)[0]
    if device == "mps":
        return torch.mps.recommended_max_memory() - torch.mps.driver_allocated_memory()
    free = psutil.virtual_memory().available
    with contextlib.suppress(OSError, ValueError):  # a container's own limit, if it has one
        limit, usage = ((_CGROUP / name).read_text() for name in ("memory.max", "memory.stat"))
        free = min(free, int(limit) - int(usage.split()[1]))  # the first figure leaves out caches
    return free
