"""Models that are far slower than guessed, that crash servers, or that share a name."""

import base64
import json
import os
import time
from dataclasses import replace

import pytest

from amco_ray.core.cost import CostModel, Shape
from amco_ray.service.comfy.backlog import OthersBacklog
from amco_ray.service.config import load_service
from amco_ray.service.worker.backends.remote.backend import RemoteBackend
from tests.builders import box_mask, noise, saved
from tests.commands import eventually
from tests.service.comfy import graphs
from tests.service.comfy.pooling import (
    colours,
    edit_workflow,
    folder_of,
    makers,
    pooling,
    rescan,
    status_of,
)
from tests.service.comfy.stand_in import ComfyStandIn
from tests.service.comfy.stand_in_executor import colour_of
from tests.service.harness import Local, Scripted, result
from tests.service.worker.stand_in import StandIn

pytestmark = pytest.mark.usefixtures("no_idle_probes", "short_waits")


def small(graph):
    return graphs.changed(graph, "latent", width=64, height=64)


def server_with(*workflows, **options):
    server = ComfyStandIn(**options)
    for graph in workflows:
        server.installed.install(graph)
    return server.start()


def deadline_of(response):
    return response.json()["amco"]["deadline_s"]


def test_a_model_has_a_long_deadline_until_it_is_timed_and_again_once_it_is_edited(tmp_path):
    graph = small(graphs.z_image())
    folder = folder_of(tmp_path, z=graph)
    with server_with(graph) as server, pooling(server, workflows_dir=folder) as local:
        assert [deadline_of(local.generate(model="z")) for _ in "12"] == [900, 60]
        assert deadline_of(local.generate(model="sd15")) == 60
        edit_workflow(local, folder, "z", graphs.changed(graph, "sampler", cfg=1.25))
        assert [deadline_of(local.generate(model="z")) for _ in "12"] == [900, 60]


def test_the_workflow_that_a_server_was_timed_with_has_a_long_deadline_once_it_is_edited(tmp_path):
    graph = small(graphs.z_image())
    folder = folder_of(tmp_path, z=graph)
    server = server_with(graph, checkpoints=())
    with server, pooling(server, workflows_dir=folder) as local:
        assert deadline_of(local.generate(model="z")) == 60
        edit_workflow(local, folder, "z", graphs.changed(graph, "sampler", cfg=1.25))
        assert [deadline_of(local.generate(model="z")) for _ in "12"] == [900, 60]


def test_a_workflow_that_is_deleted_and_saved_again_has_a_long_deadline(tmp_path):
    graph = small(graphs.z_image())
    folder = folder_of(tmp_path, z=graph)
    with server_with(graph) as server, pooling(server, workflows_dir=folder) as local:
        assert [deadline_of(local.generate(model="z")) for _ in "12"] == [900, 60]
        (folder / "z.json").unlink()
        rescan(local)
        edit_workflow(local, folder, "z", graphs.changed(graph, "sampler", cfg=1.25))
        assert deadline_of(local.generate(model="z")) == 900


def test_a_first_timing_counts_in_full_however_wrong_the_guess_was():
    cost = CostModel(setup_s=0.1, per_image_s=0.9, shape=Shape(4096, 20, "a"), max_batch=1)
    other = Shape(4096, 20, "b")
    assert cost.after_batch(other, 1, 300).batch_s(other, 1) == pytest.approx(300)


def test_a_workflows_silent_node_is_no_stall(tmp_path, threads):
    graph = small(graphs.classic())
    folder = folder_of(tmp_path, flow=graph)
    with server_with() as server, pooling(server, workflows_dir=folder) as local:
        result(local.generate(model="flow"))
        server.pause_if = lambda prompt, node_id, step: node_id == "decode"
        answer = threads.submit(local.generate, model="flow")
        eventually(lambda: server.paused and local.workers[0]._runner._thread._watch.limit_s == 900)
        server.pause_if = lambda *_: False
        result(answer.result())


@pytest.fixture
def equal_backlogs(monkeypatch):
    """Or each worker would guess others' times from its own, as timed on this machine."""
    backlog_s = OthersBacklog.backlog_s
    monkeypatch.setattr(OthersBacklog, "backlog_s", lambda self, _, now: backlog_s(self, 600, now))


