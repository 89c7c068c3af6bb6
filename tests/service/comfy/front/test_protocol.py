"""The queue, the history, the jobs and the websocket of the ComfyUI port."""

import itertools
import json
import uuid

import pytest

from amco_ray.files.task_log import read_log
from tests.builders import opened
from tests.commands import eventually
from tests.service.comfy import graphs
from tests.service.comfy.front.fronting import (
    ComfyClient,
    drawing,
    fronting,
    heard,
    hold,
    stand_ins,
)
from tests.service.comfy.stand_in import VERSIONS
from tests.service.comfy.stand_in_executor import NodeError, colour_of
from tests.service.harness import metric


def kinds(messages):
    """The messages' kinds in order, without repeats, and without those that come all the time."""
    told = [kind for kind, _ in messages if kind not in ("status", "progress_state", "frame")]
    return [kind for kind, _ in itertools.groupby(told)]


@pytest.mark.parametrize("version", VERSIONS)
def test_a_prompt_is_told_as_in_2026_whatever_its_servers_age(version):
    with stand_ins(1, version, previews=True) as servers, fronting(*servers) as local:
        comfy = local.comfy
        with comfy.websocket() as plain, comfy.websocket() as modern:
            flags = {"supports_preview_metadata": True}
            modern.send(json.dumps({"type": "feature_flags", "data": flags}))
            eventually(lambda: json.loads(modern.recv(60))["type"] == "feature_flags")
            prompt_id = comfy.queue(drawing(seed=9), client_id="me")
            messages, frames = heard(plain), [d for kind, d in heard(modern) if kind == "frame"]
        entry = comfy.get(f"/api/history/{prompt_id}").json()[prompt_id]  # with no wait
        assert comfy.colours(prompt_id) == [colour_of(9)]
    assert messages[0][1]["sid"] == "me"
    assert kinds(messages) == [
        *("execution_start", "execution_cached", "executing", "progress", "executing"),
        *("executed", "execution_success", "executing"),
    ]
    assert {d["prompt_id"] for kind, d in messages if kind not in ("status", "frame")} == {
        prompt_id
    }
    assert dict(messages)["executed"]["output"] == entry["outputs"]["save"]
    states = dict(messages)["progress_state"]["nodes"]
    assert (states["sampler"]["value"], states["save"]["state"]) == (2, "finished")
    assert opened(dict(messages)["frame"][8:]).format == "JPEG"
    length = int.from_bytes(frames[0][4:8])
    metadata = json.loads(frames[0][8 : 8 + length])
    assert (frames[0][3], metadata["prompt_id"], metadata["node_id"]) == (4, prompt_id, "sampler")
    assert opened(frames[0][8 + length :]).format == "JPEG"
    assert entry["prompt"][1:3] == [prompt_id, drawing(seed=9)]


@pytest.mark.parametrize("version", VERSIONS)
def test_the_same_prompt_again_has_its_picture_and_teaches_no_time(version):
    with stand_ins(1, version, per_step_s=0.1) as servers, fronting(*servers) as local:
        first = local.comfy.files(local.comfy.queue(drawing()))
        learned = dict(local.workers[0]._queue.cost.corrections)
        with local.comfy.websocket() as websocket:
            again = local.comfy.queue(drawing(), client_id="me")
            assert dict(heard(websocket))["executed"]["output"]["images"] != first
        assert local.comfy.colours(again) == [colour_of(1)]
        assert servers[0].seeds_drawn("mine") == [1]
        assert local.workers[0]._queue.cost.corrections == learned != {}


def test_runs_that_overlap_are_told_one_after_another_and_the_history_does_not_wait():
    with stand_ins(per_step_s=0.05) as servers, fronting(*servers) as local:
        comfy, is_held = local.comfy, hold(*servers, text="slow")
        with comfy.websocket() as websocket, comfy.websocket("other") as other:
            slow = comfy.queue(drawing(text="slow", steps=40), client_id="me")
            comfy.wait_until_running(slow)
            quick = [comfy.queue(drawing(seed), client_id="me") for seed in (2, 3)]
            assert [comfy.colours(prompt_id) for prompt_id in quick] == [
                [colour_of(2)],
                [colour_of(3)],
            ]
            others_prompt = comfy.queue(drawing(4), client_id="other")
            assert {d.get("prompt_id") for _, d in heard(other)} == {None, others_prompt}
            is_held.clear()
            told = [d["prompt_id"] for kind, d in heard(websocket, 3) if kind != "status"]
    assert [prompt_id for prompt_id, _ in itertools.groupby(told)] == [slow, *quick]


