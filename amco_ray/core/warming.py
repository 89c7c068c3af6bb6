"""Which workers a station asks to read a model into their caches, before they have work for it.

People ask for one model several times running, so the model of a task is the best guess at the
next ones'.
"""

from collections.abc import Sequence

from amco_ray.core.task import View
from amco_ray.core.worker_state import WorkerState

_WARM_WORKERS = 6  # a model is spread until so many workers have it in memory


def workers_to_warm(model: str, view: View, workers: Sequence[WorkerState]) -> list[int]:
    """The fastest workers that lack the model and could cache it, once a task is sent out."""
    lacking = []
    holders = 0
    for worker in view.up.tolist():
        state = workers[worker]
        if state.memory.holds(model) or state.holds(model):
            holders += 1
        elif state.inventory.fits_in_cache([model]):
            lacking.append(worker)
    lacking.sort(key=lambda worker: view.whole_s[worker])
    return lacking[: max(0, _WARM_WORKERS - holders)]
