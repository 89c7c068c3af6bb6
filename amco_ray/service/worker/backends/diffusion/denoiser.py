"""Around a denoiser's call: splitting its two passes, and compiling it."""

import contextlib
import hashlib
import os
import tempfile
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any, NamedTuple

import safetensors.torch
import torch
from torch.utils._pytree import tree_map_only

from amco_ray.service.worker.backends.protocol import RunStep, alone

Arguments = dict[str, Any]

_NAMES = {"unet": ("sample", "timestep"), "transformer": ("hidden_states",)}


class Pass(NamedTuple):
    """How the batch that is being drawn runs its denoiser."""

    images: int = 0
    run_step: RunStep = alone
    identity: bytes = b""
    """Equal on two workers only if they have the same weights."""
    plain: bool = True
    """No LoRA is attached."""


class Denoiser:
    def __init__(self, module: Any, kind: str) -> None:
        self._names, self._device, self._forward = _NAMES[kind], module.device, module.forward
        self._compiled: Callable[..., Any] | None = None
        self._stance = "eager_on_recompile"
        self.now = Pass()
        samples = [each.detach()[(0,) * (each.ndim - 1)][:16] for each in module.parameters()]
        self.fingerprint = hashlib.sha256(_pack(torch.cat([s.float() for s in samples]))).digest()
        module.forward = self._call

    @contextlib.contextmanager
    def compiling(self) -> Iterator[None]:
        """What is drawn within is compiled. Other shapes never are, so no request waits for it."""
        _keep_cache()
        on_cpu = self._device.type == "cpu"
        mode = None if on_cpu else "max-autotune-no-cudagraphs"  # graphs reuse their outputs
        self._compiled = torch.compile(self._forward, dynamic=not on_cpu, mode=mode)
        self._stance = "default"
        try:
            yield
        finally:
            self._stance = "eager_on_recompile"

    def run(self, arguments: Arguments) -> torch.Tensor:
        rows = len(arguments[self._names[0]])
        if not (self._compiled and self.now.plain):
            return self._forward(**arguments)[0]
        arguments = arguments | {"timestep": arguments["timestep"].float()}  # samplers differ
        # A CPU gains little from batches, so there one graph, of one row, serves any number.
        parts = rows if self._device.type == "cpu" else 1
        with torch.compiler.set_stance(self._stance):
            own = (_part(arguments, rows, index, parts) for index in range(parts))
            return torch.cat([self._compiled(**each)[0] for each in own])

    @torch.no_grad()
    def help(self, packed: Arguments) -> bytes:
        arguments = dict(packed)
        if arguments.pop("identity") != self.now.identity:
            raise ValueError("this node's files of those names have other weights")
        arguments = tree_map_only(bytes, lambda data: _unpack(data).to(self._device), arguments)
        return _pack(self.run(arguments))

    def _call(self, *positional: Any, **named: Any) -> tuple[torch.Tensor]:
        arguments = dict(zip(self._names, positional, strict=False)) | named
        sample = arguments[self._names[0]]
        if len(sample) != 2 * self.now.images:
            return (self.run(arguments),)
        return (self.now.run_step(_Step(self, arguments, sample)),)


class _Step:
    def __init__(self, denoiser: Denoiser, arguments: Arguments, sample: torch.Tensor) -> None:
        self._denoiser, self._arguments, self._rows = denoiser, arguments, len(sample)
        self.size_mbit = 8 * sample.nbytes / 1e6

    def whole(self) -> torch.Tensor:
        return _finished(self._denoiser.run(self._arguments))

    def half(self, index: int) -> torch.Tensor:
        return _finished(self._denoiser.run(_part(self._arguments, self._rows, index, 2)))

    def packed(self) -> Arguments:
        packed = tree_map_only(torch.Tensor, _pack, _part(self._arguments, self._rows, 0, 2))
        return packed | {"identity": self._denoiser.now.identity}

    def unpacked(self, theirs: bytes, like: torch.Tensor) -> torch.Tensor:
        result = _unpack(theirs)
        if (result.shape, result.dtype) != (like.shape, like.dtype) or not result.isfinite().all():
            raise ValueError("the helper's result cannot be right")
        return result.to(like.device)

    def joined(self, first: torch.Tensor, second: torch.Tensor) -> torch.Tensor:
        return torch.cat([first, second])


def _keep_cache() -> None:
    """torch's own choice, which it writes into the environment, does not outlast a reboot."""
    usual = os.path.join(tempfile.gettempdir(), "torchinductor_")
    if os.environ.get(name := "TORCHINDUCTOR_CACHE_DIR", usual).startswith(usual):
        cache = Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache")
        os.environ[name] = str(cache / "amco-ray" / "compiled")


def _part(arguments: Arguments, rows: int, index: int, parts: int) -> Arguments:
    def cut(tensor: torch.Tensor) -> torch.Tensor:
        own = tensor.chunk(parts)[index] if tensor.shape[:1] == (rows,) else tensor
        return own.clone(memory_format=torch.contiguous_format)

    return tree_map_only(torch.Tensor, cut, arguments)


def _finished(tensor: torch.Tensor) -> torch.Tensor:
    """A GPU returns before it has computed, and steps are timed."""
    if tensor.device.type != "cpu":
        torch.accelerator.synchronize(tensor.device)
    return tensor


def _pack(tensor: torch.Tensor) -> bytes:
    return safetensors.torch.save({"": tensor.cpu().contiguous()})


def _unpack(data: bytes) -> torch.Tensor:
    return safetensors.torch.load(data)[""]
