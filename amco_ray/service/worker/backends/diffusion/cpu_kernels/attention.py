"""Attention by oneDNN's products, for CPUs on which torch's own kernel is held back by MKL."""

import itertools

import torch

from amco_ray.service.worker.backends.diffusion.cpu_kernels.products import product

_MIN_KEYS = 256  # with fewer, as a prompt has, the products are too small to gain
_SCORES_IN_CHUNK = 2**20  # 4 MB, which stay in the CPU's cache


def inputs_if_chunks_pay(
    query: torch.Tensor,
    key: torch.Tensor,
    value: torch.Tensor,
    attn_mask: torch.Tensor | None = None,
    dropout_p: float = 0.0,
    is_causal: bool = False,
    scale: float | None = None,
    enable_gqa: bool = False,
) -> tuple[torch.Tensor, torch.Tensor, torch.Tensor] | None:
    """The arguments are those of `scaled_dot_product_attention`."""
    if attn_mask is not None or dropout_p or is_causal or scale is not None or query.ndim != 4:
        return None
    if key.shape != value.shape or key.shape[:2] != query.shape[:2] or key.shape[2] < _MIN_KEYS:
        return None
    return query, key, value


# As an operator, it is not unrolled by the compiler.
@torch.library.custom_op("amco_ray::attend_in_chunks", mutates_args=())
def attend_in_chunks(query: torch.Tensor, key: torch.Tensor, value: torch.Tensor) -> torch.Tensor:
    """Each is laid out as images, heads, tokens and features. The scores are in float32."""
    images, heads, tokens, features = query.shape
    chunk_tokens = max(_SCORES_IN_CHUNK // key.shape[2], 1)
    result = _empty_result(query, key, value)
    for head in itertools.product(range(images), range(heads)):
        queries = query[head].float() * features**-0.5
        keys = key[head].float().contiguous()
        values = value[head].T.contiguous()
        for start in range(0, tokens, chunk_tokens):
            chunk = slice(start, start + chunk_tokens)
            scores = product(queries[chunk], keys)
            torch.softmax(scores, dim=-1, out=scores)
            result[head][chunk] = product(scores.to(values.dtype), values)
    return result


def _empty_result(query: torch.Tensor, key: torch.Tensor, value: torch.Tensor) -> torch.Tensor:
    """A token's heads lie together, so that the caller joins them without a copy."""
    images, heads, tokens, features = query.shape
    return query.new_empty(images, tokens, heads, features).transpose(1, 2)


attend_in_chunks.register_fake(_empty_result)
