"""Reading textual inversion embeddings."""

from collections.abc import Sequence
from pathlib import Path
from typing import Any

import torch

from amco_ray.service.worker.backends.diffusion.tensor_files import read_tensors

Embedding = tuple[torch.Tensor, ...]
"""For each of a model's CLIP encoders, [vectors, width]."""

_MAX_FILE_MB = 64  # real ones are under 1, so this is a model in the wrong folder
_FAMILY_OF_WIDTHS = {(768,): "SD 1", (1024,): "SD 2", (768, 1280): "SDXL or SD3"}


def read_embedding(path: Path, widths: Sequence[int]) -> Embedding:
    """The file's vectors, for encoders of these widths. Raises ValueError, with the reason."""
    if path.is_file() and path.stat().st_size > _MAX_FILE_MB * 2**20:
        raise ValueError(f"it is larger than {_MAX_FILE_MB} MB, which no embedding is")
    embedding = tuple(_as_vectors(tensor) for tensor in _find_tensors(read_tensors(path)))
    if len({len(vectors) for vectors in embedding}) > 1:
        raise ValueError("it has more vectors for one text encoder than for the other")
    found_widths = tuple(vectors.shape[1] for vectors in embedding)
    if found_widths != tuple(widths):
        raise ValueError(
            f"it is for another family of models: it has {_describe(found_widths)}, and this "
            f"model takes {_describe(tuple(widths))}"
        )
    return embedding


def _find_tensors(contents: dict[str, Any]) -> list[Any]:
    if "clip_l" in contents and "clip_g" in contents:
        return [contents["clip_l"], contents["clip_g"]]
    if "emb_params" in contents:
        return [contents["emb_params"]]
    terms = contents.get("string_to_param", contents)
    if isinstance(terms, torch.nn.ParameterDict):
        # One that an old torch saved lacks the list of keys that its methods now need.
        terms = vars(terms).get("_parameters")
    if not isinstance(terms, dict) or len(terms) != 1:
        raise ValueError("it does not hold exactly one embedding")
    (term,) = terms.values()
    if isinstance(term, dict) and "clip_l" in term and "clip_g" in term:
        return [term["clip_l"], term["clip_g"]]
    return [term]


def _as_vectors(tensor: Any) -> torch.Tensor:
    is_dense = isinstance(tensor, torch.Tensor) and tensor.layout == torch.strided
    if not (is_dense and tensor.is_floating_point() and tensor.ndim in (1, 2) and tensor.numel()):
        raise ValueError("it holds no vectors")
    vectors = torch.atleast_2d(tensor.detach()).to(torch.float32, copy=True)
    if not vectors.half().isfinite().all():  # on a GPU, the encoders run in half precision
        raise ValueError("it is damaged: some of its numbers are not finite")
    return vectors


def _describe(widths: tuple[int, ...]) -> str:
    description = f"vectors of {' and '.join(map(str, widths))} numbers"
    family = _FAMILY_OF_WIDTHS.get(widths)
    return f"{description} ({family})" if family else description
