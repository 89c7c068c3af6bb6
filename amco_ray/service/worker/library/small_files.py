"""Telling whether a LoRA, a VAE, an embedding or a text encoder is what its folder says."""

import re
from pathlib import Path
from typing import NamedTuple

from amco_ray.errors import UserError
from amco_ray.service.worker.library import families
from amco_ray.service.worker.library.checkpoint import (
    VAE_TENSOR,
    WORD_TENSORS,
    denoiser_prefix,
    quantisation_of,
)
from amco_ray.service.worker.library.depth import depth_of_tensors
from amco_ray.service.worker.library.headers import (
    TensorShapes,
    count_parameters,
    is_safetensors,
    read_header,
)

_LORA_TENSOR = re.compile(
    r"lora_(down|up|mid|A|B|linear|magnitude_vector)|lora\d?\.(down|up|A|B)\b|\.lora\."
    r"|\.(hada|lokr)_|\.(dora_scale|diff|diff_b|w_norm|b_norm)$|^bundle_emb\."
)
_OTHER_ADAPTERS = {
    "BOFT": re.compile(r"\.boft_"),
    "OFT": re.compile(r"\.oft_"),
    "IA3": re.compile(r"\.(on_input|ia3_l)\b"),
    "GLoRA": re.compile(r"\.[ab][12]\.weight$"),
}
_BOFT_AXES = 4  # LyCORIS calls both kinds' tensor `oft_blocks`; OFT's has three
_MAX_NAME = 200
_MAX_EMBEDDING_TENSORS = 8  # one for each text encoder, and some trainers add a few notes


class LoraHeader(NamedTuple):
    """What a LoRA's header calls it."""

    alias: str
    says_distilled: bool


class PartHeader(NamedTuple):
    """A VAE or a text encoder in a file of its own, as far as it must fit a model."""

    measures: tuple[int, ...]
    """A VAE's latent channels; CLIP's words, width and positions; or T5's words and width."""
    parameters: int
    depth: int


def read_lora_header(path: Path) -> LoraHeader:
    """Raises UserError, which says what else the file is."""
    shapes, metadata = read_header(path)
    if denoiser_prefix(shapes) is not None:
        raise UserError("it is a checkpoint, which belongs in the folder of models")
    if not any(_LORA_TENSOR.search(name) for name in shapes):
        kinds = "LoRA, LoCon, LoHa, LoKr or DoRA"
        if other := _other_adapter(shapes):
            raise UserError(f"its kind is {other}, and not {kinds}")
        raise UserError(f"it is no {kinds}")
    alias = metadata.get("ss_output_name", "").strip()
    if len(alias) > _MAX_NAME or not alias.isprintable():  # no prompt would name it so
        alias = ""
    title = metadata.get("modelspec.title", "")[:_MAX_NAME]
    return LoraHeader(alias, any(map(families.SPEED_UP_LORA_NAME.search, (alias, title))))


def _other_adapter(shapes: TensorShapes) -> str | None:
    for kind, pattern in _OTHER_ADAPTERS.items():
        for name, shape in shapes.items():
            if pattern.search(name):
                return "BOFT" if name.endswith("oft_blocks") and len(shape) == _BOFT_AXES else kind
    return None


def read_vae_header(path: Path) -> PartHeader | None:
    """None for a pickle, which is not opened here. Raises UserError."""
    if not is_safetensors(path):
        _check_not_empty(path)
        return None
    shapes = read_header(path).shapes
    first_layer = next((shape for name, shape in shapes.items() if name.endswith(VAE_TENSOR)), None)
    if first_layer is None:
        raise UserError("it is no VAE of Stable Diffusion or Flux")
    depth = depth_of_tensors("vae", shapes)
    return PartHeader(tuple(first_layer[1:2]), count_parameters(shapes), depth)


def check_embedding(path: Path) -> None:
    """A pickle is not opened here. Raises UserError."""
    if not is_safetensors(path):
        _check_not_empty(path)
        return
    shapes = read_header(path).shapes
    if any(_LORA_TENSOR.search(name) for name in shapes):
        raise UserError("it is a LoRA, which belongs in the folder of LoRAs")
    if not 0 < len(shapes) <= _MAX_EMBEDDING_TENSORS:
        raise UserError(f"it is no embedding, since it holds {len(shapes)} tensors")


def read_text_encoder_header(path: Path) -> PartHeader:
    """Raises UserError unless it is an unquantised CLIP or T5, in transformers' layout."""
    shapes = read_header(path).shapes
    clip_words, t5_words = WORD_TENSORS
    words = shapes.get(f"text_model.embeddings.{clip_words}") or shapes.get(t5_words)
    if not words or quantisation_of(shapes):
        raise UserError("it is no text encoder that can be read here")
    positions = shapes.get("text_model.embeddings.position_embedding.weight", [])[:1]
    depth = depth_of_tensors("text_encoder", shapes)
    return PartHeader((*words, *positions), count_parameters(shapes), depth)


def _check_not_empty(path: Path) -> None:
    if not path.exists() or path.stat().st_size == 0:
        raise UserError(f"{path.name} is empty, or still being copied")