def test_a_prompt_keeps_its_place_when_the_other_server_is_as_busy(threads, equal_backlogs):
    with server_with() as first, server_with() as second:
        with pooling(first, second, stall_s=0.2, deadline_per_image_s=3600) as local:
            held = [server.queue_other() for server in (first, second)]
            eventually(lambda: all(status_of(local, i)["others_backlog_s"] for i in (0, 1)))
            answer = threads.submit(local.generate, 1, "ours")
            eventually(lambda: local.workers[0]._runner.is_stalled(patience=10) or answer.done())
            held[0].is_held = False
            assert makers(answer.result()) == {"w0"}
        assert [len(server.prompts_saying("ours")) for server in (first, second)] == [1, 0]


def restart_whenever_paused(server, until):
    """As a supervisor does after a crash. Returns how often."""
    restarts = 0
    while eventually(lambda: server.paused or until()) and not until():
        server.stop()
        server.paused = None
        server.start()
        restarts += 1
    return restarts


def test_a_request_that_crashes_its_server_twice_fails_and_others_go_on(threads):
    with server_with() as server, pooling(server) as local:
        server.pause_if = lambda prompt, node_id, step: prompt.says("ours") and step == 2
        answer = threads.submit(local.generate, 3, "ours")
        assert restart_whenever_paused(server, answer.done) == 2
        assert "its server broke off" in answer.result().json()["error"]["message"]
        eventually(lambda: local.generate().is_success)


def test_a_long_request_outlasts_restarts_between_which_it_gets_on(threads):
    with server_with() as server, pooling(server) as local:
        server.pause_if = lambda prompt, node_id, step: (
            prompt.says("ours") and step == 2 and len(server.prompts_saying("ours")) in (1, 4, 7)
        )
        answer = threads.submit(local.generate, 6, "ours", seed=1)
        assert restart_whenever_paused(server, answer.done) == 3
        assert colours(answer.result()) == [colour_of(seed) for seed in range(1, 7)]


def test_a_request_outlasts_an_error_in_its_pipeline_and_then_a_restart(threads):
    with server_with() as server, pooling(server) as local:
        backend = local.backends[0]

        def fail_once(request, on_step):
            del backend.draw
            raise RuntimeError("once")

        backend.draw = fail_once
        server.pause_if = lambda prompt, node_id, step: prompt.says("ours") and step == 2
        answer = threads.submit(local.generate, 1, "ours", seed=1)
        eventually(lambda: server.paused)
        server.stop()
        server.pause_if = lambda *_: False
        server.start()
        assert colours(answer.result()) == [colour_of(1)]


def test_a_request_outlasts_a_restart_of_each_server_in_turn(threads):
    """The second server draws its own share between the two."""

    def is_ours_in_mid_sampling(prompt, node_id, step):
        return prompt.says("ours") and step == 2

    def has_drawn_its_share():
        return len(second.seeds_drawn("ours")) == 1

    first, second = server_with(), server_with()
    with first, second, pooling(first, second, policy="optimal") as local:
        for worker in local.workers:  # so that each gets half, whatever this machine timed
            worker._queue.cost = replace(worker._queue.cost, setup_s=0.01, per_image_s=5.0)
        eventually(lambda: all(status_of(local, i)["per_image_s"] == 5 for i in (0, 1)))
        first.pause_if = second.pause_if = is_ours_in_mid_sampling
        answer = threads.submit(local.generate, 2, "ours", seed=1)
        eventually(lambda: first.paused and second.paused)
        first.stop()
        eventually(lambda: status_of(local, 1)["backlog_images"] == 2)
        first.pause_if = lambda *_: False
        first.start()
        eventually(lambda: status_of(local)["up"])

        second.pause_if = lambda *at: is_ours_in_mid_sampling(*at) and has_drawn_its_share()
        eventually(lambda: has_drawn_its_share() and second.paused)
        second.stop()
        assert colours(answer.result()) == [colour_of(1), colour_of(2)]


def test_a_checkpoint_that_crashes_its_server_is_not_tried_again_as_a_probe(threads):
    with server_with(checkpoints=("other.safetensors", "sd15.safetensors")) as server:
        server.pause_if = lambda prompt, node_id, step: step == 1 and "other." in str(prompt.graph)
        is_up = []
        restarts = threads.submit(restart_whenever_paused, server, lambda: is_up)
        try:
            with pooling(server) as local:
                eventually(lambda: status_of(local)["up"])
        finally:
            is_up.append(True)
        assert restarts.result() == 1


