"""A prompt that waits: its turn, what it waits for, and how its wait can end."""

import asyncio
import random
import time
import uuid

import pytest
from aiohttp import web

from amco_ray.service.station.jobs.store import JobStore
from amco_ray.service.station.jobs.writer import JobWriter
from tests.commands import eventually
from tests.service.comfy import graphs
from tests.service.comfy.front.fronting import drawing, fronting, heard, hold, stand_ins
from tests.service.comfy.stand_in import ComfyStandIn
from tests.service.comfy.stand_in_executor import colour_of, out_of_memory

FRONT = "amco_ray.service.station.comfy_front"
TWO_CHECKPOINTS = ("sd15.safetensors", "b.safetensors")


def run_out_of_memory(prompt, node_id):
    if node_id == "sampler" and prompt.says("mine"):
        raise out_of_memory()


def with_other_checkpoint(graph):
    return graphs.changed(graph, "checkpoint", ckpt_name="b.safetensors")


def test_a_graph_with_absurd_sizes_ends_and_costs_no_worker(server, comfy, caplog):
    server.before_node = run_out_of_memory
    sizes = dict.fromkeys(("width", "height", "length", "batch_size"), 100_000)
    error = comfy.error(comfy.queue(graphs.changed(drawing(), "decode", **sizes)))
    assert error["exception_type"] == "torch.OutOfMemoryError"
    assert "lost w0" not in caplog.text


def test_a_graph_that_cannot_be_written_fails_and_costs_no_worker(comfy, caplog, monkeypatch):
    monkeypatch.setattr(f"{FRONT}.staging.respell", lambda *_: 1 / 0)
    assert "could not be written" in comfy.error(comfy.queue(drawing()))["exception_message"]
    assert "lost w0" not in caplog.text


def test_prompts_whose_model_is_deleted_while_they_wait_fail(monkeypatch):
    monkeypatch.setattr(f"{FRONT}.front._UNRUNNABLE_S", 0.2)
    with stand_ins(1, checkpoints=TWO_CHECKPOINTS) as (server,), fronting(server) as local:
        comfy, is_held = local.comfy, hold(server, text="first")
        comfy.wait_until_running(comfy.queue(drawing(text="first")))
        ids = [comfy.queue(with_other_checkpoint(drawing(seed))) for seed in range(12)]
        server.installed.models["checkpoints"].remove("b.safetensors")
        is_held.clear()
        for prompt_id in ids:
            assert "b.safetensors" in comfy.error(prompt_id)["exception_message"]


def test_a_prompt_that_fits_only_a_restarting_server_waits_for_it():
    with stand_ins() as (small, large), fronting(small, large, policy="local") as local:
        comfy, small.before_node, is_held = local.comfy, run_out_of_memory, hold(large)
        first = comfy.queue(drawing(1))
        eventually(lambda: large.paused)
        large.stop()
        eventually(lambda: comfy.status(first) == "pending")
        second = comfy.queue(drawing(2, steps=3))
        time.sleep(0.5)
        is_held.clear()
        large.start()
        assert comfy.colours(first) + comfy.colours(second) == [colour_of(1), colour_of(2)]


@pytest.mark.parametrize("deadline_s", [None, 600])
def test_a_spared_server_is_used_once_the_other_has_stayed_away(monkeypatch, deadline_s):
    monkeypatch.setattr(f"{FRONT}.servers._RESTART_S", 0.5)
    with stand_ins() as (small, large), fronting(small, large, policy="local") as local:
        small.before_node = run_out_of_memory
        local.comfy.files(local.comfy.queue(drawing(1)))
        small.before_node = lambda prompt, node_id: None
        hold(large)
        prompt_id = local.comfy.queue(drawing(2), deadline_s=deadline_s)
        eventually(lambda: large.paused)
        large.stop()
        assert local.comfy.colours(prompt_id) == [colour_of(2)]


