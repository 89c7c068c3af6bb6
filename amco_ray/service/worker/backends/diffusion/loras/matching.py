"""Matching a LoRA's contents to a model, and saying what is left over."""

from typing import NamedTuple

import torch

from amco_ray.service.worker.backends.diffusion.loras.layers import LayerIndex, is_for_text_encoder
from amco_ray.service.worker.backends.diffusion.loras.patches import (
    LoraMismatch,
    Patch,
    make_patches,
)
from amco_ray.service.worker.backends.diffusion.loras.reading import LoraContents

_MAX_EXAMPLES = 3  # of the names in one warning
_MAX_NAME_LENGTH = 120


class MatchedLora(NamedTuple):
    """A LoRA as changes to one model."""

    denoiser_patches: list[Patch]
    text_patches: list[Patch]
    omissions: list[str]
    """What is not used, each as the rest of a sentence that starts with the LoRA's name."""


def match_to_model(contents: LoraContents, index: LayerIndex) -> MatchedLora:
    """Raises LoraMismatch for another family's LoRA, and ValueError for a damaged one."""
    found = {name: layer for name in contents.layers if (layer := index.find(name))}
    missing = [name for name in contents.layers if name not in found]
    _check_family(list(contents.layers), missing)

    denoiser_patches: list[Patch] = []
    text_patches: list[Patch] = []
    patched: set[torch.Tensor] = set()
    repeated = []
    unusable = list(contents.unknown_tensors)
    # Some files hold each layer in two layouts. diffusers then takes the one with its own names.
    for name in sorted(found, key=lambda name: found[name].has_original_name):
        try:
            patches, uses_all = make_patches(contents.layers[name], found[name])
        except LoraMismatch as error:
            raise LoraMismatch(f"its layer {name} {error}") from None
        except ValueError as error:
            raise ValueError(f"its layer {name} {error}") from None
        parameters = {parameter for patch in patches for parameter in patch.target.parameters}
        if parameters & patched:
            repeated.append(name)
            continue
        patched |= parameters
        if is_for_text_encoder(name):
            text_patches += patches
        else:
            denoiser_patches += patches
        if not (patches and uses_all):
            unusable.append(name)
    if not patched:
        raise ValueError("it holds no LoRA, LoCon, LoHa, LoKr or DoRA")

    left_over = {
        "has layers that the model lacks": missing,
        "has layers twice, under two names": repeated,
        "has tensors that cannot be applied": unusable,
        "has embeddings bundled with it": contents.embeddings,
    }
    omissions = [
        f"{problem}, which were ignored: {_examples_of(names)}"
        for problem, names in left_over.items()
        if names
    ]
    return MatchedLora(denoiser_patches, text_patches, omissions)


def _check_family(names: list[str], missing: list[str]) -> None:
    """Families share text encoders, so those count only in a LoRA that has nothing else."""
    telling = {name for name in names if not is_for_text_encoder(name)} or set(names)
    matched = len(telling.difference(missing))
    if 2 * matched < len(telling):
        raise LoraMismatch(f"the model has {matched} of its {len(telling)} layers")


def _examples_of(names: list[str]) -> str:
    examples = ", ".join(name[:_MAX_NAME_LENGTH] for name in names[:_MAX_EXAMPLES])
    others = len(names) - _MAX_EXAMPLES
    return f"{examples} and {others} more" if others > 0 else examples
