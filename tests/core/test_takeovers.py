"""Take-overs, when every message between a station and a worker takes time."""

import heapq
import itertools
from collections import Counter

import numpy as np
import pytest

from amco_ray.core.cost import CostModel, Shape
from amco_ray.core.planning import make_plan
from amco_ray.core.queue import WorkerQueue
from amco_ray.core.scheduler import Scheduler

SHAPE = Shape(64 * 64, 20)


class SlowLinkCluster:
    """A station's transport, and the workers behind it, which draw one image at a time."""

    def __init__(self, per_image_s, link_s):
        self.now = 0
        self.link_s = link_s
        self.queues = [WorkerQueue(CostModel(0, image_s, SHAPE, 1), 0) for image_s in per_image_s]
        self.scheduler = Scheduler(0, len(self.queues), self, np.random.default_rng(0))
        self.recalls = Counter()  # by task and image
        self.drawn = []  # the task, image and worker of each
        self._sent = {}
        self._events = []
        self._event_numbers = itertools.count()
        for worker, queue in enumerate(self.queues):
            self.scheduler.cluster.set_inventory(worker, queue.inventory)
            self.scheduler.on_report(worker, queue.report(0), 0)

    def submit(self, task_id, images, worker, at):
        def start():
            task, view = self.scheduler.new_task(task_id, images, SHAPE, 0, "fair", self.now, 1e4)
            plan = make_plan(task.policy_task, view, np.array([worker]), "exact")
            self.scheduler.start_task(task, view, plan, self.now)

        self._after(at - self.now, start)

    def run(self):
        while self._events:
            self.now, _, event = heapq.heappop(self._events)
            event()

    def send(self, batch):
        self._sent[batch.id] = batch
        message = batch.as_message(self.now)

        def arrive():
            self.queues[batch.worker].push(message, self.now)
            self._start_next(batch.worker)

        self._after(self.link_s, arrive)

    def recall(self, batch):
        self.recalls.update((batch.task.id, image) for image in batch.images)

        def arrive():
            if self.queues[batch.worker].withdraw(batch.id):
                self._reply(batch.worker, self.scheduler.on_batch_recalled, batch)

        self._after(self.link_s, arrive)

    def _start_next(self, worker):
        queue = self.queues[worker]
        if started := queue.start_next(self.now):
            self._after(queue.batch_s(started), lambda: self._finish(self._sent[started.id]))
        self._reply(worker, self.scheduler.on_report, worker)

    def _finish(self, batch):
        self.queues[batch.worker].finish(self.now, learn=False)
        self.drawn += [(batch.task.id, image, batch.worker) for image in batch.images]
        held_s = self.now - batch.sent_at - self.link_s

        def on_batch_done(batch, report, now):
            self.scheduler.on_batch_done(batch, report, held_s, now)

        self._reply(batch.worker, on_batch_done, batch)
        self._start_next(batch.worker)

    def _reply(self, worker, handler, subject):
        report = self.queues[worker].report(self.now)

        def arrive():
            handler(subject, report, self.now)
            self.scheduler.balance(self.now)

        self._after(self.link_s, arrive)

    def _after(self, delay_s, event):
        heapq.heappush(self._events, (self.now + delay_s, next(self._event_numbers), event))


@pytest.mark.parametrize("link_s", [0, 0.001, 0.02])
def test_an_idle_worker_takes_half_of_a_long_shard(link_s):
    cluster = SlowLinkCluster([1, 1], link_s)
    cluster.submit("long", 6, worker=0, at=0)
    cluster.run()
    assert Counter(worker for _, _, worker in cluster.drawn) == {0: 3, 1: 3}


@pytest.mark.parametrize("link_s", [0, 0.002, 0.02])
def test_the_last_of_a_burst_moves_even_if_the_turns_are_closer_than_a_round_trip(link_s):
    cluster = SlowLinkCluster([1, 3.5], link_s)
    for index in range(4):
        cluster.submit(f"t{index}", 1, worker=0, at=index * 0.001)
    cluster.run()
    assert cluster.recalls == {("t3", 0): 1}
    assert ("t3", 0, 1) in cluster.drawn


@pytest.mark.parametrize("seed", range(30))
def test_every_image_of_a_burst_is_drawn_once_and_seldom_recalled(seed):
    rng = np.random.default_rng(seed)
    per_image_s = [1, *rng.uniform(1, 8, size=rng.integers(1, 4))]
    cluster = SlowLinkCluster(per_image_s, link_s=rng.uniform(0.002, 0.02))
    sizes = {f"t{index}": int(rng.choice([1, 1, 1, 3])) for index in range(rng.integers(4, 10))}
    for index, (task_id, images) in enumerate(sizes.items()):
        cluster.submit(task_id, images, worker=0, at=index * 0.001)
    cluster.run()
    wanted = [(task_id, image) for task_id, images in sizes.items() for image in range(images)]
    assert sorted((task_id, image) for task_id, image, _ in cluster.drawn) == wanted
    assert max(cluster.recalls.values(), default=0) <= len(per_image_s)
