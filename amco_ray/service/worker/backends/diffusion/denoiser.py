"""Intercepting a denoiser's calls, to set their prompts, split their passes and compile them."""

import contextlib
import hashlib
from collections.abc import Iterable, Sequence
from typing import Any, NamedTuple

import safetensors.torch
import torch
from torch.utils._pytree import tree_map_only

from amco_ray.service.worker.backends.diffusion.arguments import Arguments, share_of_rows
from amco_ray.service.worker.backends.diffusion.compiling import CompiledForward
from amco_ray.service.worker.backends.diffusion.cpu_kernels import kernels_for
from amco_ray.service.worker.backends.diffusion.devices import synchronized
from amco_ray.service.worker.backends.diffusion.prompts import Conditioning, StepConditioning
from amco_ray.service.worker.backends.protocol import RunStep, run_alone

# The parameters that pipelines pass by position. The first is the latents.
_POSITIONAL_NAMES = {"unet": ("sample", "timestep"), "transformer": ("hidden_states",)}
_FINGERPRINT_VALUES = 16  # from the start of each parameter


class BatchContext(NamedTuple):
    """What the denoiser needs to know of the batch that is being drawn."""

    images: int = 0
    run_step: RunStep = run_alone
    weights_fingerprint: bytes = b""
    """Equal on two workers only if they have the same weights."""
    is_offloaded: bool = False
    """Then no compiled graph is run, since the time goes into moving weights."""


class Denoiser:
    """A wrapper for a model's UNet or transformer, which takes over that module's `forward`."""

    def __init__(self, module: Any, kind: str, device: str = "cpu") -> None:
        """`device` is where it runs, which is not where cached or offloaded weights are."""
        self._positional_names = _POSITIONAL_NAMES[kind]
        self._device = torch.device(device)
        self._plain_forward = module.forward
        self._kernels = kernels_for(module) if device == "cpu" else contextlib.nullcontext
        self._compiled: CompiledForward | None = None
        self.batch = BatchContext()
        self.conditioning: StepConditioning | None = None
        """The next call's prompts. A pipeline's could neither change nor differ in length."""
        self.fingerprint = _fingerprint_of(module)
        module.forward = self._forward

    def compiling(self) -> contextlib.AbstractContextManager[None]:
        """What is drawn within is compiled, and timed against the plain module."""
        self._compiled = CompiledForward(self._plain_forward, on_cpu=self._device.type == "cpu")
        return self._compiled.compiling()

    def run(self, arguments: Arguments) -> torch.Tensor:
        """Run the module on this worker, in the quickest way."""
        with self._kernels():
            if self._compiled is None or self.batch.is_offloaded:
                return self._plain_forward(**arguments)[0]
            return self._compiled.run(arguments, rows=len(self._latents_in(arguments)))

    @torch.no_grad()
    def help(self, inputs: Arguments) -> bytes:
        """Run a pass that another worker has packed, and pack its result."""
        arguments = dict(inputs)
        if arguments.pop("identity") != self.batch.weights_fingerprint:
            raise ValueError("this node's files of those names have other weights")
        arguments = tree_map_only(bytes, lambda data: _unpack(data).to(self._device), arguments)
        return _pack(self.run(arguments))

    def _forward(self, *positional: Any, **named: Any) -> tuple[torch.Tensor]:
        arguments = dict(zip(self._positional_names, positional, strict=False)) | named
        latents = self._latents_in(arguments)
        assert self.conditioning
        positive, negative = self.conditioning
        is_guided = len(latents) == 2 * self.batch.images
        if is_guided:
            assert negative
            step = _DenoiserStep(self, arguments, latents, passes=(negative, positive))
            return (self.batch.run_step(step),)
        return (self.run(_conditioned(arguments, [positive], self.batch.images)),)

    def _latents_in(self, arguments: Arguments) -> torch.Tensor:
        return arguments[self._positional_names[0]]


class _DenoiserStep:
    """A guided step of a real denoiser. Each pass is one half of the rows of its inputs."""

    def __init__(
        self,
        denoiser: Denoiser,
        arguments: Arguments,
        latents: torch.Tensor,
        passes: tuple[Conditioning, Conditioning],
    ) -> None:
        self._denoiser = denoiser
        self._arguments = arguments
        self._rows = len(latents)
        self._passes = passes
        self.size_mbit = 8 * latents.nbytes / 1e6

    def run_both(self) -> torch.Tensor:
        first, second = self._passes
        if first.tokens.shape != second.tokens.shape:  # padding either would change the picture
            return self.join(self.run_pass(0), self.run_pass(1))
        arguments = _conditioned(self._arguments, self._passes, self._rows // 2)
        return synchronized(self._denoiser.run(arguments))

    def run_pass(self, index: int) -> torch.Tensor:
        return synchronized(self._denoiser.run(self._arguments_of_pass(index)))

    def pack_first_pass(self) -> Arguments:
        inputs = tree_map_only(torch.Tensor, _pack, self._arguments_of_pass(0))
        return inputs | {"identity": self._denoiser.batch.weights_fingerprint}

    def unpack_result(self, helper_result: bytes, local_result: torch.Tensor) -> torch.Tensor:
        result = _unpack(helper_result)
        same_form = result.shape == local_result.shape and result.dtype == local_result.dtype
        if not same_form or not result.isfinite().all():
            raise ValueError("the helper's result cannot be right")
        return result.to(local_result.device)

    def join(self, first: torch.Tensor, second: torch.Tensor) -> torch.Tensor:
        return torch.cat([first, second])

    def _arguments_of_pass(self, index: int) -> Arguments:
        half = share_of_rows(self._arguments, self._rows, index, shares=2)
        return _conditioned(half, [self._passes[index]], self._rows // 2)


def _conditioned(arguments: Arguments, passes: Sequence[Conditioning], images: int) -> Arguments:
    """The arguments, with each pass's conditioning in a row for each image."""

    def rows(tensors: Iterable[Any]) -> torch.Tensor:
        return torch.cat([tensor for tensor in tensors for _ in range(images)])

    arguments = arguments | {"encoder_hidden_states": rows(text.tokens for text in passes)}
    if "pooled_projections" in arguments:  # SD3 and Flux
        arguments["pooled_projections"] = rows(text.pooled for text in passes)
    elif added := arguments.get("added_cond_kwargs"):  # SDXL
        pooled = rows(text.pooled for text in passes)
        arguments["added_cond_kwargs"] = added | {"text_embeds": pooled}
    return arguments


def _fingerprint_of(module: Any) -> bytes:
    samples = []
    for parameter in module.parameters():
        first_row = parameter.detach()[(0,) * (parameter.ndim - 1)]
        samples.append(first_row[:_FINGERPRINT_VALUES].float())
    return hashlib.sha256(_pack(torch.cat(samples))).digest()


def _pack(tensor: torch.Tensor) -> bytes:
    return safetensors.torch.save({"": tensor.cpu().contiguous()})


def _unpack(data: bytes) -> torch.Tensor:
    return safetensors.torch.load(data)[""]
