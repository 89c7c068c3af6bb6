"""Quicker imports, which are most of what starting a service costs."""

import contextlib
import gc
import sys
from collections.abc import Iterator


@contextlib.contextmanager
def quick_imports(*hidden: str) -> Iterator[None]:
    """The collector rests, and packages that are only tried for seem not to be installed."""
    absent = [name for name in hidden if name not in sys.modules]
    collecting = gc.isenabled()
    sys.modules.update(dict.fromkeys(absent))  # type: ignore[arg-type]
    gc.disable()
    try:
        yield
    finally:
        for name in absent:
            del sys.modules[name]
        if collecting:
            gc.enable()
