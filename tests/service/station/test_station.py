"""Queues, faults and the log, seen over HTTP."""

import time
from concurrent.futures import ThreadPoolExecutor

import openai
import pytest

from amco_ray import load_scenario, simulate
from amco_ray.files.task_log import read_log
from tests.builders import random_policy_file
from tests.commands import eventually
from tests.service.harness import Local, Scripted, metric
from tests.service.station.holding import hold, wait_until_worker_has
from tests.service.station.test_jobs import open_request


def makers(response):
    assert response.status_code == 200, response.text
    return [image["node"] for image in response.json()["amco"]["images"]]


def test_workers_measure_themselves_and_follow_a_slowdown():
    backend = Scripted(per_image_s=0.05, setup_s=0.1)
    with Local(backend) as local:

        def measured():
            node = local.http.get("/v1/cluster").json()["nodes"][0]
            return node["setup_s"] + node["per_image_s"]

        before_s = measured()
        backend.before = lambda order: time.sleep(3 * before_s)
        for _ in range(4):
            local.generate()
        assert 0.15 <= before_s < measured() / 2


def test_one_image_overtakes_the_rest_of_a_large_job():
    backend = Scripted(per_image_s=0.05)
    with Local(backend) as local, ThreadPoolExecutor() as pool:
        release = hold(backend, "large")
        large = pool.submit(local.generate, 32, "large")
        release.wait_until_held()
        wait_until_worker_has(local, 32)
        small = pool.submit(local.generate, 1, "small")
        wait_until_worker_has(local, 33)
        release.set()
        assert len(makers(large.result()) + makers(small.result())) == 33
        assert backend.batches[-5:] == [("large", 8), ("small", 1), *[("large", 8)] * 3]


def test_an_idle_worker_takes_over_queued_images():
    busy = Scripted(per_image_s=0.05)
    idle = Scripted(per_image_s=0.01)
    with Local(busy, idle, policy="local") as local:
        release = hold(busy, "x")
        idle.before = lambda order: release.set()
        response = local.generate(32)
        assert response.json()["amco"]["plan"] == [{"node": "w0", "images": 32}]
        moved = metric(local.url, "amco_taken_over_images_total")
        assert moved >= makers(response).count("w1") >= 8


def test_a_batch_is_halved_when_memory_runs_out():
    def run_out(order):
        if len(order.seeds) > 2:
            raise MemoryError

    backend = Scripted()
    with Local(backend) as local:
        expected = local.generate(8, seed=1).json()["data"]
        backend.before = run_out
        assert local.generate(8, seed=1).json()["data"] == expected
        assert local.http.get("/v1/cluster").json()["nodes"][0]["max_batch"] == 2


def test_a_hopeless_deadline_gets_429_and_nothing_runs():
    backend = Scripted(per_image_s=0.1)
    with Local(backend) as local:
        response = local.generate(40, "late", steps=150, deadline_s=4)  # it would take 30 s
        assert (response.status_code, response.json()["error"]["code"]) == (429, "overloaded")
        assert int(response.headers["retry-after"]) >= 23
        assert "late" not in dict(backend.batches)
        assert metric(local.url, "amco_requests_total", outcome="refused") == 1


@pytest.mark.parametrize("stream", [False, True])
def test_a_task_that_runs_out_of_time_says_so_and_is_dropped(stream):
    backend = Scripted()
    with Local(backend) as local:
        release = hold(backend, "late")
        client = openai.OpenAI(base_url=f"{local.url}/v1", api_key="-")
        with pytest.raises(openai.APIError, match="deadline of 3 s passed"):
            list(
                client.images.generate(
                    prompt="late", n=16, stream=stream, extra_body={"deadline_s": 3}
                )
            )
        wait_until_worker_has(local, 8)
        release.set()
        eventually(lambda: local.backlog() == 0)
        assert "late" not in dict(backend.batches)
        assert metric(local.url, "amco_deadline_misses_total") == 1
        assert metric(local.url, "amco_requests_total", outcome="expired") == 1


def test_too_much_queued_work_is_refused():
    backend = Scripted()
    with Local(backend, limits={"queued_images": 10}) as local, ThreadPoolExecutor() as pool:
        release = hold(backend, "first")
        first = pool.submit(local.generate, 8, "first")
        eventually(local.backlog)
        assert "the limit is 10" in local.generate(3).json()["error"]["message"]
        release.set()
        assert len(makers(first.result())) == 8


