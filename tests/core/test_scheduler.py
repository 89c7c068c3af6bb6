"""The scheduler and the queue, stepped by hand."""

import numpy as np
import pytest

from amco_ray.core.admission import Refused
from amco_ray.core.cost import CostModel, Shape
from amco_ray.core.planning import make_plan
from amco_ray.core.queue import WorkerQueue
from amco_ray.core.queued_batch import QueuedBatch
from tests.core.stations import station_over

SHAPE = Shape(64 * 64, 20)


class Bench:
    """One station over workers that do nothing until told."""

    def __init__(self, *per_image_s, max_batch=8):
        self.queues = [
            WorkerQueue(CostModel(0.5, image_s, SHAPE, max_batch), 0) for image_s in per_image_s
        ]
        self.scheduler, transport = station_over(*self.queues)
        self.sent = transport.sent
        self.recalled = transport.recalled

    def report(self, worker, now=0):
        return self.queues[worker].report(now)

    def open(self, images, now=0, deadline_s=None, queueing="fair"):
        return self.scheduler.new_task(
            f"t{len(self.sent)}", images, SHAPE, 0, queueing, now, deadline_s
        )

    def submit(self, images, workers, now=0, **options):
        task, view = self.open(images, now, **options)
        plan = make_plan(task.policy_task, view, np.array(workers), "exact")
        self.scheduler.start_task(task, view, plan, now)
        return task

    def placed(self, since=0):
        """The worker and the size of each batch that was sent, without the first `since`."""
        return [(batch.worker, len(batch.images)) for batch in self.sent[since:]]


def test_a_view_counts_what_was_sent_before_any_report_shows_it():
    bench = Bench(1, 1)
    bench.submit(4, [0])
    bench.scheduler.on_report(0, bench.report(0), 0)
    assert bench.open(4)[1].backlog_s == pytest.approx([4.5, 0])


def test_a_small_task_waits_only_for_the_running_batch_of_a_large_one():
    bench = Bench(1)
    bench.submit(50, [0])
    assert bench.placed() == [(0, 8)] * 6 + [(0, 2)]
    assert bench.open(1, now=1)[1].wait_s == pytest.approx([7.5], abs=0.01)
    bench = Bench(1)
    bench.submit(50, [0], queueing="first-come")
    assert bench.open(1, now=1, queueing="first-come")[1].wait_s == pytest.approx([52.5], abs=0.01)


def test_a_stream_of_small_tasks_cannot_starve_a_large_one():
    queue = WorkerQueue(CostModel(0, 1, SHAPE, 8), 0)
    queue.push(QueuedBatch("large", "large", 8, SHAPE, turn_s=48, expires_s=1e9), 0)
    started = []
    for now in range(60):
        queue.push(QueuedBatch(f"small{now}", "small", 1, SHAPE, turn_s=6, expires_s=1e9), now)
        started.append(queue.start_next(now).id)
        queue.finish(now + 1, learn=False)
    assert started.index("large") == 42


def test_expired_work_is_dropped_unstarted():
    queue = WorkerQueue(CostModel(0, 1, SHAPE, 8), 0)
    queue.push(QueuedBatch("a", "a", 1, SHAPE, 0, expires_s=2), 0)
    assert [batch.id for batch in queue.drop_expired(3)] == ["a"]
    assert queue.start_next(3) is None


def test_a_hopeless_deadline_is_refused_with_a_time_to_retry():
    bench = Bench(1)
    bench.submit(8, [0])
    with pytest.raises(Refused) as refusal:
        bench.submit(1, [0], deadline_s=5)
    assert refusal.value.retry_after_s == pytest.approx(10 - 4.5, abs=0.01)
    assert len(bench.sent) == 1


def test_a_plan_is_widened_rather_than_refused():
    bench = Bench(1, 1)
    bench.submit(8, [0], deadline_s=5)
    assert bench.placed() == [(0, 4), (1, 4)]


@pytest.mark.parametrize(("per_image_s", "deadline_s"), [(1, 120), (1000, 6003)])
def test_the_default_deadline_stretches_for_a_slow_model(per_image_s, deadline_s):
    assert Bench(per_image_s).submit(2, [0]).policy_task.deadline_s == pytest.approx(deadline_s)