def test_a_picture_that_is_sent_on_the_websocket_arrives_and_so_do_a_nodes_own_messages(
    server, comfy
):
    def with_more(message):
        is_step = isinstance(message, dict) and message["type"] == "progress"
        return [message, {"type": "custom", "data": {"n": 1}}] if is_step else [message]

    server.change_message = with_more
    graph = drawing(seed=5, batch=3, sampler_name="euler_ancestral")
    graph["save"] = graphs.node("SaveImageWebsocket", images=graphs.link("decode"))
    with comfy.websocket() as websocket:
        comfy.queue(graph, client_id="me")
        messages = heard(websocket)
    pictures = [opened(data[8:]) for kind, data in messages if kind == "frame"]
    assert [picture.getpixel((0, 0)) for picture in pictures] == [colour_of(5, i) for i in range(3)]
    assert ("custom", {"n": 1}) in messages


def test_the_queue_and_the_jobs_list_what_runs_what_waits_and_what_is_done(server, comfy):
    workflow = {"extra_pnginfo": {"workflow": {"id": "flow"}}}
    done = comfy.queue(drawing(text="done"), extra_data=workflow)
    (file,) = comfy.files(done)
    hold(server)
    running, waiting = comfy.queue(drawing(2)), comfy.queue(drawing(3))
    comfy.wait_until_running(running)
    queue = comfy.get("/api/queue").json()
    assert [row[:2] for row in queue["queue_running"]] == [[1, running]]
    assert [row[:3] + row[4:] for row in queue["queue_pending"]] == [
        [2, waiting, drawing(3), ["save"]]
    ]
    assert comfy.get("/prompt").json() == {"exec_info": {"queue_remaining": 2}}
    assert comfy.get(f"/history/{running}").json() == {}

    def listed(**query):
        return [job["id"] for job in comfy.get("/api/jobs", params=query).json()["jobs"]]

    assert listed() == [waiting, running, done]
    assert listed(status="in_progress,pending", sort_order="asc") == [running, waiting]
    assert listed(workflow_id="flow") == [done]
    assert comfy.get("/jobs?limit=1&offset=1").json()["pagination"] == {
        "offset": 1,
        "limit": 1,
        "total": 3,
        "has_more": True,
    }
    job = comfy.get(f"/api/jobs/{done}").json()
    assert job["preview_output"] == file | {"nodeId": "save", "mediaType": "images"}
    assert job["create_time"] <= job["execution_start_time"] <= job["execution_end_time"]
    assert job["workflow"]["extra_data"]["extra_pnginfo"] == workflow["extra_pnginfo"]
    for query in ("status=lost", "limit=0", "limit=x", "sort_by=size", "sort_order=up"):
        response = comfy.get(f"/api/jobs?{query}")
        assert (response.status_code, type(response.json()["error"])) == (400, str)
    assert comfy.get(f"/api/jobs/{uuid.uuid4()}").status_code == 404


def test_the_history_is_paged_and_what_is_deleted_from_it_soon_frees_the_store(service, comfy):
    ids = [comfy.ended(comfy.queue(drawing(seed)))["prompt"][1] for seed in range(4)]
    assert list(comfy.get("/history").json()) == ids
    assert list(comfy.get("/history", headers={"accept-encoding": "identity"}).json()) == ids
    assert list(comfy.get("/history?max_items=2").json()) == ids[2:]
    assert list(comfy.get("/history?max_items=2&offset=1").json()) == ids[1:3]
    unchanged = {"if-none-match": comfy.get("/history").headers["etag"]}
    assert comfy.get("/history", headers=unchanged).status_code == 304
    (file,) = comfy.files(ids[0])
    comfy.post("/history", json={"delete": [ids[0]]})
    assert list(comfy.get("/history", headers=unchanged).json()) == ids[1:]
    assert opened(comfy.contents(file)).size == (64, 64)
    lifetimes_s = [
        j["expires_at"] - j["created"] for j in service.http.get("/v1/jobs").json()["data"]
    ]
    assert lifetimes_s[-1] < 700 and min(lifetimes_s[:-1]) >= 24 * 3600
    comfy.post("/history", json={"clear": True})
    assert comfy.get("/history").json() == {} and comfy.get("/jobs").json()["jobs"] == []


