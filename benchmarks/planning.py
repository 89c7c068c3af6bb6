"""The time that a station takes over one task with the shipped policy, on a busy cluster."""

import time

import numpy as np

from amco_ray.core.cost import CostModel, Shape
from amco_ray.core.queue import WorkerQueue
from amco_ray.core.queued_batch import QueuedBatch
from amco_ray.core.scheduler import Scheduler
from amco_ray.policy.catalogue import load_planner

SHAPE = Shape(512 * 512, 30)


def busy_station(nodes, rng):
    scheduler = Scheduler(0, nodes, None, rng)
    for worker, per_image_s in enumerate(np.resize([2.0, 2, 2, 8, 8], nodes).tolist()):
        queue = WorkerQueue(CostModel(per_image_s / 2, per_image_s, SHAPE, 8), 0)
        for index in range(rng.integers(4)):
            images = int(rng.integers(1, 9))
            queue.push(QueuedBatch(f"{index}", f"{index}", images, SHAPE, 17.0 * images, 1e9), 0)
        queue.start_next(0)
        scheduler.on_report(worker, queue.report(0), 0)
    return scheduler


def main():
    planner, rng = load_planner("adqn-rank"), np.random.default_rng(0)
    for nodes, images in ((5, 1), (5, 8), (5, 64), (200, 1), (200, 8), (200, 64)):
        times = []
        for scheduler in [busy_station(nodes, rng) for _ in range(20)] * 50:
            started = time.perf_counter()
            task, view = scheduler.new_task("task", images, SHAPE, 3.2 * images, "fair", 0.5)
            viewed = time.perf_counter()
            planner.plan(task.policy_task, view)
            times.append((viewed - started, time.perf_counter() - viewed))
        view_us, plan_us = np.median(times, axis=0) * 1e6
        print(f"{nodes} nodes, {images} images: view {view_us:.0f} µs, plan {plan_us:.0f} µs")


if __name__ == "__main__":
    main()
