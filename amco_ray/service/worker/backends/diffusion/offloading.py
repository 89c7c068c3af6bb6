"""Drawing with a model that stays in the host's RAM, through the offloading hooks of diffusers.

The hooks are there for one batch only. Between batches the model is plain, so LoRAs are merged into
it as ever, and a smaller picture can have it whole on the device.
"""

import contextlib
from collections.abc import Iterator
from typing import Any

import torch
from accelerate.hooks import CpuOffload, add_hook_to_module, remove_hook_from_module
from diffusers.hooks import HookRegistry, ModelHook, apply_group_offloading

from amco_ray.service.profiles import Offload
from amco_ray.service.worker.backends.diffusion import devices
from amco_ray.service.worker.backends.diffusion.placement import Placement


class NoRoomForPart(MemoryError):
    """The device had no room for a part's weights, before the part ran."""


@contextlib.contextmanager
def offloading(placement: Placement, offload: Offload) -> Iterator[None]:
    """Within this, the model's parts take turns on the device, or their layers do."""
    with contextlib.ExitStack() as undo:
        if offload != "none":
            undo.enter_context(placement.lent_to_device())
            add_hooks = _hook_part if offload == "parts" else _hook_layers
            for part in placement.parts():
                add_hooks(part, placement, undo)
        yield


def _hook_part(part: torch.nn.Module, placement: Placement, undo: contextlib.ExitStack) -> None:
    undo.enter_context(_forward_restored(part))
    add_hook_to_module(part, _TakeTurns(placement))
    undo.callback(remove_hook_from_module, part)


def _hook_layers(part: torch.nn.Module, placement: Placement, undo: contextlib.ExitStack) -> None:
    """diffusers' larger groups are only a model's topmost blocks, so T5's encoder would be one."""
    for layer in part.modules():
        undo.enter_context(_forward_restored(layer))
        registry = HookRegistry.check_if_exists_or_initialize(layer)
        undo.callback(_remove_hooks_except, registry, set(registry.hooks))
        registry.register_hook(_ReturnToHostCopy(placement), "return_to_host_copy")
    apply_group_offloading(part, placement.device, offload_type="leaf_level")


class _TakeTurns(CpuOffload):
    """The hook of diffusers' `enable_model_cpu_offload`, for parts that run in any order.

    diffusers sends back only the part before this one in a fixed chain. That would leave two on the
    device after a cached prompt, an encoded source or a first pass.
    """

    def __init__(self, placement: Placement) -> None:
        super().__init__(execution_device=torch.device(placement.device))
        self._placement = placement

    def pre_forward(self, module: torch.nn.Module, *positional: Any, **named: Any) -> Any:
        if next(module.parameters()).device == torch.device("cpu"):
            for part in self._placement.parts():
                if part is not module:
                    self._placement.return_to_host(part)
        try:
            return super().pre_forward(module, *positional, **named)
        except Exception as error:
            if devices.is_out_of_memory(error):
                raise NoRoomForPart from error
            raise


class _ReturnToHostCopy(ModelHook):
    """A hook that runs just before diffusers would copy a layer back, and spares it that copy."""

    def __init__(self, placement: Placement) -> None:
        super().__init__()
        self._placement = placement

    def post_forward(self, module: torch.nn.Module, output: Any) -> Any:
        self._placement.return_to_host(module, recurse=False)
        return output


def _remove_hooks_except(registry: Any, kept_names: set[str]) -> None:
    for name in reversed(list(registry.hooks)):
        if name not in kept_names:
            registry.remove_hook(name, recurse=False)


@contextlib.contextmanager
def _forward_restored(module: torch.nn.Module) -> Iterator[None]:
    """A removed hook leaves `forward` on the instance, which a compiled graph would not accept."""
    had_instance_forward = "forward" in vars(module)
    try:
        yield
    finally:
        if not had_instance_forward:
            vars(module).pop("forward", None)
