"""The VAE that a request chooses, and keeping black pictures out of its results."""

import contextlib
import math
import re
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import torch
from diffusers import AutoencoderKL
from diffusers.loaders.single_file_utils import convert_ldm_vae_checkpoint

from amco_ray.pictures.picture import Size
from amco_ray.service.worker.backends.diffusion import devices
from amco_ray.service.worker.backends.diffusion.building import WithoutWeights
from amco_ray.service.worker.backends.diffusion.offloading import NoRoomForPart
from amco_ray.service.worker.backends.diffusion.tensor_files import read_tensors
from amco_ray.service.worker.library.finding import FileStamp

_CHECKPOINT_PREFIX = re.compile(r"^(first_stage_model|vae)\.")
_OLD_ATTENTION_NAMES = {"query": "to_q", "key": "to_k", "value": "to_v", "proj_attn": "to_out.0"}
# A tile's side, in latents. The largest is 512 pixels, a quarter of the area of SDXL's picture.
_MAX_TILE_SIDE = 64
_MIN_TILE_SIDE = 16
_TILE_GRID = 8  # so that diffusers' overlaps, of a quarter or an eighth, are whole latents


class NotFinite(ArithmeticError):
    """A part of a model gave infinities or NaNs, which would come out as a black picture."""


class DenoiserOverflow(NotFinite):
    """The latents were not finite before they reached the VAE."""


class VaeMismatch(ValueError):
    """A VAE's file is sound, but it is not for this family of models."""


class VaeOutOfMemory(MemoryError):
    """Memory ran out within a VAE, so tiles may help."""


def tile_side_for(size: Size, pixels_per_latent: int) -> int | None:
    """A tile's side in latents: about half the picture's longer side. None if one tile is all."""
    longer_side = max(size) // pixels_per_latent
    half = _TILE_GRID * math.ceil(longer_side / 2 / _TILE_GRID)
    side = min(max(half, _MIN_TILE_SIDE), _MAX_TILE_SIDE)
    return side if side < longer_side else None


class GuardedVae:
    """A wrapper for a VAE, which takes over its `encode` and `decode` to check their results.

    Many VAEs overflow in float16. One that does runs once more in float32, and from then on.
    """

    def __init__(self, module: Any) -> None:
        self.module = module
        self._dtype = module.dtype
        self._needs_float32 = False
        module.encode = self._encode
        module.decode = self._decode

    @contextlib.contextmanager
    def used_by(self, pipeline: Any) -> Iterator[None]:
        """Within this, the pipeline has this VAE in place of its built-in one."""
        built_in = pipeline.vae
        if built_in is not self.module:
            pipeline.vae = self.module
        try:
            yield
        finally:
            if built_in is not self.module:
                pipeline.vae = built_in
            if self.module.dtype != self._dtype:  # SDXL upcasts it, and an error leaves it so
                self._cast(self._dtype)

    def set_tiles(self, side: int | None, pixels_per_latent: int) -> None:
        """Work in tiles of so many latents a side, or with None, on whole pictures.

        diffusers' own tiles have the size that the VAE was trained at, which saves SDXL nothing.
        """
        self.module.use_tiling = side is not None
        if side is not None:
            self.module.tile_latent_min_size = side
            self.module.tile_sample_min_size = side * pixels_per_latent

    def _cast(self, dtype: torch.dtype) -> None:
        torch.nn.Module.to(self.module, dtype)  # diffusers' own `to` would log a warning each time

    def _cast_to_float32(self) -> None:
        try:
            self._cast(torch.float32)
        except Exception as error:
            if devices.is_out_of_memory(error):
                raise NoRoomForPart from error
            raise

    def _encode(self, image: torch.Tensor) -> Any:
        encode = type(self.module).encode
        result = self._run_guarded(
            lambda: encode(self.module, image.to(self.module.dtype)), _encoded_values
        )
        values = _encoded_values(result)
        if values.dtype == image.dtype:
            return result
        if "latents" in result:
            result.latents = values.to(image.dtype)
        else:
            result.latent_dist = type(result.latent_dist)(values.to(image.dtype))
        return result

    def _decode(self, latents: torch.Tensor, **options: Any) -> Any:
        if not latents.isfinite().all():
            raise DenoiserOverflow
        decode = type(self.module).decode
        return self._run_guarded(
            lambda: decode(self.module, latents.to(self.module.dtype), **options),
            lambda result: result[0],
        )

    def _run_guarded(self, run: Callable[[], Any], values_of: Callable[[Any], torch.Tensor]) -> Any:
        try:
            return self._run_until_finite(run, values_of)
        except NoRoomForPart:  # tiles would not make its weights any smaller
            raise
        except Exception as error:
            if devices.is_out_of_memory(error):
                raise VaeOutOfMemory from error
            raise

    def _run_until_finite(
        self, run: Callable[[], Any], values_of: Callable[[Any], torch.Tensor]
    ) -> Any:
        dtype = self.module.dtype
        if not self._needs_float32:
            result = run()
            if values_of(result).isfinite().all():
                return result
        if self._needs_float32 or dtype != torch.float32:
            try:
                self._cast_to_float32()
                result = run()
            finally:
                self._cast(dtype)
            if values_of(result).isfinite().all():
                self._needs_float32 = True
                return result
        raise NotFinite(
            "the VAE gives NaNs even in float32, which would be a black picture; its weights are "
            "probably damaged, so choose another VAE"
        )


