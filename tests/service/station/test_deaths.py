"""Whether a request is blamed when the workers that are drawing it die."""

import contextlib
import threading

import pytest

from amco_ray.service.station import batch_router
from tests.commands import eventually
from tests.service.harness import Local, Scripted

NODES = 5
WHOLE_NODE = ("worker", "station")


@pytest.fixture(autouse=True)
def short_pause(monkeypatch):
    monkeypatch.setattr(batch_router, "_NODE_DYING_S", 0.2)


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


def test_a_request_whose_deadline_passes_in_the_pause_is_not_sent_again(monkeypatch):
    monkeypatch.setattr(batch_router, "_NODE_DYING_S", 1.5)
    with dying_cluster([WHOLE_NODE] * 3) as (local, fates_left):
        assert local.generate(prompt="doomed", deadline_s=1).status_code == 504
        eventually(lambda: not local.station._batch_router._verdicts)
        assert local.generate().status_code == 200
    assert len(fates_left) == 1