@pytest.mark.parametrize("stream", [False, True])
def test_a_disconnect_stops_the_work_at_the_next_step(stream):
    backend = Scripted(per_image_s=0.2)
    with Local(backend) as local:
        release = hold(backend, "gone")
        with open_request(local, {"prompt": "gone", "n": 24, "stream": stream}):
            release.wait_until_held()
            wait_until_worker_has(local, 24)
        steps = backend.steps
        wait_until_worker_has(local, 8)
        release.set()
        eventually(lambda: local.backlog() == 0)
        assert backend.steps == steps + 1
        assert metric(local.url, "amco_requests_total", outcome="cancelled") == 1


def test_a_request_that_crashes_the_pipeline_is_tried_on_two_workers_at_most():
    backends, tried = [Scripted() for _ in range(4)], []

    def crash(order):
        if order.prompt == "poison":
            tried.append(order)
            raise ValueError("bad tensor")

    with Local(*backends) as local:
        for backend in backends:
            backend.before = crash
        client = openai.OpenAI(base_url=f"{local.url}/v1", api_key="-")
        with pytest.raises(openai.InternalServerError, match="ValueError: bad tensor"):
            client.images.generate(prompt="poison")
        assert len(tried) == 2
        assert len(makers(local.generate(8))) == 8


def test_one_broken_worker_does_not_fail_requests():
    def crash(order):
        raise RuntimeError("CUDA error")

    broken = Scripted()
    with Local(broken, Scripted(), Scripted()) as local:
        broken.before = crash
        assert "w0" not in makers(local.generate(30))
        assert metric(local.url, "amco_worker_up", worker="w0") == 0


def test_a_worker_that_answers_but_makes_no_progress_counts_as_failed():
    stuck = Scripted()
    with Local(stuck, Scripted(), stall_s=2, policy="local") as local:
        expected = local.generate(8, "stuck", seed=3).json()["data"]
        release = hold(stuck, "stuck")
        response = local.generate(8, "stuck", seed=3)
        assert (set(makers(response)), response.json()["data"]) == ({"w1"}, expected)
        assert metric(local.url, "amco_worker_up", worker="w0") == 0
        release.set()
        eventually(lambda: metric(local.url, "amco_worker_up", worker="w0"))


def test_a_flagged_image_is_reported(amco, tmp_path):
    with Local(Scripted()) as local:
        assert local.generate(1, "flag me").json()["amco"]["images"][0]["flagged"]
        finished = amco("generate", "flag me", "--url", local.url)
        assert "safety checker flagged" in finished.err
        assert not list(tmp_path.iterdir())


def test_a_bad_policy_leaves_the_old_one_in_place(amco, tmp_path):
    (tmp_path / "five.safetensors").write_bytes(random_policy_file(nodes=5).to_bytes())
    with Local(Scripted(), Scripted()) as local:
        assert "trained for 5" in amco("swap", "five.safetensors", "--url", local.url).mistake()
        assert "name must be one of" in amco("swap", "mine:Mine", "--url", local.url).mistake()
        damaged = local.http.put("/v1/policy", json={"name": "p", "file": "AAAA"})
        assert "damaged" in damaged.json()["error"]["message"]
        assert local.generate().json()["amco"]["policy"] == "optimal"


def test_a_plan_can_be_asked_for_any_view():
    workers = [
        {"per_image_s": 1, "setup_s": 1},
        {"per_image_s": 2, "wait_s": 1},
        {"per_image_s": 9},
    ]
    with Local(Scripted()) as local:
        reply = local.http.post(
            "/v1/plan", json={"task": {"images": 6}, "view": {"workers": workers}}
        )
        own = local.http.post("/v1/plan", json={"task": {"images": 6}})
    assert reply.json()["plan"] == [{"node": "0", "images": 4}, {"node": "1", "images": 2}]
    assert reply.json()["predicted_makespan_s"] == 5
    assert own.json()["plan"] == [{"node": "w0", "images": 6}]


def test_the_log_is_readable_while_open_holds_no_prompt_and_is_a_scenario(tmp_path):
    with Local(Scripted(0.05), Scripted(0.2), log_dir=tmp_path) as local:
        took_s = [local.generate(n, "a secret").json()["amco"]["makespan_s"] for n in (1, 8, 4)]
        eventually(lambda: list(tmp_path.glob("*.parquet")) and len(read_log(tmp_path)) == 3)
        log = read_log(tmp_path)
    assert log["makespan_s"].to_pylist() == took_s
    assert "secret" not in str(log.to_pylist())
    scenario = load_scenario(tmp_path)
    assert scenario.per_image_s[0] < scenario.per_image_s[1] / 2
    assert simulate(scenario).columns["images"].tolist() == [1, 8, 4]
