"""A run's metrics as TensorBoard events, through Tune's logger."""

import contextlib
from collections.abc import Callable, Iterator
from pathlib import Path
from types import SimpleNamespace
from typing import Any


class _Trial(SimpleNamespace):
    """A stand-in for a Tune trial, with only what Tune's logger asks for.

    The algorithm stays in this process, rather than in a Tuner, so that a cluster needs no
    shared storage for the checkpoints to land in `out`.
    """

    __hash__ = object.__hash__  # type: ignore[assignment]  # the logger keys a dict by trial

    def init_local_path(self) -> None:
        """Do nothing, since the run's folder exists already."""


@contextlib.contextmanager
def tensorboard_log(out: Path) -> Iterator[Callable[[dict[str, Any]], None]]:
    """Yield a function that writes an iteration's result to an events file in `out`."""
    from ray.tune.logger import TBXLoggerCallback

    logger = TBXLoggerCallback()
    trial = _Trial(local_path=str(out), evaluated_params={})

    def log(result: dict[str, Any]) -> None:
        shown = {key: result[key] for key in ("amco", "learners") if key in result}
        # The logger plots against this key, so the plots run over episodes.
        step = {"training_iteration": int(result["amco"]["episodes"])}
        logger.log_trial_result(result["training_iteration"], trial, shown | step)

    try:
        yield log
    finally:
        logger.log_trial_end(trial)
