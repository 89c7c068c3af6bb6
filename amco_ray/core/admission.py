"""Admission: a task's deadline, how long it lets smaller tasks go first, and when it is refused."""

import math

from amco_ray.core.fairness import UserPriority
from amco_ray.core.planning import best_plan
from amco_ray.core.task import Plan, Task, View

# A default deadline is at least this many times what the slowest worker would need alone.
_DEADLINE_HEADROOM = 3.0
# A task's turn comes after its arrival by this many times its own work.
_TURN_DELAY_FACTOR = 6.0
# The share of its deadline that a plan may use when work is queued. The rest covers errors of
# prediction.
_USABLE_DEADLINE_SHARE = 0.9
# The share of its slack (deadline less predicted make-span) for which a task may be overtaken.
# At a fifth, overtaking cannot make a task late until the load is five times the capacity.
_MAX_YIELD_SHARE = 0.2
# A flooding user's wait is expected to grow by this many times itself, as other users go first.
_FLOOD_WAIT_GROWTH = 6.0
# Under overload, a task of several images is refused once the backlog exceeds this share of its
# deadline for one image,
_BACKLOG_DEADLINE_SHARE = 0.6
# or the time of this many images, if that is longer.
_MIN_BACKLOG_LIMIT_IMAGES = 10
# From this utilisation (0 to 1), a long backlog means overload. Below it, it is only a burst,
_SATURATED_UTILISATION = 0.97
# so the limit grows by this many times itself for each unit below it: twice for each tenth.
_BURST_ALLOWANCE = 20
# Tasks with no deadline are never late, so they are taken until each worker has this many, on
# average. That is enough to group them by model, and few enough to keep plans and reports quick.
_QUEUED_TASKS_PER_WORKER = 8


class Refused(Exception):
    """The error for a task that the service has no room for, with the time to wait for room."""

    def __init__(self, message: str, retry_after_s: float) -> None:
        super().__init__(message)
        self.retry_after_s = retry_after_s


def default_deadline_s(images: int, view: View, per_image_s: float) -> float:
    """`per_image_s` for each image, stretched until even the slowest worker could do them all."""
    model_load_s = view.loads.load_s
    slowest_s = (images * view.setup_s + view.whole_s + model_load_s)[view.up].max()
    return max(images * per_image_s, _DEADLINE_HEADROOM * float(slowest_s))


def turn_delay_s(images: float, image_s: float) -> float:
    """How long after its arrival a task's turn is, given a typical worker's time for an image.

    Only tasks that arrive within this time can overtake it, so none starves.
    """
    return _TURN_DELAY_FACTOR * images * image_s


def max_overtaken_s(task: Task, plan: Plan) -> float:
    """The longest that an admitted task can let later tasks go first and still be on time."""
    return _MAX_YIELD_SHARE * (task.deadline_s - plan.makespan_s)


def admit(task: Task, view: View, plan: Plan, image_s: float, priority: UserPriority) -> Plan:
    """Return the plan if it meets the deadline, or the fastest plan if that does. Else refuse.

    `image_s` is a typical worker's time for an image, or 0 where queues are in order of arrival.
    """
    if task.deadline_s == math.inf:
        _refuse_if_queues_are_full(view, plan, priority)
        return plan
    usable_s = task.deadline_s
    if view.backlog_s[view.up].any():
        usable_s *= _USABLE_DEADLINE_SHARE
    if plan.makespan_s > usable_s:
        plan = best_plan(task, view)
    _refuse_if_late(task, view, plan, usable_s, priority)
    if image_s and task.images > 1:
        _refuse_if_overloaded(task, view, image_s, priority)
    return plan


def _refuse_if_queues_are_full(view: View, plan: Plan, priority: UserPriority) -> None:
    """The limit for a task with no deadline. One that its user has put first gets twice the room.

    A light user's view leaves floods out, so those never keep that user's task from a queue.
    """
    limit = _QUEUED_TASKS_PER_WORKER * len(view.up) * (2 if priority.goes_first else 1)
    if view.tasks[view.up].sum() >= limit:
        raise Refused("the workers' queues are full", retry_after_s=plan.makespan_s / limit)


def _refuse_if_late(
    task: Task, view: View, plan: Plan, usable_s: float, priority: UserPriority
) -> None:
    """Refuse a task that is expected to take longer than `usable_s`."""
    wait_growth = 0.0
    expected_s = plan.makespan_s
    if priority.outranked:
        wait_growth = _FLOOD_WAIT_GROWTH
        workers = [shard.worker for shard in plan.shards]
        model_load_s = view.loads.load_s[workers]
        queue_waits_s = view.wait_s[workers] - model_load_s
        expected_s += wait_growth * float(queue_waits_s.max())
    if expected_s > usable_s:
        cause = ", since other users go first" if plan.makespan_s <= usable_s else ""
        raise Refused(
            f"this would take about {expected_s:.3g} s{cause}, and its deadline is "
            f"{task.deadline_s:.3g} s",
            retry_after_s=(expected_s - usable_s) / (1 + wait_growth),
        )


def _refuse_if_overloaded(task: Task, view: View, image_s: float, priority: UserPriority) -> None:
    """Under overload, hold the queue to what a single image could wait out.

    Long deadlines would otherwise fill it with large tasks, each of which costs several small
    ones. Every size above one meets the same limit, so each keeps a share.
    """
    speed = 1 / view.whole_s[view.up]
    backlog_s = float(view.backlog_s[view.up] @ speed / speed.sum())
    backlog_s -= priority.flood_images * image_s / len(speed)
    limit_s = max(
        _BACKLOG_DEADLINE_SHARE * task.deadline_s / task.images,
        _MIN_BACKLOG_LIMIT_IMAGES * image_s,
    )
    limit_s *= 1 + _BURST_ALLOWANCE * max(0.0, _SATURATED_UTILISATION - view.utilisation)
    if backlog_s > limit_s:
        raise Refused(
            f"the service is overloaded, with {backlog_s:.3g} s of work queued; "
            "single images are still taken",
            retry_after_s=backlog_s - limit_s,
        )
