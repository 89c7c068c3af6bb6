"""Keeping Ray private: no telemetry, no cloud queries, and a token."""

import os
import secrets
import site
from pathlib import Path


def turn_off_telemetry() -> None:
    os.environ.update(RAY_USAGE_STATS_ENABLED="0", HF_HUB_DISABLE_TELEMETRY="1")


def private_home(folder: Path) -> dict[str, str]:
    """Environment variables under which a Ray head does not query cloud metadata addresses.

    A head does so at every start, usage statistics or not, unless its home folder has a launcher
    config. So `folder` becomes its home, while caches and packages stay where the user has them.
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
