"""The one way that hot loops are compiled."""

from collections.abc import Callable
from pathlib import Path
from typing import Any, TypeVar

from numba import njit

F = TypeVar("F", bound=Callable[..., Any])


def compiled(function: F) -> F:
    """Compile on first use, and cache on disk.

    numba notices edits to a function's own file only. After editing one that is called from
    another file, delete the `__pycache__` folders.
    """
    return njit(cache=True, error_model="numpy")(function)


def is_in_cache(function: Any) -> bool:
    source = Path(function.py_func.__code__.co_filename)
    indices = Path(function.stats.cache_path).glob(f"{source.stem}.{function.__name__}-*.nbi")
    return any(index.stat().st_mtime >= source.stat().st_mtime for index in indices)
