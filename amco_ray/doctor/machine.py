"""This machine's software, RAM and devices."""

import contextlib
import os
import platform
import subprocess
import warnings
from collections.abc import Callable
from importlib import metadata
from pathlib import Path

import psutil

from amco_ray.doctor.findings import Gpu, TorchDevices
from amco_ray.runtime.embedded import usable_cores

_PACKAGES = ("torch", "diffusers", "transformers", "accelerate", "safetensors", "ray", "numpy")
_CONTAINER_LIMIT_FILES = ("memory.max", "memory/memory.limit_in_bytes")  # cgroups 2 and 1
_DRIVER_TIMEOUT_S = 20


def describe_machine() -> dict[str, str]:
    """A line for each topic. This imports none of the packages, since any may be broken."""
    return {
        "amco-ray": f"{_version('amco-ray')}, on Python {platform.python_version()}",
        "System": platform.platform(),
        "Packages": ", ".join(f"{name} {_version(name)}" for name in _PACKAGES),
        "CPU": f"{_processor()}, {usable_cores()} usable cores",
        "RAM": _describe_ram(),
    }


def nvidia_cards() -> list[str]:
    """The cards that NVIDIA's driver lists, whether or not torch can use them."""
    command = ["nvidia-smi", "--query-gpu=name,driver_version", "--format=csv,noheader"]
    try:
        listing = subprocess.run(
            command, capture_output=True, text=True, check=True, timeout=_DRIVER_TIMEOUT_S
        )
    except (OSError, subprocess.SubprocessError):
        return []
    cards = (line.rpartition(", ") for line in listing.stdout.splitlines())
    return [f"{name} with driver {driver}" for name, _, driver in cards if name]


def gpus_are_hidden() -> bool:
    """Whether the user keeps NVIDIA's cards from torch on purpose."""
    return os.environ.get("CUDA_VISIBLE_DEVICES") in ("", "-1")


class DeviceSurvey:
    """Asks torch for its devices. It runs in a child process, as a driver can crash or hang."""

    def __init__(self, on_progress: Callable[[str], None]) -> None:
        self._on_progress = on_progress

    def run(self) -> TorchDevices:
        self._on_progress("importing torch")
        import torch

        self._on_progress("looking for GPUs")
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always")
            count = torch.cuda.device_count() if torch.cuda.is_available() else 0
            gpus = [_cuda_gpu(index) for index in range(count)]
        if torch.backends.mps.is_available():
            total = torch.mps.recommended_max_memory()
            free = total - torch.mps.driver_allocated_memory()
            gpus.append(Gpu("mps", "Apple's GPU", total_bytes=total, free_bytes=free))
        messages = dict.fromkeys(" ".join(str(warning.message).split()) for warning in caught)
        return TorchDevices(_torch_build(), tuple(gpus), tuple(messages))


def _cuda_gpu(index: int) -> Gpu:
    import torch

    major, minor = torch.cuda.get_device_capability(index)
    description = f"{torch.cuda.get_device_name(index)}, capability {major}.{minor}"
    free, total = torch.cuda.mem_get_info(index)
    return Gpu(f"cuda:{index}", description, total_bytes=total, free_bytes=free)


def _torch_build() -> str:
    import torch

    if torch.version.hip:
        return f"ROCm {torch.version.hip}"
    if torch.version.cuda:
        return f"CUDA {torch.version.cuda}"
    return "Apple's GPUs" if torch.backends.mps.is_built() else "the CPU alone"


def _version(package: str) -> str:
    try:
        return metadata.version(package)
    except metadata.PackageNotFoundError:
        return "is missing"


def _processor() -> str:
    with contextlib.suppress(OSError):
        for line in Path("/proc/cpuinfo").read_text().splitlines():
            if line.startswith("model name"):
                return line.partition(":")[2].strip()
    return platform.processor() or platform.machine()


def _describe_ram() -> str:
    ram = psutil.virtual_memory()
    text = f"{ram.available / 1e9:.1f} of {ram.total / 1e9:.1f} GB free"
    text += f", {psutil.swap_memory().total / 1e9:.1f} GB of swap"
    for name in _CONTAINER_LIMIT_FILES:
        with contextlib.suppress(OSError, ValueError):  # "max" is no limit
            if (limit := int(Path("/sys/fs/cgroup", name).read_text())) < ram.total:
                return f"{text}; this container may use {limit / 1e9:.1f} GB"
    return text
