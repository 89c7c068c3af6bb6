"""A prompt outlasts its server, its websocket and the service, and is never hurried."""

import shutil
import time

import pytest
from aiohttp import web

from tests.builders import noise, saved
from tests.commands import DATA, eventually
from tests.service.comfy import graphs
from tests.service.comfy.front.fronting import (
    copying,
    drawing,
    fronting,
    heard,
    hold,
    stand_ins,
)
from tests.service.comfy.stand_in import VERSIONS
from tests.service.comfy.stand_in_executor import colour_of, out_of_memory
from tests.service.harness import metric


def test_twenty_prompts_outlast_a_server_and_then_the_service(tmp_path):
    with stand_ins(per_step_s=0.05) as servers:
        with fronting(*servers, state_dir=tmp_path) as local:
            comfy = local.comfy
            ids = [comfy.queue(drawing(seed)) for seed in range(20)]
            is_held = hold(servers[0])
            comfy.upload("a.png", saved(noise(24, 16)))
            eventually(lambda: servers[0].paused)
            servers[0].stop()
            before = comfy.ended(ids[3])
            is_held = hold(servers[1])
            late = comfy.queue(drawing(20))
        is_held.clear()
        with fronting(*servers, state_dir=tmp_path) as local:
            comfy = local.comfy
            assert [comfy.colours(prompt_id) for prompt_id in (*ids, late)] == [
                [colour_of(seed)] for seed in range(21)
            ]
            assert comfy.ended(ids[3]) == before and len(comfy.get("/history").json()) == 21
            answer = comfy.post("/prompt", json={"prompt": copying("a.png")}).json()
            assert answer["number"] == 21 and comfy.pictures(answer["prompt_id"])[0].size == (
                24,
                16,
            )


def test_a_prompt_waits_for_its_only_server_and_holds_up_none_of_its_clients_others():
    with stand_ins() as (special, plain):
        special.installed.install(graphs.video())
        with fronting(special, plain) as local, local.comfy.websocket() as websocket:
            comfy, is_held = local.comfy, hold(special, text=graphs.PROMPT)
            video = comfy.queue(graphs.video(), client_id="me")
            comfy.wait_until_running(video)
            special.stop()
            eventually(lambda: comfy.status(video) == "pending")
            second_video = comfy.queue(graphs.video(frames=9))
            picture = comfy.queue(drawing(), client_id="me")
            assert heard(websocket)[-1][1]["prompt_id"] == picture
            is_held.clear()
            special.start()
            assert heard(websocket)[-1][1]["prompt_id"] == video
            assert [len(comfy.files(prompt_id)) for prompt_id in (video, second_video)] == [1, 1]


def test_a_silent_node_is_no_stall_and_a_prompt_has_only_the_deadline_that_it_asks_for(monkeypatch):
    monkeypatch.setattr("amco_ray.service.worker.watchdog._LONG_LIMIT_S", 0.2)
    settings = {"stall_s": 0.2, "deadline_per_image_s": 0.05, "limits": {"stored_s": 0.5}}
    with stand_ins() as servers, fronting(*servers, **settings) as local:
        comfy, is_held = local.comfy, hold(*servers)
        with comfy.websocket() as websocket:
            comfy.queue(drawing(), client_id="me")
            time.sleep(2)
            is_held.clear()
            assert "execution_success" in dict(heard(websocket))
            assert sum(len(server.prompts_saying("mine")) for server in servers) == 1
            hold(*servers)
            comfy.queue(drawing(2, sampler_name="heun"), client_id="me", deadline_s=1)
            error = dict(heard(websocket))["execution_error"]
        assert error["exception_message"] == "the deadline of 1 s passed"


@pytest.mark.parametrize("version", VERSIONS)
def test_a_prompt_whose_websocket_drops_is_followed_to_its_end_and_never_queued_twice(version):
    with stand_ins(1, version) as (server,), fronting(server) as local:
        is_held = hold(server)
        prompt_id = local.comfy.queue(drawing(7))
        eventually(lambda: server.paused)
        asked = server.calls.count(("GET", "/queue"))
        server.drop_websockets()
        eventually(lambda: server.calls.count(("GET", "/queue")) > asked)
        is_held.clear()
        assert local.comfy.colours(prompt_id) == [colour_of(7)]
        assert len(server.prompts_saying("mine")) == 1
        eventually(lambda: not server.history)