def test_an_entry_that_is_too_old_for_the_whole_history_is_still_found_by_its_id(
    comfy, monkeypatch
):
    monkeypatch.setattr("amco_ray.service.station.comfy_front.history.MAX_ENTRIES", 1)
    old = comfy.ended(comfy.queue(drawing(1)))
    new = comfy.ended(comfy.queue(drawing(2)))
    assert list(comfy.get("/history").json().values()) == [new]
    assert comfy.ended(old["prompt"][1]) == old


@pytest.mark.parametrize("route", ["/interrupt", "/api/jobs/{}/cancel", "/api/jobs/cancel"])
def test_a_running_prompt_that_is_cancelled_stops_and_is_told_as_interrupted(server, comfy, route):
    is_held = hold(server)
    with comfy.websocket() as websocket:
        prompt_id = comfy.queue(drawing(steps=50), client_id="me")
        eventually(lambda: server.paused)
        comfy.wait_until_running(prompt_id)
        body = {"prompt_id": prompt_id, "job_ids": [prompt_id]}
        assert comfy.post(route.format(prompt_id), json=body).status_code == 200
        assert comfy.status(prompt_id) == "cancelled"
        assert kinds(heard(websocket))[-2:] == ["execution_interrupted", "executing"]
    eventually(lambda: ("POST", "/interrupt") in server.calls)
    is_held.clear()
    assert comfy.colours(comfy.queue(drawing(2))) == [colour_of(2)]
    assert server.seeds_drawn("mine") == [2]
    assert comfy.post(f"/api/jobs/{prompt_id}/cancel").json() == {"cancelled": False}


def test_clearing_the_queue_removes_all_that_waits_and_leaves_what_runs(server, service, comfy):
    is_held = hold(server)
    ids = [comfy.queue(drawing(seed)) for seed in range(14)]  # more than a worker's queue takes
    comfy.wait_until_running(ids[0])
    assert service.backlog() == 8
    comfy.post("/queue", json={"delete": [ids[0], ids[1]]})
    assert [comfy.status(prompt_id) for prompt_id in ids[:3]] == ["in_progress", None, "pending"]
    comfy.post("/queue", json={"clear": True})
    is_held.clear()
    assert list(eventually(lambda: comfy.get("/history").json())) == [ids[0]]
    assert comfy.get("/prompt").json() == {"exec_info": {"queue_remaining": 0}}
    assert server.seeds_drawn("mine") == [0]


def test_a_bare_interrupt_stops_only_its_callers_running_prompt():
    with stand_ins(per_step_s=0.02) as servers, fronting(*servers) as local:
        comfy, is_held = local.comfy, hold(*servers)
        with ComfyClient(comfy.url, headers={"user-agent": "another program"}) as other:
            others_prompt = other.queue(drawing(1, steps=20))
            our_prompt = comfy.queue(drawing(2, steps=20))
            comfy.wait_until_running(others_prompt, our_prompt)
            waiting = comfy.queue(drawing(3))
            comfy.post("/interrupt")
        is_held.clear()
        ends = [
            comfy.ended(prompt_id)["status"]["messages"][-1][0]
            for prompt_id in (others_prompt, our_prompt, waiting)
        ]
    assert ends == ["execution_success", "execution_interrupted", "execution_success"]


