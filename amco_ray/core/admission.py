"""Deadlines, refusals, and how long a task lets smaller ones go first."""

from amco_ray.core.fairness import UserPriority
from amco_ray.core.planning import best_plan
from amco_ray.core.task import Plan, Task, View

_HEADROOM = 3.0  # the default deadline over the slowest worker's time
_PATIENCE = 6.0  # a task gives way for this many times its own work
_USABLE = 0.9  # of a deadline, where there is a queue; the rest covers errors of prediction
_LENDABLE = 0.2  # of its slack, so that overtaking cannot make a task late below 5 × overload
_OVERTAKEN = 6.0  # a flood's wait can grow by so many times itself, as others go first
_SATURATED = 0.97  # the load from which a long queue means overload
_BURST = 20  # at lower loads it is a burst, and each tenth less allows two more such queues
_QUEUE_SHARE = 0.6  # of the deadline for each image
_SHORT_QUEUE_IMAGES = 10  # image-times


class Refused(Exception):
    def __init__(self, message: str, retry_after_s: float) -> None:
        super().__init__(message)
        self.retry_after_s = retry_after_s


def default_deadline_s(images: int, view: View, per_image_s: float) -> float:
    """So much per image, stretched until even the slowest worker could do it all alone."""
    slowest_s = (images * view.setup_s + view.whole_s + view.loads.load_s)[view.up].max()
    return max(images * per_image_s, _HEADROOM * float(slowest_s))


def patience_s(images: float, image_s: float) -> float:
    """How far behind its arrival a task takes its turn, given a typical worker's time.

    Only tasks that arrive within this time can overtake it, so none starves.
    """
    return _PATIENCE * images * image_s


def max_yield_s(task: Task, plan: Plan) -> float:
    """The most patience that an admitted task can afford."""
    return _LENDABLE * (task.deadline_s - plan.makespan_s)


def admit(task: Task, view: View, plan: Plan, image_s: float, priority: UserPriority) -> Plan:
    """The plan if it meets the deadline, else the fastest plan if that does.

    `image_s` is a typical worker's time for an image, or 0 where turns go by arrival.
    """
    queueing = view.backlog_s[view.up].any()
    usable_s = task.deadline_s * (_USABLE if queueing else 1.0)
    if plan.makespan_s > usable_s:
        plan = best_plan(task, view)
    expected_s = plan.makespan_s
    if priority.outranked:
        waits_s = (view.wait_s[j] - view.loads.load_s[j] for j, _, _ in plan.shards)
        expected_s += _OVERTAKEN * float(max(waits_s))
    if expected_s > usable_s:
        cause = ", since other users go first" if plan.makespan_s <= usable_s else ""
        raise Refused(
            f"this would take about {expected_s:.3g} s{cause}, and its deadline is "
            f"{task.deadline_s:.3g} s",
            (expected_s - usable_s) / (1 + _OVERTAKEN * priority.outranked),
        )
    if image_s and task.images > 1:
        _leave_room(task, view, image_s, priority)
    return plan


def _leave_room(task: Task, view: View, image_s: float, priority: UserPriority) -> None:
    """Under overload, hold the queue to what a single image could wait out.

    Long deadlines would otherwise fill it with large tasks, each of which costs several small
    ones. Every size above one meets the same limit, so each keeps a share.
    """
    speed = 1 / view.whole_s[view.up]
    backlog_s = float(view.backlog_s[view.up] @ speed / speed.sum())
    backlog_s -= priority.beneath * image_s / len(speed)
    most_s = max(_QUEUE_SHARE * task.deadline_s / task.images, _SHORT_QUEUE_IMAGES * image_s)
    most_s *= 1 + _BURST * max(0.0, _SATURATED - view.load)
    if backlog_s > most_s:
        message = f"the service is overloaded, with {backlog_s:.3g} s of work queued"
        raise Refused(f"{message}; single images are still taken", backlog_s - most_s)
