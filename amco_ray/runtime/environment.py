"""The environment that keeps Ray private and quiet. Ray reads most of it on import."""

import contextlib
import logging
import os
import secrets
import site
import warnings
from collections.abc import Iterator
from pathlib import Path

_VERBOSE = "AMCO_VERBOSE"
# Ray's own defaults take a minute to notice a frozen node; these take about eight seconds.
HEALTH_CHECKS = {
    "health_check_initial_delay_ms": 0,
    "health_check_period_ms": 1000,
    "health_check_timeout_ms": 2000,
    "health_check_failure_threshold": 3,
}


def is_verbose() -> bool:
    return os.environ.get(_VERBOSE) == "1"


def set_verbosity(verbose: bool) -> None:
    """Child processes inherit it."""
    os.environ[_VERBOSE] = str(int(verbose))
    logging.getLogger("amco_ray").setLevel(logging.INFO if verbose else logging.WARNING)
    if not verbose:
        warnings.simplefilter("ignore")
        os.environ.update(PYTHONWARNINGS="ignore", TRANSFORMERS_VERBOSITY="error")
        os.environ.update(DIFFUSERS_VERBOSITY="error")
        os.environ.update(RAY_SCHEDULER_EVENTS="0", RAY_SERVE_LOG_TO_STDERR="0")


@contextlib.contextmanager
def quiet_stderr() -> Iterator[None]:
    """For Ray's native code, which writes there before it reads any log setting."""
    kept = os.dup(2)
    try:
        if not is_verbose():
            with open(os.devnull, "w") as nowhere:
                os.dup2(nowhere.fileno(), 2)
        yield
    finally:
        os.dup2(kept, 2)
        os.close(kept)


def turn_off_telemetry() -> None:
    os.environ.update(RAY_USAGE_STATS_ENABLED="0", HF_HUB_DISABLE_TELEMETRY="1")


def private_home(folder: Path) -> dict[str, str]:
    """Variables under which a Ray head does not query cloud metadata addresses.

    It does so at every start, usage statistics or not, unless its home folder has a launcher
    config. So it gets a home of its own, while caches and packages stay where the user has them.
    """
    (folder / "ray_bootstrap_config.yaml").write_text("provider: {type: local}\n")
    return {
        "HOME": str(folder),
        "XDG_CACHE_HOME": os.environ.get("XDG_CACHE_HOME", str(Path.home() / ".cache")),
        "PYTHONUSERBASE": site.getuserbase(),
    }


def write_token(path: Path) -> None:
    path.parent.mkdir(parents=True, exist_ok=True)
    with os.fdopen(os.open(path, os.O_WRONLY | os.O_CREAT | os.O_EXCL, 0o600), "w") as file:
        file.write(secrets.token_hex(32))


def token_path() -> Path:
    """Where Ray looks for the cluster's token."""
    return Path(os.environ.get("RAY_AUTH_TOKEN_PATH", Path.home() / ".ray" / "auth_token"))
