"""What a policy is."""

from collections.abc import Sequence
from typing import Protocol

import numpy as np

from amco_ray.core.task import Task, View


class Policy(Protocol):
    """An object that picks the workers for each task. Any class with `select` will do.

    It may name its splitter in an attribute `split`, and otherwise gets `cwa`.
    """

    def select(self, task: Task, view: View) -> Sequence[int] | np.ndarray:
        """The indices of the workers that may share the task, or a boolean mask of them."""