def _encoded_values(result: Any) -> torch.Tensor:
    """TAESD gives the latents themselves. Other VAEs give a distribution to draw them from."""
    values: torch.Tensor = result.latents if "latents" in result else result.latent_dist.parameters
    return values


class AttachedVaes:
    """A model's built-in VAE, and the other one that a request chose last."""

    def __init__(self, built_in: Any) -> None:
        self._built_in = GuardedVae(built_in)
        self._chosen: dict[str, GuardedVae] = {}  # it has one at the most
        self._chosen_stamp: FileStamp = ()

    def attach(self, name: str, path: Path, stamp: FileStamp) -> None:
        """Raises VaeMismatch if the weights do not fit, and others if they cannot be read."""
        if name not in self._chosen or stamp != self._chosen_stamp:
            self._chosen = {}  # first, to free its memory
            self._chosen = {name: _load_vae(path, self._built_in.module)}
            self._chosen_stamp = stamp

    @property
    def modules(self) -> list[Any]:
        return [vae.module for vae in (self._built_in, *self._chosen.values())]

    def is_attached(self, name: str) -> bool:
        return name in self._chosen

    def named(self, name: str | None) -> GuardedVae:
        return self._chosen[name] if name else self._built_in


def _load_vae(path: Path, built_in: Any) -> GuardedVae:
    """A VAE with the weights at `path`, and all else from the model's own, its latent scale too.

    It is in the host's RAM.
    """
    if not isinstance(built_in, AutoencoderKL):
        raise VaeMismatch(f"the model's own is an {type(built_in).__name__}, not an AutoencoderKL")
    tensors = _in_diffusers_layout(_read_weights(path), built_in.config)
    with WithoutWeights():
        module = AutoencoderKL.from_config(built_in.config)
    wanted = module.state_dict()
    unfitting = [
        name
        for name, tensor in wanted.items()
        if name not in tensors or tensors[name].shape != tensor.shape
    ]
    if unfitting:
        raise VaeMismatch(
            f"{len(unfitting)} of {len(wanted)} tensors are missing or differ in shape"
        )
    if not all(tensors[name].float().isfinite().all() for name in wanted):
        raise ValueError("it holds values that are not finite")
    module.load_state_dict({name: tensors[name] for name in wanted}, assign=True)
    torch.nn.Module.to(module, built_in.dtype)
    return GuardedVae(module.eval().requires_grad_(False))


def _read_weights(path: Path) -> dict[str, Any]:
    contents = read_tensors(path)
    tensors = contents.get("state_dict", contents)  # as training saves it
    return {_CHECKPOINT_PREFIX.sub("", str(name)): tensor for name, tensor in tensors.items()}


def _in_diffusers_layout(tensors: dict[str, Any], config: Any) -> dict[str, Any]:
    if any(name.startswith("decoder.up.") for name in tensors):
        try:
            return convert_ldm_vae_checkpoint(tensors, config)
        except LookupError as error:
            raise VaeMismatch(f"it has no {error}") from None
    old_name = re.compile(rf"(?<=\.)({'|'.join(_OLD_ATTENTION_NAMES)})(?=\.)")
    return {
        old_name.sub(lambda found: _OLD_ATTENTION_NAMES[found[0]], name): tensor
        for name, tensor in tensors.items()
    }