def test_an_idle_worker_does_not_time_itself_with_a_hosted_model(tmp_path):
    graph = graphs.changed(graphs.hosted_model(), "hosted", **{"model.width": 64})
    folder = folder_of(tmp_path, hosted=graph)
    with server_with(graph) as server, pooling(server, workflows_dir=folder) as local:
        result(local.generate(model="hosted"))
        local.run(local.workers[0]._recalibrator.recalibrate())
        assert sum("hosted" in prompt.graph for prompt in server.prompts) == 1


def test_sdapi_changes_only_what_it_names_in_a_workflow(tmp_path):
    flows = {"z": small(graphs.z_image()), "flux": graphs.flux1(), "edit": graphs.img2img()}
    folder = folder_of(tmp_path, **flows)
    with server_with(*flows.values()) as server, pooling(server, workflows_dir=folder) as local:

        def sent(model, node_id, route="txt2img", **body):
            body["override_settings"] = {"sd_model_checkpoint": model}
            local.http.post(f"/sdapi/v1/{route}", json=body).raise_for_status()
            return server.prompts[-1].graph[node_id]["inputs"]

        forge = {"cfg_scale": 1, "distilled_cfg_scale": 2.5}
        assert sent("z", "sampler", **forge)["cfg"] == 1
        assert sent("flux", "guidance", **forge, width=64, height=64)["guidance"] == 2.5
        for schedule in ("karras", "normal"):
            inputs = sent("z", "sampler", scheduler=schedule)
            assert (inputs["sampler_name"], inputs["scheduler"]) == ("res_multistep", schedule)
        picture = {"init_images": [base64.b64encode(saved(noise())).decode()]}
        assert sent("edit", "sampler", "img2img", **picture)["denoise"] == 0.6
        picture["denoising_strength"] = 0.75
        assert sent("edit", "sampler", "img2img", **picture)["denoise"] == 0.75


def test_a_stored_job_keeps_its_checkpoint_when_a_workflow_has_taken_the_name(tmp_path):
    graph = small(graphs.z_image())
    (folder := tmp_path / "flows").mkdir()
    settings = {"workflows_dir": folder, "state_dir": tmp_path / "state"}
    with server_with(graph) as server:
        server.pause_if = lambda prompt, node_id, step: prompt.says("ours")
        with pooling(server, **settings) as local:
            job = local.generate(2, "ours", headers={"Prefer": "respond-async"}).json()
            eventually(lambda: server.paused)
        server.pause_if = lambda *_: False
        folder_of(folder, sd15=graph)
        with pooling(server, **settings) as local:
            url = f"/v1/jobs/{job['id']}"
            eventually(lambda: local.http.get(url).json()["status"] == "succeeded")
        assert all("checkpoint" in prompt.graph for prompt in server.prompts_saying("ours"))


def test_a_workflow_that_no_server_can_run_is_not_drawn_by_a_checkpoint_of_its_name(tmp_path):
    folder = folder_of(tmp_path, emulated=graphs.z_image())
    with server_with() as server:
        settings = {"nodes": [{"name": "pc", "remote": server.url}], "workflows_dir": folder}
        config = load_service(**settings)
        with Local(Scripted(), RemoteBackend(config, config.nodes[0]), **settings) as local:
            assert "its server lacks" in local.generate(model="emulated").json()["error"]["message"]


def test_odd_files_cost_no_other_model_anything(tmp_path):
    odd = graphs.plain_colour()
    odd["colour"]["class_type"] = "x" * 70_000
    folder = folder_of(tmp_path, odd=odd, sd15={"nodes": []}, other=small(graphs.classic()))
    os.mkfifo(folder / "pipe.json")
    checkpoints = [f"{stem}.safetensors" for stem in ("sd15", "other", "flux1")]
    with server_with(version="2024", checkpoints=checkpoints) as server:
        with pooling(server, workflows_dir=folder) as local:
            for model in ("sd15", "other.safetensors"):  # each keeps its stem's settings
                assert result(local.generate(model=model))[0].size == (64, 64)
            problems = status_of(local)["problems"]
        assert set(problems) == {"odd.json", "sd15.json", "pipe.json", "flux1.safetensors"}
        assert "FluxGuidance" in problems["flux1.safetensors"]


