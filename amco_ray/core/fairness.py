"""Fairness between users: a user with little work open goes ahead of one with much.

The light user's turn moves forward, and the heavy one's stays. So a lone user loses nothing, and a
flood (many tasks from one user at once) cannot age its way back in front.

Work is counted in images: a batch's predicted time over its worker's time for one image.
"""

from collections.abc import Iterable, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from amco_ray.core.task import View
from amco_ray.core.worker_state import WorkerState

# A task's credit is this share of the work that the heaviest user has open beyond its own user's,
_CREDIT_SHARE = 0.3
# up to this many images. All light users then have the same credit, and keep their order.
_MAX_CREDIT_IMAGES = 32
# A user counts as present for the time of this many images after last being seen.
_PRESENCE_IMAGES = 100
_MAX_REMEMBERED_USERS = 64
# A flood is at least this many open tasks of one user,
_FLOOD_MIN_TASKS = 8
# which without the largest hold more than this many images for each worker.
_FLOOD_MIN_IMAGES_PER_WORKER = 1
# A flood is over once the time of this many images has passed without a sign of it.
_FLOOD_EXPIRY_IMAGES = 20
# The most images in one batch of a flood, while other users are present.
_FLOOD_MAX_BATCH = 2


class UserPriority(NamedTuple):
    """How one task is favoured or held back because of its user's other work."""

    turn_discount_images: float = 0.0
    """The task gets the turn of a task with so many images fewer."""
    outranked: bool = False
    """Its user is flooding, and others are present who will go first."""
    flood_images: float = 0.0
    """The work in other users' floods, which it need not wait for."""
    goes_first: bool = False
    """Its user has put it ahead of their own other tasks."""


def adjust_view(view: View, priority: UserPriority) -> View:
    """The view with which a task of that priority is planned.

    A flood runs in small batches, since a batch that has begun holds up everyone. Other users'
    policies see less of the flood, so that they do not narrow their plans for its sake.
    """
    # A View takes its `max_batch` as `batch`, and its `utilisation` as `load`.
    if priority.outranked:
        return replace(view, batch=view.max_batch.clip(max=_FLOOD_MAX_BATCH))
    if priority.flood_images:
        ahead_s = np.minimum(view.backlog_s, view.wait_s)
        return replace(
            view,
            backlog_s=ahead_s,
            tasks=view.tasks.clip(max=1),
            load=view.utilisation / 2,
            overtaken=np.zeros(len(ahead_s)),
        )
    return view


class _OpenWork(NamedTuple):
    """One user's unfinished work, on all workers."""

    tasks: int
    images: float
    extra_images: float
    """Without the largest task. One request is no flood: its own size already sets its turn."""


class _RecentUsers:
    """A set of users, each of whom drops out some time after last being added."""

    def __init__(self) -> None:
        self.added_at: dict[str, float] = {}

    def refresh(self, users: Iterable[str], now: float, keep_s: float) -> None:
        """Add `users`, and drop all who were last added `keep_s` ago or more."""
        added_at = self.added_at | dict.fromkeys(users, now)
        newest_first = sorted(added_at, key=lambda user: -added_at[user])
        self.added_at = {
            user: added_at[user]
            for user in newest_first[:_MAX_REMEMBERED_USERS]
            if now - added_at[user] < keep_s
        }


class FairShareTracker:
    """A station's record of which users are present and which are flooding.

    Workers' reports name each batch's user, so work counts whichever station it arrived at.
    """

    def __init__(self) -> None:
        self._present = _RecentUsers()
        self._flooding = _RecentUsers()

    def priority(
        self, user: str, workers: Sequence[WorkerState], image_s: float, now: float
    ) -> UserPriority:
        """Note that a task of `user` has arrived, and return its priority.

        `image_s` is a typical worker's time for one image.
        """
        if not user:
            return UserPriority()
        open_work = _open_work_by_user(workers)
        self._present.refresh([*open_work, user], now, _PRESENCE_IMAGES * image_s)
        flooding_now = self._flooding_now(user, open_work, len(workers))
        self._flooding.refresh(flooding_now, now, _FLOOD_EXPIRY_IMAGES * image_s)

        flooders = self._flooding.added_at.keys()
        if user in flooders:
            others_present = any(name not in flooders for name in self._present.added_at)
            return UserPriority(_credit_images(user, open_work), outranked=others_present)
        flood_images = sum(open_work[name].images for name in flooders if name in open_work)
        if flood_images:
            return UserPriority(_MAX_CREDIT_IMAGES, flood_images=flood_images)
        return UserPriority(_credit_images(user, open_work))

    def _flooding_now(
        self, arriving_user: str, open_work: dict[str, _OpenWork], workers: int
    ) -> list[str]:
        """The users whose open work is a flood, and the arriving one if they add to their flood."""
        users = [
            user
            for user, work in open_work.items()
            if work.tasks >= _FLOOD_MIN_TASKS
            and work.extra_images > _FLOOD_MIN_IMAGES_PER_WORKER * workers
        ]
        if arriving_user in self._flooding.added_at and arriving_user in open_work:
            users.append(arriving_user)
        return users


def _open_work_by_user(workers: Sequence[WorkerState]) -> dict[str, _OpenWork]:
    """Batches that name no user are left out."""
    images_by_user_and_task: dict[str, dict[str, float]] = {}
    for state in workers:
        per_image_s = state.cost.per_image_s
        for batch in state.batches():
            if batch.user:
                by_task = images_by_user_and_task.setdefault(batch.user, {})
                by_task[batch.task_id] = (
                    by_task.get(batch.task_id, 0.0) + batch.cost_s / per_image_s
                )
    open_work = {}
    for user, by_task in images_by_user_and_task.items():
        images = sum(by_task.values())
        open_work[user] = _OpenWork(len(by_task), images, images - max(by_task.values()))
    return open_work


def _credit_images(user: str, open_work: dict[str, _OpenWork]) -> float:
    heaviest_images = max((work.extra_images for work in open_work.values()), default=0)
    users_images = open_work[user].extra_images if user in open_work else 0
    return min(_CREDIT_SHARE * (heaviest_images - users_images), _MAX_CREDIT_IMAGES)
