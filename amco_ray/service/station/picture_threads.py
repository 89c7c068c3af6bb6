"""Threads for decoding, pasting and encoding, so that the event loop never does those."""

import asyncio
import math
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from typing import Any, TypeVar

from amco_ray.pictures.decoding import size_in_header

T = TypeVar("T")

_LARGE_WORK = 2048 * 2048  # pixels, or bytes of a file
# Two threads bound how many large pictures are in memory at once. Each takes seconds, so small
# ones have threads of their own, and never wait for them.
_LARGE_PICTURES = ThreadPoolExecutor(2, "large-pictures")
_SMALL_PICTURES = ThreadPoolExecutor(2, "small-pictures")


async def on_picture_thread(pixels_or_bytes: int, function: Callable[..., T], *arguments: Any) -> T:
    """Call a function that works on one picture, on a thread for pictures of its size.

    For an encoded file, `measure_work` gives its `pixels_or_bytes`.
    """
    threads = _LARGE_PICTURES if pixels_or_bytes > _LARGE_WORK else _SMALL_PICTURES
    return await asyncio.wrap_future(threads.submit(function, *arguments))


async def measure_work(data: bytes) -> int:
    """The larger of a file's pixels and its bytes, since either makes it slow to decode."""
    return max(await count_pixels(data), len(data))


async def count_pixels(data: bytes) -> int:
    """The pixels of an encoded picture, by its header alone, or 0 if that cannot be read."""
    size = await asyncio.to_thread(size_in_header, data)
    return math.prod(size) if size else 0