def test_an_enlarged_picture_is_not_said_to_have_been_resized(tmp_path):
    folder = folder_of(tmp_path, flow=small(graphs.classic()))
    with server_with(png=saved(noise(144, 144))) as server:
        with pooling(server, workflows_dir=folder) as local:
            picture, warnings = result(local.generate(model="flow", size="70x70"))
        assert picture.size == (144, 144) and "drawn at 72x72, not 70x70" in warnings
        assert "resized" not in warnings


def test_a_repair_goes_through_a_detailer_that_takes_no_latent(tmp_path):
    graph = graphs.without(graphs.face_detailer(), "sampler", "latent", "positive")
    graph["decode"] = graphs.load_picture()
    folder = folder_of(tmp_path, faces=graph)
    with server_with(graph) as server, pooling(server, workflows_dir=folder) as local:
        result(local.edit(saved(noise()), saved(box_mask()), model="faces"))
        assert "FaceDetailer" in json.dumps(server.prompts[-1].graph)


def test_a_prompt_that_has_waited_long_stays_while_its_server_gets_ready_to_start_it(
    threads, equal_backlogs
):
    def be_silent_for_a_moment(server):
        """But for its queue's length, as when it collects garbage between prompts."""
        until = time.monotonic() + 0.4
        server.pause_if = lambda prompt, *_: prompt.says("ours") and time.monotonic() < until
        server.change_message = lambda message: (
            [message] if time.monotonic() > until or message["type"] == "status" else []
        )

    with server_with() as first, server_with() as second:
        with pooling(first, second, stall_s=2, deadline_per_image_s=3600) as local:
            held = [server.queue_other() for server in (first, second)]
            eventually(lambda: all(status_of(local, i)["others_backlog_s"] for i in (0, 1)))
            answer = threads.submit(local.generate, 1, "ours")
            eventually(lambda: local.workers[0]._runner.is_stalled() or answer.done())
            be_silent_for_a_moment(first)
            held[0].is_held = False
            assert makers(answer.result()) == {"w0"}
        assert [len(server.prompts_saying("ours")) for server in (first, second)] == [1, 0]


def test_a_prompt_that_its_server_never_starts_goes_to_one_with_others_work(
    threads, equal_backlogs
):
    hung, busy = server_with(), server_with()
    with hung, busy, pooling(hung, busy, stall_s=0.2, deadline_per_image_s=3600) as local:
        hung.hang()
        other = busy.queue_other()
        eventually(lambda: status_of(local, 1)["others_backlog_s"])
        answer = threads.submit(local.generate, 1, "ours")
        eventually(lambda: busy.prompts_saying("ours"))
        other.is_held = False
        assert makers(answer.result()) == {"w1"}


def test_a_mixed_pool_says_which_sampler_it_took_in_place_of_the_models_own():
    def warnings_of(local, **body):
        return result(local.generate(model="sd15", **body))[1]

    with server_with() as comfy, StandIn(models=("sd15",)).start() as web_ui:
        with pooling(comfy) as local:
            assert not warnings_of(local)
        with pooling(comfy, web_ui) as local:
            assert "Euler with the schedule normal was used" in warnings_of(local)
            assert "DPM++ 2M with the schedule karras" in warnings_of(local, sampler="DPM++ 2M")
            assert not warnings_of(local, sampler="Euler", scheduler="normal")
        chosen = {"sd15": {"size": 64, "sampler": "Euler", "scheduler": "normal"}}
        with pooling(comfy, web_ui, model_settings=chosen) as local:
            assert not warnings_of(local)


def test_sdapis_normal_schedule_is_drawn_as_named_on_comfyui():
    with server_with() as server, pooling(server) as local:
        body = {"prompt": "x", "sampler_name": "DPM++ 2M", "scheduler": "normal"}
        local.http.post("/sdapi/v1/txt2img", json=body).raise_for_status()
        inputs = server.prompts[-1].graph["sampler"]["inputs"]
        assert (inputs["sampler_name"], inputs["scheduler"]) == ("dpmpp_2m", "normal")
