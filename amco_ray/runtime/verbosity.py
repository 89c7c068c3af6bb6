"""Keeping Ray and the model libraries quiet, unless the user asks to hear them."""

import contextlib
import logging
import os
import warnings
from collections.abc import Iterator

_VERBOSE_VARIABLE = "AMCO_VERBOSE"


def is_verbose() -> bool:
    return os.environ.get(_VERBOSE_VARIABLE) == "1"


def set_verbosity(verbose: bool) -> None:
    """Turn the logs and warnings on or off, here and in the processes that this one starts."""
    os.environ[_VERBOSE_VARIABLE] = str(int(verbose))
    logging.getLogger("amco_ray").setLevel(logging.INFO if verbose else logging.WARNING)
    if not verbose:
        warnings.simplefilter("ignore")
        os.environ.update(PYTHONWARNINGS="ignore", TRANSFORMERS_VERBOSITY="error")
        os.environ.update(DIFFUSERS_VERBOSITY="error")
        os.environ.update(RAY_SCHEDULER_EVENTS="0", RAY_SERVE_LOG_TO_STDERR="0")
        # Once it has used TLS, gRPC complains at the exit that it did not shut down in time.
        os.environ.setdefault("GRPC_VERBOSITY", "NONE")


@contextlib.contextmanager
def quiet_stderr() -> Iterator[None]:
    """Discard stderr, unless verbose. Ray's native code writes there whatever the log settings."""
    real_stderr = os.dup(2)
    try:
        if not is_verbose():
            with open(os.devnull, "w") as nowhere:
                os.dup2(nowhere.fileno(), 2)
        yield
    finally:
        os.dup2(real_stderr, 2)
        os.close(real_stderr)


def ray_logging() -> dict[str, object]:
    """Set the levels of Ray's loggers here, and return the arguments that ray.init needs."""
    verbose = is_verbose()
    for name in ("ray.rllib", "ray.serve", "ray.tune", "ray._common.deprecation"):
        logging.getLogger(name).setLevel(logging.INFO if verbose else logging.CRITICAL)
        logging.getLogger(name).disabled = not verbose  # Serve sets its level again as it starts
    return {"log_to_driver": verbose, "logging_level": "info" if verbose else "critical"}
