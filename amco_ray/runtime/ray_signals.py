"""Keeping Ray from handling this process's signals."""

import contextlib
from collections.abc import Iterator
from unittest.mock import patch

from amco_ray.runtime.stopping import stop_signals_deferred


@contextlib.contextmanager
def signals_kept_from_ray() -> Iterator[None]:
    """Call `ray.init` inside this. An interrupt in the middle of it would leave Ray half started.

    Ray would set two handlers for SIGTERM. The one in Python exits at once. The native one prints
    a stack trace, and `ray.shutdown` replaces it with the default, which kills us on the spot.
    """
    import ray

    with (
        stop_signals_deferred(),
        patch.object(ray._private.utils, "set_sigterm_handler"),
        patch.object(ray._private.ray_constants, "RAY_DISABLE_FAILURE_SIGNAL_HANDLER", True),
    ):
        yield
