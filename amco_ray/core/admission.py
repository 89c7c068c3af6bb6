"""Deadlines, refusals, and how long a task lets smaller ones go first."""

import numpy as np

from amco_ray.core.planning import best_plan
from amco_ray.core.task import Plan, Task, View

PAPER_DEADLINE_PER_IMAGE_S = 60.0
_HEADROOM = 3.0  # the default deadline over the slowest worker's time
_PATIENCE = 6.0  # a task gives way for this many times its own work
_USABLE = 0.9  # of a deadline, where there is a queue; the rest covers errors of prediction
_LENDABLE = 0.2  # of its slack, so that overtaking cannot make a task late below 5 × overload


class Refused(Exception):
    def __init__(self, predicted_s: float, deadline_s: float) -> None:
        super().__init__(
            f"this would take about {predicted_s:.3g} s, and its deadline is {deadline_s:.3g} s"
        )
        self.retry_after_s = predicted_s - _USABLE * deadline_s


def default_deadline_s(images: int, view: View, per_image_s: float) -> float:
    """So much per image, stretched until even the slowest worker could do it all alone."""
    slowest_s = (images * view.setup_s + view.whole_s + view.loads.load_s)[view.up].max()
    return max(images * per_image_s, _HEADROOM * float(slowest_s))


def patience_s(images: int, per_image_s: np.ndarray) -> float:
    """How far behind its arrival a task takes its turn, given the working workers' times.

    Only tasks that arrive within this time can overtake it, so none starves.
    """
    return _PATIENCE * images * len(per_image_s) / float((1 / per_image_s).sum())


def lendable_s(task: Task, plan: Plan) -> float:
    """The most patience that an admitted task can afford."""
    return _LENDABLE * (task.deadline_s - plan.makespan_s)


def admit(task: Task, view: View, plan: Plan) -> Plan:
    """The plan if it meets the deadline, else the fastest plan if that does."""
    queueing = view.backlog_s[view.up].any()
    usable_s = task.deadline_s * (_USABLE if queueing else 1.0)
    if plan.makespan_s > usable_s:
        plan = best_plan(task, view)
    if plan.makespan_s > usable_s:
        raise Refused(plan.makespan_s, task.deadline_s)
    return plan
