"""After a fault, a server holds the model that is in use, and so gets its share of the work."""

import httpx
import pytest
from aiohttp import web

from tests.commands import eventually
from tests.service.comfy import graphs
from tests.service.comfy.pooling import (
    edit_workflow,
    folder_of,
    makers,
    oldest_and_newest,
    pooling,
    rescan,
    status_of,
)
from tests.service.comfy.stand_in import ComfyStandIn
from tests.service.comfy.stand_in_executor import NodeError, out_of_memory

pytestmark = pytest.mark.usefixtures("no_idle_probes", "short_waits")

CHECKPOINTS = ("other.safetensors", "sd15.safetensors")


def loaded_once_it_is_up(local):
    eventually(lambda: status_of(local)["up"])
    return status_of(local)["loaded"]


def restart(local, server):
    server.stop()
    eventually(lambda: rescan(local) or not status_of(local)["up"])
    server.start()


def time_itself(local):
    """As a worker does when it has been idle for a while."""
    return local.run(local.workers[0]._recalibrator.recalibrate())


def run_out_of_memory(prompt, node_id):
    raise out_of_memory()


def fail_ours(server, error):
    def before_node(prompt, node_id):
        if node_id == "sampler" and prompt.says("ours"):
            raise error

    server.before_node = before_node


@oldest_and_newest
@pytest.mark.parametrize("default", ["sd15", "other"])
def test_a_server_that_is_killed_in_mid_prompt_comes_back_with_that_model(
    version, default, threads
):
    dying, sound = ComfyStandIn(version, checkpoints=CHECKPOINTS), ComfyStandIn()
    with dying.start(), sound.start(), pooling(dying, sound, model=default) as local:
        assert makers(local.generate(model="sd15")) == {"w0"}
        dying.pause_if = lambda prompt, node_id, step: prompt.says("ours") and step == 2
        answer = threads.submit(local.generate, 1, "ours", model="sd15")
        eventually(lambda: dying.paused)
        dying.stop()
        assert makers(answer.result()) == {"w1"}
        dying.loads.clear()
        dying.start()
        assert loaded_once_it_is_up(local) == ["sd15"]
        assert dying.loads == ["sd15.safetensors"]


def test_a_server_that_restarts_while_idle_comes_back_with_its_last_model():
    server = ComfyStandIn(checkpoints=CHECKPOINTS)
    with server.start(), pooling(server, model="other") as local:
        assert makers(local.generate(model="sd15")) == {"w0"}
        restart(local, server)
        assert loaded_once_it_is_up(local) == ["sd15"]


@pytest.mark.parametrize("model", ["sd15", "other"])
def test_a_request_that_fails_leaves_the_server_its_model(model):
    server = ComfyStandIn(checkpoints=CHECKPOINTS)
    with server.start(), pooling(server, model="sd15") as local:
        load_s = status_of(local)["load_s"]
        fail_ours(server, NodeError("RuntimeError", "shapes differ"))
        assert local.generate(3, "ours", model=model).status_code == 500
        eventually(lambda: not status_of(local)["backlog_images"])
        assert status_of(local)["loaded"] == ["sd15"]
        assert makers(local.generate(model="sd15")) == {"w0"}
        assert status_of(local)["load_s"] == load_s  # nothing was loaded, so nothing is learned


def test_a_model_that_fails_after_a_restart_does_not_keep_the_server_away():
    def fail_sd15(prompt, node_id):
        if prompt.says("sd15.safetensors"):
            raise NodeError("RuntimeError", "the file is damaged")

    server = ComfyStandIn(checkpoints=CHECKPOINTS)
    with server.start(), pooling(server, model="sd15") as local:
        server.before_node = fail_sd15
        restart(local, server)
        assert loaded_once_it_is_up(local) == ["other"]


@pytest.mark.parametrize("other_fails_once", [False, True])
def test_a_model_that_draws_one_step_and_fails_at_more_does_not_keep_the_server_away(
    other_fails_once,
):
    def fail_longer_probes(prompt, node_id):
        if prompt.says("sd15.safetensors") and prompt.graph["sampler"]["inputs"]["steps"] > 1:
            raise NodeError("RuntimeError", "shapes differ")
        if other_fails_once and server.prompts_saying("other.safetensors") == [prompt]:
            run_out_of_memory(prompt, node_id)

    server = ComfyStandIn(checkpoints=CHECKPOINTS)
    server.before_node = fail_longer_probes
    with server.start(), pooling(server, model="sd15") as local:
        assert loaded_once_it_is_up(local) == ["other"]