def test_a_server_is_spared_a_batch_that_did_not_fit():
    with stand_ins() as (small, large), fronting(small, large, policy="local") as local:
        small.before_node = run_out_of_memory
        for seed in (1, 2, 3):
            assert len(local.comfy.files(local.comfy.queue(drawing(seed, batch=4)))) == 4
        assert len(small.prompts_saying("mine")) == 1


@pytest.mark.parametrize("route", ["/interrupt", "/queue"])
def test_a_client_that_heard_a_start_hears_an_end_though_it_waits_again(server, comfy, route):
    with comfy.websocket() as websocket:
        hold(server)
        prompt_id = comfy.queue(drawing(), client_id="me")
        comfy.wait_until_running(prompt_id)
        server.stop()
        eventually(lambda: comfy.status(prompt_id) == "pending")
        comfy.post(route, json={"prompt_id": prompt_id, "delete": [prompt_id]})
        assert "execution_interrupted" in dict(heard(websocket))
    assert comfy.status(prompt_id) == "cancelled"


@pytest.mark.parametrize("has_others_waiting", [False, True])
def test_front_does_not_starve_another_user(server, comfy, has_others_waiting):
    allowed = {"bob"}
    server.pause_if = lambda prompt, node, step: step and not any(map(prompt.says, list(allowed)))
    comfy.wait_until_running(comfy.queue(drawing(0, "a0.")))
    if has_others_waiting:
        comfy.queue(drawing(50, "old"))
        allowed.add("old")
    body = {"prompt": drawing(99, "bob")}
    bobs = comfy.post("/prompt", json=body, headers={"comfy-user": "bob"}).json()["prompt_id"]
    for n in range(1, 7):
        time.sleep(0.2)
        mine = comfy.queue(drawing(n, f"a{n}."), front=True)
        time.sleep(0.1)
        allowed.add(f"a{n - 1}.")
        comfy.wait_until_running(mine)
    assert comfy.status(bobs) == "completed"


def test_a_refused_prompt_leaves_the_history_of_its_id(server):
    with fronting(server, limits={"queued_images": 4}) as local:
        comfy, prompt_id = local.comfy, str(uuid.uuid4())
        comfy.ended(comfy.queue(drawing(), prompt_id=prompt_id))
        hold(server)
        comfy.queue(drawing(2))
        again = comfy.post("/prompt", json={"prompt": drawing(batch=4), "prompt_id": prompt_id})
        assert again.status_code == 429
        assert comfy.get(f"/history/{prompt_id}").json()


@pytest.mark.parametrize(("refusals", "completes"), [(6, True), (1000, False)])
def test_a_prompt_runs_again_if_its_server_goes_as_it_is_fetched(
    server, comfy, refusals, completes
):
    views = []

    def answer_as_a_proxy(request):
        if request.path == "/view" and len(views) < refusals:
            views.append(request)
            return web.Response(status=502)

    server.answer_instead = answer_as_a_proxy
    assert comfy.ended(comfy.queue(drawing()))["status"]["completed"] == completes


def test_one_502_after_a_dropped_websocket_does_not_cost_the_run(server, comfy):
    is_held, refused = hold(server), []
    prompt_id = comfy.queue(drawing())
    eventually(lambda: server.paused)

    def refuse_once(request):
        if request.path == "/queue" and not refused:
            refused.append(request)
            return web.Response(status=502)

    server.answer_instead = refuse_once
    server.drop_websockets()
    eventually(lambda: refused)
    time.sleep(0.3)
    is_held.clear()
    comfy.files(prompt_id)
    assert len(server.prompts_saying("mine")) == 1


def test_a_slow_node_before_the_sampler_is_not_the_checkpoints_load():
    with stand_ins(1, checkpoints=TWO_CHECKPOINTS) as (server,), fronting(server) as local:
        server.node_s["EmptyLatentImage"] = 1.0  # as a captioner or a preprocessor is slow
        graph = graphs.changed(with_other_checkpoint(drawing()), "latent", width=128)
        local.comfy.files(local.comfy.queue(graph))
        assert local.workers[0]._queue.cost.loads_s["b"] < 0.9


