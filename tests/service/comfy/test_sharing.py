"""A ComfyUI server that other people use too."""

import time

import httpx
import pytest

from tests.commands import eventually
from tests.service.comfy import graphs
from tests.service.comfy.pooling import (
    assert_nothing_is_left,
    colours,
    makers,
    oldest_and_newest,
    pooling,
    progress_of,
    rescan,
    status_of,
    txt2img,
)
from tests.service.comfy.stand_in import ComfyStandIn
from tests.service.comfy.stand_in_executor import colour_of

pytestmark = pytest.mark.usefixtures("no_idle_probes", "short_waits")


def queued(server, text):
    return eventually(lambda: server.prompts_saying(text))[0]


def as_someone_else(server, path, body):
    httpx.post(f"{server.url}/{path}", json=body, trust_env=False).raise_for_status()


def start_job(local):
    return local.generate(1, "ours", headers={"Prefer": "respond-async"}).headers["Location"]


def cancel(local, job):
    local.http.delete(job).raise_for_status()
    eventually(lambda: local.workers[0]._queue.idle)


@oldest_and_newest
def test_cancelling_takes_our_prompt_from_the_queue_and_leaves_the_others(version):
    with ComfyStandIn(version).start() as server, pooling(server) as local:
        finished = server.queue_other(is_held=False)
        others = [server.queue_other(), server.queue_other(is_held=False)]
        job = start_job(local)
        ours = queued(server, "ours")
        eventually(lambda: finished.state == "success")
        cancel(local, job)
        eventually(lambda: ours.state == "deleted")
        others[0].is_held = False
        eventually(lambda: others[1].id in server.history)
        assert [other.state for other in others] == ["success"] * 2
        assert ("POST", "/interrupt") not in server.calls
        assert_nothing_is_left(local, server, finished, *others)


@pytest.mark.parametrize(
    ("version", "reported", "ending"),
    [
        ("2024", None, "success"),
        ("0.3.64", "0.3.40", "success"),
        ("0.3.64", "0.3.64", "interrupted"),
        ("2026", "0.22.0", "interrupted"),
    ],
)
def test_a_running_prompt_is_stopped_only_where_it_can_be_named(version, reported, ending):
    server = ComfyStandIn(version)
    server.reported_version = reported
    server.pause_if = lambda prompt, node_id, step: prompt.says("ours") and step == 3
    with server.start(), pooling(server) as local:
        job = start_job(local)
        ours = eventually(lambda: server.paused)
        other = server.queue_other(is_held=False)
        cancel(local, job)
        rescan(local)  # which also tries to remove it
        server.pause_if = lambda *_: False
        eventually(lambda: other.id in server.history)
        assert (ours.state, other.state) == (ending, "success")
        assert_nothing_is_left(local, server, other)


@oldest_and_newest
def test_a_cancellation_that_comes_as_our_prompt_ends_spares_the_next_one(version):
    def go_on_once_ours_was_listed(request, response):
        if request.path == "/queue":
            stale.append(response.body)
            response.body = stale[0]
            server.pause_if = lambda *_: False
        return response

    stale = []
    server = ComfyStandIn(version)
    server.pause_if = lambda prompt, node_id, step: prompt.says("ours") and step == 20
    with server.start(), pooling(server) as local:
        job = start_job(local)
        eventually(lambda: server.paused)
        other = server.queue_other()
        server.change_answer = go_on_once_ours_was_listed
        cancel(local, job)
        eventually(lambda: server.paused is other)
        rescan(local)  # which is still told that ours is running
        other.is_held = False
        eventually(lambda: other.id in server.history)
        assert other.state == "success"


def test_withdrawing_our_prompt_does_not_make_a_long_run_look_finished():
    with ComfyStandIn().start() as server, pooling(server) as local:
        server.queue_other()
        job = start_job(local)
        ours = queued(server, "ours")
        began_at = time.monotonic()
        eventually(lambda: status_of(local)["others_backlog_s"] > 0.3)
        cancel(local, job)
        eventually(lambda: ours.state == "deleted")
        for _ in range(10):  # one that has overrun is given as long again
            overrun_s = time.monotonic() - began_at
            assert local.backends[0].activity(prompt_guess_s=0.0).others_s >= overrun_s
            time.sleep(0.04)


def test_a_prompt_behind_long_work_moves_to_another_server():
    busy, free = ComfyStandIn(), ComfyStandIn()
    with busy.start(), free.start(), pooling(busy, free, stall_s=0.3) as local:
        other = busy.queue_other()
        response = local.generate(1, "ours", seed=5)
        assert (makers(response), colours(response)) == ({"w1"}, [colour_of(5)])
        eventually(lambda: not busy.in_state("pending"))
        other.is_held = False
        assert_nothing_is_left(local, busy, other)
        assert (busy.seeds_drawn("ours"), free.seeds_drawn("ours")) == ([], [5])