def test_a_model_whose_probes_only_meet_a_busy_proxy_does_not_keep_the_server_away():
    def time_out_on_sd15(request, response):
        is_sd15 = request.path == "/view" and server.prompts[-1].says("sd15.safetensors")
        return web.Response(status=504) if is_sd15 else response

    server = ComfyStandIn(checkpoints=CHECKPOINTS, sends_pictures=False)
    with server.start(), pooling(server, model="sd15") as local:
        server.change_answer = time_out_on_sd15
        restart(local, server)
        assert loaded_once_it_is_up(local) == ["other"]


def test_a_server_that_is_killed_while_it_times_itself_comes_back_with_its_model(threads):
    server = ComfyStandIn(checkpoints=CHECKPOINTS)
    with server.start(), pooling(server, model="sd15") as local:
        server.pause_if = lambda prompt, node_id, step: step == 1
        timing = threads.submit(time_itself, local)
        eventually(lambda: server.paused)
        server.stop()
        assert not timing.result()
        server.pause_if = lambda *_: False
        restart(local, server)
        assert loaded_once_it_is_up(local) == ["sd15"]


def test_an_idle_worker_loads_no_other_model_after_it_has_failed_to_time_itself():
    server = ComfyStandIn(checkpoints=CHECKPOINTS)
    with server.start(), pooling(server, model="sd15") as local:
        server.before_node = run_out_of_memory
        assert not time_itself(local)
        server.before_node = lambda *_: None
        rescan(local)
        assert time_itself(local)
        assert server.loads == ["sd15.safetensors"]


def test_a_workflow_with_no_weights_leaves_the_server_its_model(tmp_path):
    folder = folder_of(tmp_path, plain=graphs.plain_colour())
    with ComfyStandIn().start() as server, pooling(server, workflows_dir=folder) as local:
        assert makers(local.generate(model="plain")) == {"w0"}
        eventually(lambda: not status_of(local)["backlog_images"])
        assert status_of(local)["loaded"] == ["sd15"]


@pytest.mark.parametrize(("route", "body"), [("queue", {"clear": True}), ("interrupt", {})])
def test_a_server_keeps_its_model_when_someone_cancels_the_probe(route, body):
    server = ComfyStandIn(checkpoints=CHECKPOINTS)
    with server.start(), pooling(server, model="sd15") as local:
        for _ in range(2):  # the first time must not count against it at the second
            server.answer_instead = lambda request: web.Response(status=503)
            restart(local, server)
            others = [server.queue_other()] if route == "queue" else []
            server.pause_if = lambda prompt, node_id, step: route == "interrupt" and step == 0
            server.answer_instead = lambda request: None
            eventually(lambda: server.in_state("pending") or server.paused)
            httpx.post(f"{server.url}/{route}", json=body, trust_env=False).raise_for_status()
            for other in others:
                other.is_held = False
            server.pause_if = lambda *_: False
            assert loaded_once_it_is_up(local) == ["sd15"]


def test_an_idle_worker_waits_ever_longer_after_failing_to_time_itself():
    server = ComfyStandIn()
    with server.start(), pooling(server) as local:
        server.before_node = run_out_of_memory
        recalibrator = local.workers[0]._recalibrator
        recalibrator.wait_s = 100.0
        for wait_s in (200, 400, 600):
            assert not time_itself(local)
            assert recalibrator.wait_s == wait_s


@pytest.mark.parametrize("is_drawn_after_the_edit", [False, True])
def test_a_workflow_that_is_edited_to_use_a_hosted_model_is_no_longer_probed(
    is_drawn_after_the_edit, tmp_path
):
    graph = graphs.changed(graphs.z_image(), "latent", width=64, height=64)
    folder = folder_of(tmp_path, z=graph)
    server = ComfyStandIn()
    server.installed.install(graph)
    server.installed.install(graphs.hosted_model())
    with server.start(), pooling(server, workflows_dir=folder) as local:
        assert makers(local.generate(model="z")) == {"w0"}
        edit_workflow(local, folder, "z", graphs.hosted_model())
        if is_drawn_after_the_edit:
            assert makers(local.generate(model="z")) == {"w0"}
        assert not time_itself(local)
        restart(local, server)
        assert loaded_once_it_is_up(local) == ["sd15"]
        assert sum("hosted" in prompt.graph for prompt in server.prompts) == is_drawn_after_the_edit


def test_a_server_keeps_its_model_if_one_listing_lacks_it():
    server = ComfyStandIn(checkpoints=CHECKPOINTS)
    with server.start(), pooling(server, model="sd15") as local:
        listed = server.installed.listed
        server.installed.listed = lambda kind: [path for path in listed(kind) if "sd15" not in path]
        rescan(local)
        assert not time_itself(local)
        server.installed.listed = listed
        rescan(local)
        assert local.workers[0]._reporter.report().memory.models == ("sd15",)