@pytest.mark.parametrize(("idle_s", "after"), [(1, [(1, 4)]), (4, [(0, 2), (1, 2)]), (50, [])])
def test_an_idle_worker_takes_over_what_it_would_finish_sooner(idle_s, after):
    bench = Bench(1, idle_s)
    bench.submit(6, [0])
    bench.submit(4, [0])
    running, queued = bench.sent
    bench.queues[0].push(running.as_message(0), 0)
    bench.queues[0].start_next(0)
    bench.scheduler.balance(0)
    bench.scheduler.balance(0)
    assert bench.recalled == ([queued] if after else [])
    for batch in bench.recalled:
        bench.scheduler.on_batch_recalled(batch, bench.report(0), 0)
    assert bench.placed(2) == after


@pytest.mark.parametrize("link_s", [0, 0.001, 0.1])
def test_an_idle_worker_takes_over_from_a_long_shard_however_slow_the_link(link_s):
    bench = Bench(1, 1, max_batch=1)
    bench.submit(5, [0])
    for batch in bench.sent:
        bench.queues[0].push(batch.as_message(0), link_s)
    bench.queues[0].start_next(link_s)
    bench.scheduler.on_report(0, bench.report(0, link_s), 2 * link_s)
    bench.scheduler.balance(2 * link_s)
    assert len(bench.recalled) == 1


def test_a_recall_that_moved_nothing_is_not_repeated_until_the_owner_starts_another_batch():
    bench = Bench(10, 21)
    queue = bench.queues[0]
    bench.submit(1, [0])
    queue.push(bench.sent[0].as_message(0), 0)
    queue.start_next(0)
    task = bench.submit(1, [0])
    for name in ("first", "second"):  # another station's, with turns just before the task's
        queue.push(QueuedBatch(name, name, 1, SHAPE, turn_s=task.turn_at - 0.002), 0)

    def heartbeat(now):
        bench.scheduler.on_report(0, bench.report(0, now), now)
        bench.scheduler.balance(now)

    heartbeat(0)
    (recalled,) = bench.recalled
    bench.scheduler.on_batch_recalled(recalled, bench.report(0, 0), 0.005)  # a slower message
    assert bench.placed(2) == [(0, 1)]
    heartbeat(1)
    assert len(bench.recalled) == 1
    queue.finish(10.5, learn=False)
    queue.start_next(10.5)
    heartbeat(10.5)
    assert len(bench.recalled) == 2


def test_the_shared_queue_feeds_single_images_to_free_workers():
    bench = Bench(4, 1)
    bench.submit(3, [0, 1], queueing="shared")
    assert bench.placed() == [(1, 1), (0, 1)]
    bench.scheduler.on_batch_done(bench.sent[0], bench.report(1), 1.5, 1.5)
    bench.scheduler.balance(1.5)
    assert bench.placed(2) == [(1, 1)]


def test_lost_images_go_elsewhere_and_their_late_copies_are_ignored():
    bench = Bench(1, 1)
    task = bench.submit(4, [0, 1])
    lost = bench.sent[1]
    bench.scheduler.on_worker_lost(1, 1, blame=False)
    assert (bench.sent[2].worker, bench.sent[2].images) == (0, lost.images)
    assert not bench.scheduler.on_batch_done(lost, bench.report(1), 1, 2)
    assert len(task.missing) == 4
    assert bench.scheduler.on_batch_done(bench.sent[0], bench.report(0), 1, 3)
    assert not bench.scheduler.on_batch_done(bench.sent[0], bench.report(0), 1, 3)


def test_images_wait_while_every_worker_is_down():
    bench = Bench(1)
    bench.submit(2, [0])
    bench.scheduler.on_worker_lost(0, 1, blame=False)
    assert len(bench.sent) == 1
    bench.scheduler.on_report(0, bench.report(0), 5)
    bench.scheduler.balance(5)
    assert bench.placed(1) == [(0, 2)]


def test_a_task_that_kills_workers_gets_one_more_and_no_third():
    bench = Bench(1, 1, 1, 1)
    task = bench.submit(6, [0])
    bench.scheduler.on_worker_lost(0, 1, blame=True)
    assert bench.placed(1) == [(1, 6)]
    bench.scheduler.on_worker_lost(1, 2, blame=True)
    assert task.breaks_pipelines
    assert len(bench.sent) == 2