def test_a_server_that_is_deaf_for_a_while_keeps_its_prompt(monkeypatch):
    monkeypatch.setattr("amco_ray.service.comfy.events._PING_S", 0.1)
    monkeypatch.setattr("amco_ray.service.comfy.events._PING_TIMEOUT_S", 0.3)
    monkeypatch.setattr("amco_ray.service.server_client.ServerClient.call.__defaults__", (None, 1))
    with stand_ins() as (first, second), fronting(first, second, policy="local") as local:
        is_held = hold(first)
        prompt_id = local.comfy.queue(drawing())
        eventually(lambda: first.paused)
        with first.frozen():
            time.sleep(4)
        is_held.clear()
        assert local.comfy.colours(prompt_id) == [colour_of(1)]
        assert not second.prompts_saying("mine")


def test_a_graph_that_does_not_fit_moves_on_and_that_server_is_spared_the_next():
    def run_out(prompt, node_id):
        if node_id == "sampler" and prompt.says("mine"):
            raise out_of_memory()

    with stand_ins() as (small, large), fronting(small, large, policy="local") as local:
        small.before_node = run_out
        for seed in (1, 2):
            assert local.comfy.colours(local.comfy.queue(drawing(seed))) == [colour_of(seed)]
        assert len(small.prompts_saying("mine")) == 1
        large.before_node = run_out
        error = local.comfy.error(local.comfy.queue(drawing(3)))
        assert (error["node_id"], error["exception_type"]) == ("sampler", "torch.OutOfMemoryError")


def test_a_prompt_that_keeps_killing_its_server_fails_in_the_end(server, comfy):
    hold(server)
    prompt_id = comfy.queue(drawing())
    for _ in range(4):
        eventually(lambda: server.paused)
        comfy.wait_until_running(prompt_id)
        server.restart()
    assert "its server broke off" in comfy.error(prompt_id)["exception_message"]


def test_a_prompt_that_is_interrupted_at_its_server_stays_so(server, comfy):
    is_held = hold(server)
    prompt_id = comfy.queue(drawing(steps=5))
    eventually(lambda: server.paused)
    server._executor.is_interrupted = True
    is_held.clear()
    assert comfy.ended(prompt_id)["status"]["messages"][-1][0] == "execution_interrupted"
    assert len(server.prompts_saying("mine")) == 1


def test_a_result_that_cannot_be_fetched_is_made_once_more_and_then_named(server, comfy):
    failures = [1, 2]

    def fail(request):
        return (
            web.Response(status=500)
            if request.path == "/view" and failures and failures.pop()
            else None
        )

    server.answer_instead = fail
    assert comfy.colours(comfy.queue(drawing())) == [colour_of(1)]
    failures += range(1, 100)
    message = comfy.error(comfy.queue(drawing(2)))["exception_message"]
    assert ".png, on w0, could not be fetched: it answered 500" in message


def test_an_idle_server_takes_over_what_is_queued_behind_a_prompt_that_overruns():
    with stand_ins(per_step_s=0.02) as servers, fronting(*servers, policy="local") as local:
        hold(servers[0], text="slow")
        local.comfy.wait_until_running(local.comfy.queue(drawing(text="slow")))
        local.comfy.upload("a.png", saved(noise(24, 16)))
        assert local.comfy.pictures(local.comfy.queue(copying("a.png")))[0].size == (24, 16)
        eventually(lambda: metric(local.url, "amco_taken_over_images_total") == 1)


def test_prompts_and_other_requests_share_the_workers_and_their_loaded_models(server, service):
    is_held = hold(server)
    prompt_id = service.comfy.queue(drawing())
    service.comfy.wait_until_running(prompt_id)
    job = service.generate(headers={"prefer": "respond-async"}).headers["location"]
    assert service.backlog() == 2
    is_held.clear()
    eventually(lambda: service.http.get(job).json()["status"] == "succeeded")
    assert metric(service.url, "amco_worker_loads_total") == 0


def test_the_sample_store_opens_with_its_history_its_uploads_and_its_queue(server, tmp_path):
    shutil.copytree(DATA / "formats" / "jobs-v3", tmp_path / "jobs" / "w0")
    with fronting(server, state_dir=tmp_path) as local:
        comfy = local.comfy
        eventually(lambda: len(comfy.get("/history").json()) == 4)
        ids = [job["id"] for job in comfy.get("/jobs?sort_order=asc").json()["jobs"]]
        assert [comfy.status(prompt_id) for prompt_id in ids] == [
            "completed",
            "failed",
            *["completed"] * 2,
        ]
        assert comfy.colours(ids[0]) == [colour_of(1, 0), colour_of(1, 1)]
        assert comfy.error(ids[1])["exception_message"] == "no good"
        assert comfy.pictures(ids[3])[0].size == (24, 16)
        assert comfy.contents({"filename": "a.png", "type": "input"}) == saved(noise(24, 16))
