"""Where a model runs, in what precision, and how each device says that it is full."""

import contextlib
import ctypes
import functools
import gc
import threading
from collections.abc import Mapping
from typing import Any

import torch

from amco_ray.errors import UserError
from amco_ray.service.worker import host_ram

_BFLOAT16_FEATURES = ("avx512_bf16", "amx_bf16", "bf16")
_OUT_OF_MEMORY_MESSAGES = (
    "out of memory",  # CUDA, ROCm and MPS
    "can't allocate memory",
    "Cannot allocate memory",
    "_STATUS_ALLOC_FAILED",  # cuBLAS and cuDNN
    "Invalid buffer size",  # MPS, for one huge tensor
    "NVML_SUCCESS == r",  # a Jetson, whose driver cannot list who holds the memory
)
# `gc.collect` does nothing while another thread collects, and freeing a tensor lets others run.
_COLLECTING = threading.Lock()


def count_gpus() -> int:
    """The GPUs that torch can use as CUDA. Ray's count also has those that torch cannot."""
    return torch.cuda.device_count() if torch.cuda.is_available() else 0


def choose_device(device: str) -> str:
    """Check that the configured device is there, or pick the best one for "auto"."""
    if device.startswith("cuda"):
        index = int(device.partition(":")[2] or 0)
        if index >= count_gpus():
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
    """The precision. "auto" goes by features and not timing, so that a seed keeps its picture."""
    if dtype != "auto":
        return getattr(torch, dtype)
    if device != "cpu":
        return torch.float16
    features = cpu_features()
    has_bfloat16 = any(features.get(name) for name in _BFLOAT16_FEATURES)
    if has_bfloat16 and torch.backends.mkldnn.is_available():
        return torch.bfloat16
    return torch.float32


def name_of(dtype: torch.dtype) -> str:
    """The type as the settings name it, such as "float16"."""
    return str(dtype).removeprefix("torch.")


def cpu_features() -> Mapping[str, Any]:
    """What the CPU can do, by torch's names. It is empty with a torch that is too old to say."""
    return torch.cpu.get_capabilities() if hasattr(torch.cpu, "get_capabilities") else {}


def is_out_of_memory(error: BaseException) -> bool:
    if isinstance(error, MemoryError | torch.OutOfMemoryError):
        return True
    return any(message in str(error) for message in _OUT_OF_MEMORY_MESSAGES)


def uses_host_ram(device: str) -> bool:
    """Whether the device has no memory of its own, as with a CPU, Apple's GPU or a Jetson."""
    if device.startswith("cuda"):
        return bool(torch.cuda.get_device_properties(device).is_integrated)
    return device in ("cpu", "mps")


@functools.cache
def exempt_libraries_from_collection() -> None:
    """Keep the garbage collector off all that exists now. Call this before any model is read.

    torch and diffusers have half a million objects. To walk them would stop every thread for a
    third of a second whenever a model is freed. Only the first call has any effect.
    """
    gc.freeze()


def synchronized(tensor: torch.Tensor) -> torch.Tensor:
    """Wait until it is computed. A GPU returns before that, and steps are timed."""
    if tensor.device.type != "cpu":
        torch.accelerator.synchronize(tensor.device)
    return tensor


def release_memory(device: str) -> None:
    """Give memory that is no longer used back to the device and to the system."""
    with _COLLECTING:
        gc.collect()
    empty_cache(device)
    with contextlib.suppress(AttributeError):  # only glibc has it, and only glibc needs it
        ctypes.CDLL(None).malloc_trim(0)


def empty_cache(device: str) -> None:
    """Give the device back the memory that torch holds for later use."""
    if device == "mps":
        torch.mps.empty_cache()
    elif device != "cpu":
        torch.cuda.empty_cache()


def free_bytes(device: str) -> float:
    """The device's free memory, with what torch holds for later use on a card.

    A CPU gives no error when it is full: the system ends the process. So a load asks this first.
    """
    if device.startswith("cuda"):
        held = torch.cuda.memory_reserved(device) - torch.cuda.memory_allocated(device)
        return torch.cuda.mem_get_info(device)[0] + held
    if device == "mps":
        return torch.mps.recommended_max_memory() - torch.mps.driver_allocated_memory()
    return host_ram.read_host_ram().free_bytes