def test_cancelling_at_any_moment_leaks_nothing():
    rng = random.Random(1)
    with stand_ins(per_step_s=0.01) as servers, fronting(*servers) as local:
        comfy, front = local.comfy, local.front
        with comfy.websocket() as websocket:
            for seed in range(45):
                prompt_id = comfy.queue(drawing(seed, batch=rng.choice([1, 4])), client_id="me")
                time.sleep(rng.random() * 0.1)
                if seed % 3 == 0:
                    comfy.post("/interrupt", json={"prompt_id": prompt_id})
                elif seed % 3 == 1:
                    comfy.post(f"/api/jobs/{prompt_id}/cancel")
                else:
                    job_id = local.http.get("/v1/jobs?limit=1").json()["data"][0]["id"]
                    local.http.delete(f"/v1/jobs/{job_id}")
            eventually(lambda: not front.index.open)
            last = comfy.queue(drawing(99), client_id="me")
            told = []
            while not told or told[-1][1]["prompt_id"] != last:
                told += heard(websocket)
        starts = [data["prompt_id"] for kind, data in told if kind == "execution_start"]
        ends = [d["prompt_id"] for kind, d in told if kind == "executing" and d["node"] is None]
        assert starts == ends
        assert not front._store.quota.claimed_bytes
        on_disk = front._store.uploads_folder.parent.glob("job_*/output-*")
        assert set(on_disk) == {result.path for result in front.index.result_files.values()}


@pytest.mark.parametrize("has_small", [False, True])
def test_a_prompt_that_kills_the_large_server_fails_in_the_end(has_small):
    with stand_ins() as (small, large):
        small.before_node = run_out_of_memory
        hold(large)
        with fronting(*([small] if has_small else []), large, policy="local") as local:
            comfy, deaths = local.comfy, 0
            prompt_id = comfy.queue(drawing())
            while deaths < 9:
                eventually(lambda: large.in_state("running") or comfy.status(prompt_id) == "failed")
                if comfy.status(prompt_id) == "failed":
                    break
                eventually(lambda: large.paused)
                large.stop()
                deaths += 1
                time.sleep(0.6)
                large.start()
            assert deaths <= 5


def test_a_deadline_prompt_runs_again_if_its_server_goes_as_it_is_fetched():
    with stand_ins() as (one, two), fronting(one, two, policy="local") as local:
        views = []

        def answer(request):
            if request.path == "/view" and len(views) < 2:
                views.append(request)
                return web.Response(status=502)

        one.answer_instead = answer
        prompt_id = local.comfy.queue(drawing(), deadline_s=600)
        assert local.comfy.files(prompt_id)


def test_a_split_batch_that_fits_nowhere_fails():
    with stand_ins(per_step_s=0.02) as servers, fronting(*servers) as local:
        for server in servers:
            server.before_node = run_out_of_memory
        for seed in (1, 2):
            error = local.comfy.error(local.comfy.queue(drawing(seed, batch=8)))
            assert error["exception_type"] == "torch.OutOfMemoryError"
        assert sum(len(server.prompts_saying("mine")) for server in servers) <= 10


def test_a_spared_server_is_tried_once_the_other_runs_out_of_memory_too():
    with stand_ins() as (small, large), fronting(small, large, policy="local") as local:
        small.before_node = run_out_of_memory
        local.comfy.files(local.comfy.queue(drawing(1)))
        small.before_node = lambda prompt, node_id: None
        large.before_node = run_out_of_memory
        assert local.comfy.files(local.comfy.queue(drawing(2)))


def test_a_server_that_never_answered_does_not_keep_a_prompt_waiting(server, monkeypatch):
    monkeypatch.setattr(f"{FRONT}.front._UNRUNNABLE_S", 0.2)
    monkeypatch.setattr(f"{FRONT}.servers._RESTART_S", 0.5)
    server.installed.models["checkpoints"].append("b.safetensors")
    with ComfyStandIn() as off, fronting(server, off) as local:
        server.stop()
        prompt_id = local.comfy.queue(with_other_checkpoint(drawing()))
        server.installed.models["checkpoints"].remove("b.safetensors")
        server.start()
        assert "b.safetensors" in local.comfy.error(prompt_id)["exception_message"]