def test_a_suspended_task_holds_no_worker_and_resumes_with_all_its_missing_images():
    bench = Bench(1, 1, 1)
    task = bench.submit(6, [0, 1, 2])
    bench.scheduler.suspend_task(task)
    assert not bench.scheduler.busy
    bench.scheduler.resume_task(task, 1)
    images = [image for batch in bench.scheduler.batches() for image in batch.images]
    assert sorted(images) == list(range(6))


def test_a_pardoned_task_is_no_longer_suspected_once_it_has_made_progress():
    bench = Bench(1, 1, 1)
    task = bench.submit(6, [0])
    bench.scheduler.on_worker_lost(0, 1, blame=True)
    bench.scheduler.on_worker_lost(1, 2, blame=True)
    task.pardon()
    bench.scheduler.resume_task(task, 3)
    assert (task.breaks_pipelines, task.is_pardoned) == (False, True)
    bench.scheduler.on_batch_done(bench.scheduler.batches()[0], bench.report(2), 1, 9)
    assert (task.is_pardoned, task.failures, task.suspects) == (False, 0, set())


def test_one_workers_errors_count_once_against_a_task_that_was_cleared():
    bench = Bench(1, 1, 1, 1, max_batch=1)
    task = bench.submit(6, [0])
    bench.scheduler.on_worker_lost(0, 1, blame=True)
    bench.scheduler.on_worker_lost(1, 2, blame=True)
    bench.scheduler.suspend_task(task)
    task.pardon()
    bench.scheduler.resume_task(task, 3)
    first, *others = bench.scheduler.batches()
    bench.scheduler.on_batch_done(first, bench.report(2), 1, 4)
    for batch in others:
        bench.scheduler.on_pipeline_error(batch, bench.report(2), 5)
    assert task.failures == 1
    assert [batch.worker for batch in bench.scheduler.batches()] == [3] * 5


def test_a_lone_worker_that_died_gets_one_more_try():
    bench = Bench(1)
    task = bench.submit(2, [0])
    bench.scheduler.on_worker_lost(0, 1, blame=True)
    bench.scheduler.on_report(0, bench.report(0), 5)
    bench.scheduler.balance(5)
    assert (bench.placed(1), task.breaks_pipelines) == ([(0, 2)], False)
    bench.scheduler.on_worker_lost(0, 6, blame=True)
    assert task.breaks_pipelines


def test_an_old_report_does_not_undo_a_newer_one():
    bench = Bench(1)
    old = bench.report(0)
    bench.queues[0].push(QueuedBatch("a", "a", 2, SHAPE, 0, 99), 0)
    bench.scheduler.on_report(0, bench.report(0), 0)
    bench.scheduler.on_report(0, old, 0)
    assert bench.open(1)[1].backlog_s == pytest.approx([2.5])


def test_tasks_with_no_deadline_are_taken_until_each_worker_has_eight():
    bench = Bench(1000, 1000)
    for _ in range(16):
        bench.submit(1, [0], deadline_s=float("inf"))
    with pytest.raises(Refused, match="queues are full"):
        bench.submit(1, [1], deadline_s=float("inf"))
    assert {batch.as_queued().expires_s for batch in bench.sent} == {float("inf")}


def test_a_graph_that_goes_first_passes_its_own_users_tasks_and_no_earlier_ones_of_others():
    bench = Bench(1)
    graph = SHAPE._replace(graph="some nodes")

    def submit(user, now, goes_first=False):
        task, view = bench.scheduler.new_task(
            f"{user}{now}", 1, graph, 0, "arrival", now, float("inf"), 60, user, goes_first
        )
        plan = make_plan(task.policy_task, view, np.array([0]), "exact")
        bench.scheduler.start_task(task, view, plan, now)

    for now, user in enumerate("aabb"):
        submit(user, 10 * now)
    submit("b", 40, goes_first=True)
    queued = bench.scheduler.cluster.workers[0].queued
    assert [batch.task_id for batch in queued] == ["a10", "b40", "b20", "b30"]
