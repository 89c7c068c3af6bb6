"""Whether a request is blamed when the workers that are drawing it die."""

import contextlib
import threading
from concurrent.futures import ThreadPoolExecutor

import pytest

from amco_ray.service.station import batch_router
from tests.commands import eventually
from tests.service.harness import Local, Scripted

NODES = 5
WHOLE_NODE = ("worker", "station")


@pytest.fixture(autouse=True)
def short_pause(monkeypatch):
    monkeypatch.setattr(batch_router, "_NODE_DYING_S", 1)


@contextlib.contextmanager
def dying_cluster(fates):
    """Each batch that starts meets the next fate, which is the roles that die on its node.

    The first node is so slow that it gets no work, and its station takes the requests.
    """
    backends = [Scripted(per_image_s=0.5), *(Scripted() for _ in range(NODES - 1))]
    fates = list(fates)
    ended = threading.Event()

    def meet_fate(name):
        if fates and (roles := fates.pop(0)):
            local.kill(name, *roles)
            ended.wait(1)

    with Local(*backends, stations=NODES, max_batch=1) as local:
        for index, backend in enumerate(backends):
            backend.before = lambda order, name=f"w{index}": (
                order.prompt == "doomed" and meet_fate(name)
            )
        try:
            yield local, fates
        finally:
            ended.set()


def test_a_request_outlasts_two_nodes():
    with dying_cluster([WHOLE_NODE] * 2) as (local, fates_left):
        response = local.generate(prompt="doomed")
    assert (response.status_code, fates_left) == (200, [])


def test_a_request_that_ends_two_workers_but_not_their_nodes_gets_no_third():
    with dying_cluster([("worker",)] * 3) as (local, fates_left):
        response = local.generate(prompt="doomed")
    assert (response.status_code, len(fates_left)) == (500, 1)
    assert "its process died or hung" in response.text


def test_a_request_that_ends_every_node_that_it_meets_gets_no_fourth():
    with dying_cluster([WHOLE_NODE] * 4) as (local, fates_left):
        response = local.generate(prompt="doomed")
    assert (response.status_code, len(fates_left)) == (500, 1)


def test_a_request_with_no_time_for_the_pause_fails_with_the_cause(monkeypatch):
    monkeypatch.setattr(batch_router, "_NODE_DYING_S", 60)
    with dying_cluster([("worker",)] * 3) as (local, fates_left):
        response = local.generate(prompt="doomed", deadline_s=20)
    assert (response.status_code, len(fates_left)) == (500, 1)


def test_a_request_that_is_cancelled_in_the_pause_is_not_resumed(monkeypatch):
    monkeypatch.setattr(batch_router, "_NODE_DYING_S", 2)
    with dying_cluster([WHOLE_NODE] * 2) as (local, _):
        job = local.generate(prompt="doomed", headers={"prefer": "respond-async"}).json()
        (verdict,) = eventually(lambda: list(local.station._batch_router._verdicts))
        (task,) = local.station._tasks.values()
        local.http.delete(f"/v1/jobs/{job['id']}").raise_for_status()
        eventually(verdict.done)
    assert verdict.exception() is None
    assert (task.outcome, task.open_task.is_pardoned) == ("cancelled", False)


def test_a_pardoned_request_spreads_over_the_workers_that_are_left():
    backends = [Scripted(per_image_s=0.1) for _ in range(NODES)]
    ended = threading.Event()
    with Local(*backends, stations=NODES, max_batch=1) as local, ThreadPoolExecutor() as pool:
        for backend in backends[-2:]:
            backend.before = lambda order: order.prompt == "doomed" and ended.wait(30)
        answer = pool.submit(local.generate, 30, "doomed")
        workers = local.station._batch_router.scheduler.cluster.workers
        eventually(lambda: all(worker.running for worker in workers))
        (task,) = local.station._tasks.values()
        for name in list(local.nodes)[-2:]:
            local.kill(name, *WHOLE_NODE)
        eventually(lambda: local.station._batch_router._verdicts)
        missing = set(task.open_task.missing)
        ended.set()
        images = answer.result().json()["amco"]["images"]
    assert {images[index]["node"] for index in missing} == {"w0", "w1", "w2"}