def test_a_prompt_waits_through_a_restart_for_a_server_that_is_off(tmp_path, monkeypatch):
    monkeypatch.setattr(f"{FRONT}.front._UNRUNNABLE_S", 0.1)
    monkeypatch.setattr(f"{FRONT}.servers._RESTART_S", 0.1)
    with stand_ins() as (plain, special):
        special.installed.models["checkpoints"].append("b.safetensors")
        with fronting(plain, special, state_dir=tmp_path) as local:
            special.stop()
            prompt_id = local.comfy.queue(with_other_checkpoint(drawing()))
        with fronting(plain, special, state_dir=tmp_path) as local:
            time.sleep(1)
            assert local.comfy.status(prompt_id) == "pending"
            special.start()
            assert local.comfy.files(prompt_id)


def test_a_deadline_ends_a_prompt_behind_a_backlog(server, comfy):
    hold(server)
    for seed in range(14):
        comfy.queue(drawing(seed))
    prompt_id = comfy.queue(drawing(99), deadline_s=3)
    assert "deadline" in comfy.error(prompt_id)["exception_message"]


def test_a_deadline_ends_a_running_prompt_while_older_ones_wait(server, comfy):
    hold(server, text="first")
    comfy.wait_until_running(comfy.queue(drawing(0, "first")))
    for seed in range(1, 30):
        comfy.queue(drawing(seed))
    prompt_id = comfy.queue(drawing(99), deadline_s=3, front=True)
    hold(server)  # in place of the first
    comfy.wait_until_running(prompt_id)
    assert "deadline" in comfy.error(prompt_id)["exception_message"]
    assert len(comfy.get("/queue").json()["queue_running"]) <= 1


def test_a_deadline_ends_a_prompt_that_waits_in_the_store(tmp_path):
    with stand_ins(1) as (server,):
        hold(server)
        with fronting(server, state_dir=tmp_path) as local:
            for seed in range(30):
                local.comfy.queue(drawing(seed))
            prompt_id = local.comfy.queue(drawing(99), deadline_s=3)
        with fronting(server, state_dir=tmp_path) as local:
            assert "deadline" in local.comfy.error(prompt_id)["exception_message"]


def test_a_prompt_that_is_ended_twice_at_once_reaches_the_history(server, comfy, monkeypatch):
    update = JobWriter.update

    def slow_update(*arguments):
        time.sleep(0.5)  # in which the front finds it late, and stops its collector
        return update(*arguments)

    hold(server)
    comfy.wait_until_running(comfy.queue(drawing(1)))
    monkeypatch.setattr(JobWriter, "update", slow_update)
    prompt_id = comfy.queue(drawing(2), deadline_s=2)
    assert "deadline" in comfy.error(prompt_id)["exception_message"]


def test_an_event_that_comes_after_a_prompts_end_does_not_silence_its_client(
    server, service, monkeypatch
):
    comfy, remove = service.comfy, JobStore.remove

    async def remove_and_let_it_run_on(store, job_id):
        await remove(store, job_id)
        is_held.clear()
        await asyncio.sleep(0.5)

    monkeypatch.setattr(JobStore, "remove", remove_and_let_it_run_on)
    is_held = hold(server)
    with comfy.websocket() as websocket:
        comfy.wait_until_running(comfy.queue(drawing(1), client_id="me"))
        job_id = service.http.get("/v1/jobs").json()["data"][0]["id"]
        service.http.delete(f"/v1/jobs/{job_id}").raise_for_status()
        heard(websocket)
        following = comfy.queue(drawing(2), client_id="me")
        told = heard(websocket, timeout_s=20)
    assert [data["prompt_id"] for kind, data in told if kind == "execution_start"] == [following]
