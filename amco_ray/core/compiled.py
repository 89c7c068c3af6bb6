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
    """Whether a compiled function's code is on disk, so that its first call will be quick."""
    source = Path(function.py_func.__code__.co_filename)
    index_files = Path(function.stats.cache_path).glob(f"{source.stem}.{function.__name__}-*.nbi")
    return any(file.stat().st_mtime >= source.stat().st_mtime for file in index_files)