def test_on_the_only_server_it_is_waited_for_and_the_wait_is_not_learned(threads):
    with ComfyStandIn().start() as server, pooling(server, stall_s=0.2) as local:
        worker = local.workers[0]
        other = server.queue_other()
        answer = threads.submit(txt2img, local, "ours")
        queued(server, "ours")
        queued_at = time.monotonic()
        eventually(lambda: worker._runner.is_stalled() and status_of(local)["others_backlog_s"] > 1)
        assert (status_of(local)["up"], progress_of(local)) == (True, 0)
        waited_s = time.monotonic() - queued_at
        other.is_held = False
        answer.result().raise_for_status()
        assert len(server.prompts_saying("ours")) == 1
        assert worker._queue.load_s >= waited_s  # which a batch's time is learned without


def test_others_work_shows_as_backlog_and_steers_plans():
    busy, free = ComfyStandIn(), ComfyStandIn()
    with busy.start(), free.start(), pooling(busy, free, policy="optimal") as local:
        eventually(lambda: status_of(local)["others_backlog_s"] == 0)
        first = busy.queue_other()
        eventually(lambda: status_of(local)["others_backlog_s"] > 0.5)
        others = [busy.queue_other() for _ in range(30)]
        first.is_held = False  # so a prompt of theirs is seen to take half a second or more
        eventually(lambda: status_of(local)["others_backlog_s"] > 14)
        assert status_of(local)["backlog_s"] > 10
        assert status_of(local, 1)["others_backlog_s"] == 0
        assert makers(local.generate(4, "ours")) == {"w1"}
        assert not busy.prompts_saying("ours")

        as_someone_else(busy, "queue", {"clear": True})
        others[0].is_held = False
        eventually(lambda: status_of(local)["others_backlog_s"] == 0)


def test_our_own_prompt_is_not_counted_as_others_work(threads):
    server = ComfyStandIn("0.3.64")
    server.pause_if = lambda prompt, node_id, step: prompt.says("ours") and step == 10
    with server.start(), pooling(server) as local:
        answer = threads.submit(txt2img, local, "ours")
        eventually(lambda: progress_of(local) == 0.5)
        assert status_of(local)["others_backlog_s"] == 0
        server.pause_if = lambda *_: False
        answer.result()


def test_a_prompt_that_someone_clears_from_the_queue_is_drawn_after_all(threads):
    with ComfyStandIn("2024").start() as server, pooling(server) as local:
        other = server.queue_other()
        answer = threads.submit(local.generate, 1, "ours", seed=5)
        queued(server, "ours")
        as_someone_else(server, "queue", {"clear": True})
        other.is_held = False
        assert colours(answer.result()) == [colour_of(5)]
        assert server.seeds_drawn("ours") == [5]
        assert_nothing_is_left(local, server, other)


def test_a_prompt_that_someone_interrupts_is_drawn_elsewhere(threads):
    first, second = ComfyStandIn("0.3.64"), ComfyStandIn()
    first.pause_if = lambda prompt, node_id, step: prompt.says("ours") and step == 3
    with first.start(), second.start(), pooling(first, second) as local:
        answer = threads.submit(local.generate, 1, "ours", seed=5)
        eventually(lambda: first.paused)
        as_someone_else(first, "interrupt", {})
        first.pause_if = lambda *_: False
        assert colours(answer.result()) == [colour_of(5)]
        assert first.seeds_drawn("ours") + second.seeds_drawn("ours") == [5]
        eventually(lambda: status_of(local)["up"])
        assert_nothing_is_left(local, first)


def test_a_picture_that_is_sent_to_every_client_is_not_taken_for_ours(threads):
    graph = graphs.classic() | {"save": graphs.node("SaveImageWebsocket", images=["decode", 0])}
    with ComfyStandIn("2026").start() as server, pooling(server) as local:
        other = server.queue_other(graph, client_id=None)
        answer = threads.submit(local.generate, 1, "ours", seed=5)
        queued(server, "ours")
        other.is_held = False
        assert colours(answer.result()) == [colour_of(5)]
        assert answer.result().json()["amco"].get("warnings", []) == []


def test_a_server_stays_up_while_its_idle_workers_probe_waits_behind_others(threads):
    busy = ComfyStandIn(checkpoints=("sd15.safetensors", "other.safetensors"))
    with busy.start(), ComfyStandIn().start() as free:
        settings = {"model": "sd15", "stall_s": 0.2}
        with pooling(busy, free, **settings) as local:
            other, worker = busy.queue_other(), local.workers[0]
            threads.submit(local.run, worker._recalibrator.recalibrate())
            eventually(lambda: worker._runner.is_stalled(patience=3))
            answer = threads.submit(local.generate, 1, "ours", model="other")
            eventually(lambda: busy.prompts_saying("ours") or answer.done())
            other.is_held = False
            assert makers(answer.result()) == {"w0"}
