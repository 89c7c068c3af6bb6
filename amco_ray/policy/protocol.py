"""What a policy is."""

from collections.abc import Sequence
from typing import Protocol

import numpy as np

from amco_ray.core.task import Task, View


class Policy(Protocol):
    """Any class with this method. An attribute `split` may name its splitter; `cwa` otherwise."""

    def select(self, task: Task, view: View) -> Sequence[int] | np.ndarray:
        """The indices of the workers that may share the task, or a boolean mask of them."""
