"""Quicker imports, which are most of what starting a service costs."""

import contextlib
import gc
import sys
from collections.abc import Iterator


@contextlib.contextmanager
def quick_imports(*hidden: str) -> Iterator[None]:
    """Speed up the imports in this block, by pausing the garbage collector.

    The `hidden` packages seem not to be installed meanwhile, so that a library which would import
    them only if it can does not spend the time.
    """
    absent = [name for name in hidden if name not in sys.modules]
    was_collecting = gc.isenabled()
    # An import raises ImportError if its entry in sys.modules is None.
    sys.modules.update(dict.fromkeys(absent))  # type: ignore[arg-type]
    gc.disable()
    try:
        yield
    finally:
        for name in absent:
            del sys.modules[name]
        if was_collecting:
            gc.enable()
