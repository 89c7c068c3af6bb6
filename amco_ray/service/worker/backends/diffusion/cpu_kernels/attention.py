"""Attention by oneDNN's products, for CPUs on which torch's own kernel is held back by MKL."""

import functools
import itertools
from concurrent.futures import ThreadPoolExecutor

import torch
from torch.nn import functional

from amco_ray.service.worker.backends.diffusion.cpu_kernels.products import product

_MIN_KEYS = 1024  # with fewer, as a prompt has, the products are too small to gain
_SCORES_IN_CHUNK = 2**20  # 4 MB, which stay in the CPU's cache
_MAX_THREADS = 16  # more would mostly wait for Python's lock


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
    """Given the arguments of `scaled_dot_product_attention`, those for `attend_in_chunks`."""
    if attn_mask is not None or dropout_p or is_causal or scale is not None or query.ndim != 4:
        return None
    if key.shape != value.shape or key.shape[:2] != query.shape[:2] or key.shape[2] < _MIN_KEYS:
        return None
    return query, key, value


# As an operator, it is not unrolled by the compiler.
@torch.library.custom_op("amco_ray::attend_in_chunks", mutates_args=())
def attend_in_chunks(query: torch.Tensor, key: torch.Tensor, value: torch.Tensor) -> torch.Tensor:
    """Each is laid out as images, heads, tokens and features. The scores are in float32."""
    result = _empty_result(query, key, value)
    threads = torch.get_num_threads()
    if threads > _MAX_THREADS:
        return result.copy_(functional.scaled_dot_product_attention(query, key, value))
    images, heads, tokens, features = query.shape
    chunk_tokens = max(_SCORES_IN_CHUNK // key.shape[2], 1)
    keys = key.float().contiguous()
    values = value.mT.contiguous()

    def attend(image: int, head: int, start: int) -> None:
        chunk = (image, head, slice(start, start + chunk_tokens))
        scores = product(query[chunk].float() * features**-0.5, keys[image, head])
        torch.softmax(scores, dim=-1, out=scores)
        result[chunk] = product(scores.to(values.dtype), values[image, head])

    chunks = itertools.product(range(images), range(heads), range(0, tokens, chunk_tokens))
    for future in [_pool_of(threads).submit(attend, *chunk) for chunk in chunks]:
        future.result()
    return result


@functools.cache
def _pool_of(threads: int) -> ThreadPoolExecutor:
    """A pool in which each chunk gets one thread.

    torch's own threads would wait for each other several times in every chunk, which is very slow
    while another program has one of the cores.
    """
    return ThreadPoolExecutor(threads, "attention", initializer=_use_one_thread)


def _use_one_thread() -> None:
    """Have torch use one thread for this one's calls. Threads that have used it keep theirs."""
    torch.get_num_threads()  # a thread's first use of torch would otherwise undo the next line
    torch.set_num_threads(1)
    torch.set_grad_enabled(False)


def _empty_result(query: torch.Tensor, key: torch.Tensor, value: torch.Tensor) -> torch.Tensor:
    """A token's heads lie together, so that the caller joins them without a copy."""
    images, heads, tokens, features = query.shape
    return query.new_empty(images, tokens, heads, features).transpose(1, 2)


attend_in_chunks.register_fake(_empty_result)