def test_prompts_run_in_their_order_but_for_one_at_the_front_and_another_users(server, comfy):
    is_held = hold(server)
    ids = [comfy.queue(drawing(seed)) for seed in range(14)]
    comfy.wait_until_running(ids[0])
    comfy.queue(drawing(50), front=True)
    with ComfyClient(comfy.url, auth=("someone", "")) as other:
        other.queue(drawing(99))
    is_held.clear()
    for prompt_id in ids:
        comfy.ended(prompt_id)
    seeds = server.seeds_drawn("mine")
    assert [seed for seed in seeds if seed != 99] == [0, 50, *range(1, 14)]
    assert seeds.index(99) < seeds.index(8)


def test_a_nodes_error_is_passed_on_with_what_was_saved_before_it_and_is_not_tried_again():
    def fail(prompt, node_id):
        if node_id == "late":
            raise NodeError("ValueError", "no good")

    graph = drawing() | {"late": graphs.node("PreviewImage", images=graphs.link("decode"))}
    with stand_ins() as servers, fronting(*servers) as local, local.comfy.websocket() as websocket:
        for server in servers:
            server.before_node = fail
        prompt_id = local.comfy.queue(graph, client_id="me")
        error = dict(heard(websocket))["execution_error"]
        assert error == local.comfy.error(prompt_id)
        assert error == local.comfy.get(f"/jobs/{prompt_id}").json()["execution_error"]
        (file,) = local.comfy.ended(prompt_id)["outputs"]["save"]["images"]
        assert opened(local.comfy.contents(file)).size == (64, 64)
    assert (error["node_id"], error["exception_message"]) == ("late", "no good")
    assert error["prompt_id"] == prompt_id and error["traceback"]
    assert sum(len(server.prompts_saying("mine")) for server in servers) == 1


def test_a_callers_id_is_kept_and_is_refused_only_while_it_is_in_the_queue(server, comfy):
    is_held, prompt_id = hold(server), str(uuid.uuid4())
    assert comfy.queue(drawing(1), prompt_id=prompt_id) == prompt_id
    again = comfy.post("/prompt", json={"prompt": drawing(2), "prompt_id": prompt_id})
    assert (again.status_code, again.json()["error"]["type"]) == (409, "prompt_id_in_use")
    is_held.clear()
    assert comfy.colours(prompt_id) == [colour_of(1)]
    assert comfy.colours(comfy.queue(drawing(2), prompt_id=prompt_id)) == [colour_of(2)]


def test_a_prompt_counts_in_the_metrics_the_task_log_and_the_list_of_jobs(server, tmp_path):
    with fronting(server, log_dir=tmp_path) as local:
        prompt_id = local.comfy.queue(drawing(seed=3))
        local.comfy.ended(prompt_id)
        assert metric(local.url, "amco_model_images_total", model="sd15") == 1
        assert metric(local.url, "amco_requests_total", outcome="ok") == 1
        eventually(lambda: metric(local.url, "amco_jobs_total", status="succeeded") == 1)
        (job,) = local.http.get("/v1/jobs").json()["data"]
        assert (job["comfy"]["prompt_id"], job["comfy"]["ran_on"]) == (prompt_id, ["w0"])
        path = f"/v1/jobs/{job['id']}"
        assert local.http.get(path).json()["amco"]["model"] == "sd15"
        assert opened(local.http.get(f"{path}/images/0").content).getpixel((0, 0)) == colour_of(3)
        (file,) = local.comfy.files(prompt_id)
        local.http.delete(path)
        assert local.comfy.get("/history").json() == {}
        assert local.comfy.get("/view", params=file).status_code == 404
        assert metric(local.url, "amco_job_store_bytes") == 0
    (row,) = read_log(tmp_path).to_pylist()
    assert (row["model"], row["pixels"], row["steps"], row["deadline_s"]) == ("sd15", 4096, 2, 0)


def test_a_number_that_json_lacks_never_reaches_a_browser(comfy):
    graph = drawing()
    graph["save"]["is_changed"] = float("nan")
    prompt_id = comfy.post("/prompt", content=json.dumps({"prompt": graph})).json()["prompt_id"]
    comfy.ended(prompt_id)
    assert '"is_changed":null' in comfy.get("/history").text
